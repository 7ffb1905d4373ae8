"""An operator's `move` passes the same gate as any other, and a refusal gives its reason."""

import numpy as np
import pytest

from pdma_stream import Controls, Stations
from pdma_stream.scheduler.controls import REFUSALS
from pdma_stream.study.regions import with_regions
from tests.support.logs import Logs
from tests.support.worlds import Town, brief

ACKS = {"enabled": True}
POWER = {"enabled": True, "idle_ticks": 1, "min_on_s": 0, "min_off_s": 0}


def settled(**options):
    town = Town(**options)
    town.tick(ann="a")
    town.ack()
    town.tick()
    return town


def answer(town, server="b", user="ann", **options):
    """The commands up to the tick that answers the move, and its refusal."""
    town.control("move", user, server, **options)
    commands = []
    for _ in range(12):
        commands += town.tick()
        if town.refusals:
            [refusal] = town.refusals
            return commands, refusal
    raise AssertionError("no answer")


@pytest.mark.parametrize("region", [None, list("ABC")])
def test_a_move_is_made_and_held_up_to_until(region):
    town = settled(region=region)
    assert answer(town, minutes=5) == (["ann a>b manual"], None)
    until = town.results[-1].figures.time + (180 if region else 240)
    while not town.tick():
        assert town.now < until
    assert (town.now, brief(town.commands)) == (until, ["ann b>a delay"])


def test_without_until_the_policy_may_move_it_back_at_once():
    town = settled()
    answer(town)
    assert town.tick() == ["ann b>a delay"]


def test_a_move_to_its_own_server_begins_or_ends_a_hold():
    town = settled()
    assert answer(town, "a", minutes=60) == ([], None)
    assert town.tick(ann="b") == []
    assert answer(town, "a") == ([], None)
    assert town.tick() == ["ann a>b delay"]


def test_a_hold_blocks_a_drain_and_ends_when_its_server_goes_down():
    town = settled()
    answer(town, minutes=60)
    town.set(b="draining")
    assert (town.tick(), town.results[-1].drains[0].blocked) == ([], {"kept": 1})
    town.set(b="down")
    assert town.tick() == ["ann b>a server_down"]
    town.set(b="up")
    assert [town.tick(ann="b"), town.tick(ann="c")] == [["ann a>b delay"], ["ann b>c delay"]]


@pytest.mark.parametrize("region", [None, list("ABC")])
def test_a_hold_outlasts_a_report_that_lags_behind_the_move(region):
    town = settled(region=region)
    answer(town, minutes=60)
    for server in "ab":
        town.report(ann=server)
        assert town.tick() == []
    assert town.ticks(3) == [[]] * 3


def test_a_hold_whose_move_failed_does_not_begin_when_the_policy_goes_there():
    town = settled(acks=ACKS | {"avoid_ticks": 0})
    answer(town, minutes=60)
    town.ack("failed")
    town.tick()
    assert town.tick(ann="b") == ["ann a>b delay"]
    town.ack()
    assert town.tick(ann="c") == ["ann b>c delay"]


def test_a_hold_ends_with_its_service():
    town = settled()
    answer(town, "a", minutes=60)
    departed(town)
    assert [town.tick(ann="a"), town.tick(ann="b")] == [["ann >a new"], ["ann a>b delay"]]


def test_a_hold_on_its_own_server_is_what_blocks_a_drain_at_once():
    town = settled()
    town.set(a="draining")
    assert (answer(town, "a", minutes=9), town.results[-1].drains[0].blocked) == (([], None), {"kept": 1})


def test_a_tardy_move_does_not_undo_a_later_one():
    town = settled()
    answer(town, minutes=60)
    town.scheduler.submit(Controls.of(time=town.now - 100, action="move", user="ann", server="c"))
    assert (town.tick(), town.refusals) == ([], ["superseded"])


def test_a_hold_follows_its_user_into_other_regions():
    town = settled(region=list("ABC"))
    answer(town, "a", minutes=60)
    assert [town.tick(ann=place) for place in "bbcca"] == [[]] * 5


def test_a_refused_move_leaves_an_earlier_hold_alone():
    town = settled(memory_gb=[8, 8, 0])
    answer(town, minutes=60)
    assert answer(town, "c") == ([], "no_room")
    assert town.tick() == []


def test_a_move_acts_while_frozen_and_places_a_user_who_has_no_service():
    town = settled()
    town.control("freeze")
    town.tick()
    assert answer(town) == (["ann a>b manual"], None)
    town.go(bob="a")
    assert answer(town, "c", "bob") == (["bob >c manual"], None)


def test_a_move_goes_to_a_cloud_and_back():
    town = settled(cloud={})
    assert answer(town, "sky", minutes=60) == (["ann a>sky manual"], None)
    assert town.tick() == []
    assert answer(town, "b") == (["ann sky>b manual"], None)


def test_a_move_comes_before_others_at_a_limit_and_for_the_last_room():
    town = Town(memory_gb=[16, 8, 8], limits={"migrations_per_tick": 1})
    town.tick(ann="a", bob="a")
    town.go(ann="b")
    assert answer(town, "b", "bob") == (["bob a>b manual"], None)


def test_an_unanswered_move_is_repeated_and_a_failed_one_holds_nothing():
    town = settled(acks=ACKS | {"timeout_ticks": 2})
    answer(town, minutes=60)
    assert town.ticks(2) == [[], ["ann a>b manual"]]
    town.ack("failed", [command for result in town.results[-3:] for command in result.commands])
    assert town.tick(ann="c") == ["ann a>c delay"]


@pytest.mark.parametrize("region", [None, list("ABC")])
@pytest.mark.parametrize("startup_s", [0, 120])
def test_a_move_waits_for_a_stopped_server_to_start(region, startup_s):
    town = settled(region=region, power=POWER | {"startup_s": startup_s})
    town.tick()
    assert answer(town) == (["None >b scale_up", "ann a>b manual"], None)
    [start, move] = [c for result in town.results for c in result.commands if c.target == "b"]
    assert move.time >= start.time + startup_s


def doing(action, **options):
    def situation():
        town = settled(**options)
        action(town)
        return town

    return situation


def moving(town):
    town.tick(ann="c")


def after_a_failure(town):
    town.tick(ann="b")
    town.ack("failed")
    town.go(ann="a")


def departed(town):
    town.leave("ann")
    town.go(bob="c")
    town.ticks(12)


REFUSED = [
    ("no_room", doing(id, memory_gb=[8, 4, 8])),
    ("not_lent", doing(id, memory_gb=[8, 4, 8], region=list("ABC"))),
    ("no_server", doing(id, mips=[9000, 0, 9000])),
    ("down", doing(lambda town: town.set(b="down"))),
    ("draining", doing(lambda town: town.set(b="draining"), region=list("ABC"))),
    ("cordoned", doing(lambda town: town.set(b="cordoned"))),
    ("zones", doing(lambda town: town.need("ann", zones="x"), zone=list("xyy"))),
    ("pinned", doing(lambda town: town.need("ann", pinned=True))),
    ("no_path", doing(lambda town: town.link({"a-b": None}))),
    ("no_path", doing(lambda town: town.link({"a-b": None}), region=list("ABC"))),
    ("no_path", doing(id, links={"a-c": 5})),
    ("no_path", doing(id, links={"a-c": 5}, region=list("ABC"))),
    ("in_flight", doing(moving, acks=ACKS)),
    ("cooldown", doing(moving, limits={"cooldown_ticks": 5})),
    ("limit", doing(id, limits={"migrations_per_tick": 0})),
    ("limit", doing(id, limits={"migrations_per_tick": 0}, region=list("ABC"))),
    ("avoiding", doing(after_a_failure, acks=ACKS)),
    ("absent", doing(departed)),
    ("hand_over", doing(lambda town: town.go(ann="c"), region=list("ABC"), policy="never")),
]


@pytest.mark.parametrize(("refusal", "situation"), REFUSED)
def test_a_refusal_gives_its_reason_and_is_final(refusal, situation):
    town = situation()
    assert answer(town) == ([], refusal)
    [outcome] = [each for result in town.results for each in result.outcomes]
    assert (outcome.why, outcome.user, outcome.server) == (REFUSALS[refusal], "ann", "b")
    assert not [move for moves in town.ticks(3) for move in moves if "manual" in move]


@pytest.mark.parametrize("region", [None, list("ABC")])
def test_a_stranger_is_refused_once(region):
    assert answer(settled(region=region), user="eve") == ([], "unknown_user")


def test_of_two_moves_in_one_tick_the_later_counts():
    town = settled()
    town.control("move", "ann", "b")
    town.control("move", "ann", "c")
    assert (town.tick(), town.refusals) == (["ann a>c manual"], ["superseded", None])


def test_in_shadow_a_move_is_only_advised():
    town = Town(shadow=True)
    town.report(ann="a")
    town.tick(ann="a")
    assert answer(town, minutes=5) == (["ann a>b manual"], "shadow")


def test_two_regions_cannot_both_have_a_servers_last_room():
    town = Town(memory_gb=8, region=list("ABC"))
    town.tick(ann="a", cy="c")
    town.control("move", "ann", "b", minutes=9)
    town.control("move", "cy", "b", minutes=9)
    assert (town.ticks(2), town.refusals) == ([[], ["ann a>b manual"]], [None, "not_lent"])


def test_a_move_to_a_server_that_its_region_does_not_hold():
    at = np.arange(600)
    logs = Logs(with_regions(Stations.of(id=at, lat=at % 3 / 100, lon=at / 300), 12))
    [placed] = logs.tick({"ann": "5"})
    logs.send(Controls.of(time=logs.now, action="move", user="ann", server="590", until=logs.now + 3600))
    moves = [move for _ in range(4) for move in brief(logs.tick({"ann": "5"}))]
    assert moves == [f"ann {placed.target}>590 manual"]
    assert (logs.explain("ann")["status"], logs.explain("ann")["held_by"]) == ("served", "kept")
