"""Too little room."""

import pytest

from pdma_stream import Policy
from tests.support.worlds import Town

MODES = {"plain": {}, "acks": {"acks": {"enabled": True}}, "limits": {"limits": {"migrations_per_tick": 5}}}


class Careless(Policy):
    """Checks nothing, and leaves it to the gate."""

    def decide(self, plan):
        for server in (2, 1, 0):
            for user in range(len(plan.user_ids)):
                plan.move(user, server)


def test_a_service_with_too_much_demand_for_any_server_stays_where_it_was_placed():
    town = Town(links={"a-b": 10, "b-c": 100})
    town.use("ann", cpu=20)
    assert town.tick(ann="a") == ["ann >a new"]
    assert [town.tick(ann=place) for place in "abcabcabc"] == [[]] * 9
    assert town.figures.overloaded_servers == 1


def test_a_service_with_too_much_memory_for_any_server_waits_and_blocks_nobody():
    town = Town()
    town.use("ann", cpu=0.1, memory_gb=81)
    assert town.tick(ann="a", bob="a") == ["bob >a new"]
    assert (town.ticks(5), town.figures.unserved) == ([[]] * 5, 1)


def test_a_service_that_outgrows_its_server_stays_and_nothing_joins_it():
    town = Town()
    town.tick(ann="a")
    town.use("ann", cpu=0.1, memory_gb=81)
    assert town.tick(bob="a") == ["bob >b new"]
    assert town.ticks(5) == [[]] * 5


def test_a_late_service_with_nowhere_better_does_not_bounce():
    town = Town(mips=[10_000, 0, 10_000])
    town.tick(ann="a")
    town.go(ann="b")
    assert (town.ticks(20), town.figures.late) == ([[]] * 20, 1)


def test_services_do_not_bounce_between_overloaded_servers():
    town = Town({"a": 0, "b": 10})
    town.tick(ann="a", bob="a", cat="b", dan="b")
    town.link({"a-b": 10})
    town.use(["ann", "bob", "cat", "dan"], cpu=5)
    assert (town.ticks(20), town.figures.overloaded_servers) == ([[]] * 20, 2)


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
@pytest.mark.parametrize("slot", [{"memory_gb": [8, 8, 8]}, {"mips": 600}], ids=["memory", "cpu"])
def test_two_moves_never_take_one_last_slot(slot, mode):
    town = Town(**slot, **mode)
    town.use(["ann", "bob"], cpu=0.5)
    town.tick(ann="a", bob="c")
    town.ack()
    assert town.tick(ann="b", bob="b") == ["ann a>b delay"]


def test_with_every_server_full_new_users_wait_until_room_appears():
    town = Town(memory_gb=8, time={"presence_s": 180})
    town.tick(ann="a", bob="b", cat="c")
    town.leave("cat")
    town.go(dan="a", eve="a")
    assert (town.ticks(2), town.figures.unserved) == ([[], []], 2)
    assert (town.tick(), town.figures.unserved) == (["cat c> departed", "dan >c new"], 1)


def test_the_gate_holds_a_careless_policy_to_memory_coverage_and_server_states():
    town = Town(memory_gb=8, policy=Careless())
    town.set(b="draining")
    assert town.tick(abe=5, ann="a", bob="a", cat="a") == ["ann >c new", "bob >a new"]
