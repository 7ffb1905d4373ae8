"""A region that has no room for a service borrows some from another."""

import pytest

from pdma_stream import Placements, ServerStates, load_policy
from pdma_stream.policies import BUILT_IN
from pdma_stream.service.api.user_view import user_view
from tests.support.seeds import seeds
from tests.support.stranding import faults_of, regions_for
from tests.support.worlds import Town


def two(ms=5, **more):
    """Stations w and e, 400 m apart, each a region."""
    return Town({"w": 0, "e": 0.4}, {"w-e": ms}, region=["W", "E"], **more)


def total(town, figure):
    time = town.results[-1].figures.time
    return sum(getattr(each.figures, figure) for each in town.results if each.figures.time == time)


def flat(ticks):
    return [move for moves in ticks for move in moves]


@pytest.mark.parametrize("seed", [*seeds(48, quick=range(0, 48, 9)), 115, 147, 954])
def test_nobody_waits_while_there_is_room(seed):
    assert faults_of(seed, 1) == []
    assert faults_of(seed, regions_for(seed)) == []


@pytest.mark.parametrize("policy", BUILT_IN)
@pytest.mark.parametrize(("state", "reason"), [("down", "server_down"), ("draining", "drain")])
def test_a_region_that_fails_or_drains_is_emptied_into_its_neighbour(policy, state, reason):
    town = two(policy=load_policy(policy), ms=300)
    assert town.tick(ann="w") == ["ann >w new"]
    town.set(w=state)
    assert town.ticks(2) == [[], [f"ann w>e {reason}"]]
    assert [town.tick(bob="w"), town.tick()] == [[], ["bob >e new"]]
    assert (total(town, "served"), total(town, "unserved")) == (2, 0)


def test_a_service_comes_home_when_that_is_better_and_frees_the_borrowed_room():
    town = two(ms=300, memory_gb=8)
    town.set(w="down")
    assert flat([town.tick(ann="w"), town.tick()]) == ["ann >e new"]
    assert flat([town.tick(bob="e"), town.tick()]) == []
    town.set(w="up")
    assert flat(town.ticks(3)) == ["ann e>w delay", "bob >e new"]


def test_a_down_servers_service_is_released_only_once_no_region_has_room():
    town = two(memory_gb=8)
    town.tick(ann="w", bob="e")
    town.set(w="down")
    assert town.ticks(3) == [[], [], ["ann w> server_down"]]
    town.set(w="up")
    assert town.tick() == ["ann >w new"]


def test_a_region_without_servers_has_its_users_served_at_once():
    town = two(mips=[0, 16_000])
    assert len(town.tick(**dict.fromkeys("abcdef", "w"))) == 6


def test_a_service_that_is_too_big_for_its_region_is_served_by_another():
    town = two(memory_gb=[16, 800])
    town.use("ann", 0.5, memory_gb=32)
    assert [town.tick(ann="w"), town.tick()] == [[], ["ann >e new"]]


def test_the_last_room_of_the_smallest_region_and_of_its_neighbour_is_used():
    town = two(memory_gb=[8, 16])
    town.tick(**dict.fromkeys("abcd", "w"))
    town.ticks(3)
    assert (total(town, "served"), total(town, "unserved")) == (3, 1)


def test_those_who_were_turned_away_in_a_rush_are_served_when_it_ends():
    town, east = two(time={"presence_s": 60}), [f"e{number}" for number in range(10)]
    town.tick(**dict.fromkeys(east, "e"))
    town.tick(**{f"w{number}": "w" for number in range(14)})
    town.ticks(2)
    assert total(town, "unserved") == 4
    for user in east:
        town.leave(user)
    town.ticks(3)
    assert (total(town, "served"), total(town, "unserved")) == (14, 0)


def test_one_absurd_report_sends_nobody_to_another_region():
    km, links = {"w1": 0, "w2": 0.8, "e": 39}, {"w1-w2": 5, "w2-e": 5}
    town = Town(km, links, mips=160_000, memory_gb=800, region=["W", "W", "E"])
    town.tick(x="w1")
    town.use("x", 0.5, memory_gb=8192)
    moves = flat([town.tick(**{f"n{number}": "w1" for number in range(20)}), *town.ticks(3)])
    assert (len(moves), [move for move in moves if ">e" in move]) == (20, [])


@pytest.mark.parametrize("cause", ["drain", "zone"])
@pytest.mark.parametrize("answers", [True, False])
def test_a_lost_answer_blocks_no_hand_over(cause, answers):
    """With no answer ever, the service is still handed over, and released when its user leaves."""
    town = two(zone=["x", "y"], acks={"enabled": True, "timeout_ticks": 2}, time={"presence_s": 120})
    town.tick(ann="w", other="e")
    if cause == "drain":
        town.set(w="draining")
        town.go(ann="e")
    else:
        town.need("ann", zones="y")
    moves = []
    for _ in range(6):
        moves += town.tick()
        if answers:
            town.ack()
    assert "ann >e new" in moves
    town.leave("ann")
    assert "ann e> departed" in flat(town.ticks(7))
    assert total(town, "users") == 1


@pytest.mark.parametrize(("status", "server"), [("completed", "v"), ("failed", "w")])
@pytest.mark.parametrize("ticks_late", [2, 3, 40])
def test_an_answer_that_comes_after_its_timeout_and_a_hand_over_counts(status, server, ticks_late):
    km, links, acks = {"w": 0, "v": 0.4, "e": 5}, {"w-v": 5, "v-e": 5}, {"enabled": True, "timeout_ticks": 2}
    town = Town(km, links, memory_gb=[8, 8, 0], region=list("WWE"), acks=acks)
    town.report(ann="w")
    town.tick(ann="w")
    town.set(w="draining")
    assert town.tick() == ["ann w>v drain"]
    move = town.commands
    town.set(v="cordoned")
    town.go(ann="e")
    assert flat(town.ticks(ticks_late)) == []
    town.ack(status, move)
    town.tick()
    state = town.scheduler._all_regions.regions["E"].state
    assert (user_view(state, "ann")["server"], state.flights.by_id) == (server, {})


def test_room_that_a_lost_answer_leaves_in_doubt_is_kept_by_the_lender():
    town = two(memory_gb=[0, 8], acks={"enabled": True, "timeout_ticks": 2})
    assert [town.tick(ann="w"), town.tick()] == [[], ["ann >e new"]]
    town.go(bob="e")
    assert set(flat(town.ticks(8))) == {"ann >e new"}


def test_a_higher_priority_gets_the_last_room():
    town = two(memory_gb=[0, 8])
    town.need("bob", priority=1)
    assert flat([town.tick(ann="w", bob="w"), *town.ticks(2)]) == ["bob >e new"]


def test_only_a_server_in_the_zones_and_in_reach_is_lent():
    km, links = {"a": 0, "b": 1, "c": 2, "d": 3}, {"a-b": 5, "a-d": 200}
    town = Town(km, links, region=list("ABCD"), zone=list("xyxx"))
    town.need("ann", zones="x")
    town.set(a="cordoned")
    assert [town.tick(ann="a"), town.tick()] == [[], ["ann >d new"]]


def test_a_service_that_its_user_cannot_reach_any_more_is_moved():
    town = Town({"a": 0, "b": 1, "c": 2}, {"a-b": 5, "a-c": 9}, memory_gb=[0, 8, 8], region=list("AAC"))
    assert town.tick(ann="a") == ["ann >b new"]
    town.link({"a-b": None})
    assert town.ticks(2) == [[], ["ann b>c delay"]]


def test_a_server_that_refused_a_service_is_not_lent_to_it_again():
    km, links = {"a": 0, "b": 1, "c": 2}, {"a-b": 5, "a-c": 9}
    town = Town(km, links, memory_gb=[0, 8, 8], region=list("ABC"), acks={"enabled": True})
    assert [town.tick(ann="a"), town.tick()] == [[], ["ann >b new"]]
    town.ack("failed")
    assert town.ticks(2) == [[], ["ann >c new"]]


def grow_service(town, gb):
    town.use("ann", 0.5, memory_gb=8 + gb)


def grow_workload(town, gb):
    town.scheduler.submit(ServerStates.of(time=town.now, server="e", state=None, other_gb=gb))


@pytest.mark.parametrize("grow", [grow_service, grow_workload])
@pytest.mark.parametrize(("gb", "expected"), [(2, ["ann >e new"]), (2.1, [])])
def test_a_grant_is_used_only_if_what_has_grown_since_still_fits(grow, gb, expected):
    town = two(memory_gb=[0, 10])
    town.tick(ann="w")
    grow(town, gb)
    assert town.ticks(3) == [expected, [], []]


def test_two_borrowers_do_not_both_grow_into_the_same_room():
    town = two(memory_gb=[0, 18])
    town.tick(ann="w", bob="w")
    town.use("ann", 0.5, memory_gb=9.5)
    town.use("bob", 0.5, memory_gb=9.5)
    assert len(flat(town.ticks(5))) == 1


def test_room_that_a_borrowed_service_has_grown_into_is_not_lent():
    town = two(memory_gb=[0, 16])
    assert flat([town.tick(ann="w"), *town.ticks(2)]) == ["ann >e new"]
    grow_service(town, 8)
    assert flat([town.tick(bob="w"), *town.ticks(3)]) == []


def test_room_that_a_borrowed_service_has_left_is_lent_again_at_the_next_tick():
    town = two(memory_gb=[0, 8])
    assert flat([town.tick(ann="w"), *town.ticks(2), town.tick(bob="w")]) == ["ann >e new"]
    town.leave("ann")
    town.need("ann", session="closed")
    assert town.ticks(2) == [["ann e> departed"], ["bob >e new"]]


def test_in_shadow_the_advice_to_borrow_is_given_at_every_tick():
    town = two(memory_gb=8, shadow=True)
    town.report(ann="w")
    town.tick(ann="w")
    town.set(w="down")
    assert town.ticks(5) == [[], *[["ann w>e server_down"]] * 4]


def test_a_drain_into_another_region_keeps_to_the_limit_and_holds_no_more_room_than_it_uses():
    town = two(memory_gb=[32, 32], limits={"migrations_per_tick": 1})
    town.scheduler.submit(Placements.of(time=town.now, user=list("abcd"), server="w"))
    town.set(w="draining")
    assert town.tick(**dict.fromkeys("abcd", "w")) == []
    assert sorted(town.tick(new="e")) == ["a w>e drain", "new >e new"]
    assert town.ticks(3) == [["b w>e drain"], ["c w>e drain"], []]


@pytest.mark.parametrize("startup_s", [0, 180])
def test_a_stopped_server_of_another_region_is_started_and_then_used(startup_s):
    power = {"enabled": True, "startup_s": startup_s, "idle_ticks": 1, "min_on_s": 0, "min_off_s": 0}
    town = two(power=power)
    assert [town.tick(ann="w"), town.tick()] == [["ann >w new"], ["None e> idle"]]
    town.set(w="down")
    ticks = town.ticks(7)
    assert flat(ticks) == ["None >e scale_up", "ann w>e server_down"]
    assert ticks.index(["ann w>e server_down"]) - ticks.index(["None >e scale_up"]) == max(1, startup_s // 60)


@pytest.mark.parametrize(
    ("state", "expected"), [("down", ["None >e scale_up", "ann w>e server_down"]), ("draining", [])]
)
def test_only_a_user_without_a_server_cuts_a_lenders_time_off_short(state, expected):
    town = two(power={"enabled": True, "idle_ticks": 1, "min_on_s": 0, "min_off_s": 3600})
    assert [town.tick(ann="w"), town.tick()] == [["ann >w new"], ["None e> idle"]]
    town.set(w=state)
    assert flat(town.ticks(3)) == expected


@pytest.mark.parametrize("min_off_s", [0, 3600])
def test_a_stopped_server_in_reach_comes_before_a_running_one_that_is_not(min_off_s):
    power = {"enabled": True, "idle_ticks": 1, "min_on_s": 0, "min_off_s": min_off_s}
    town = Town({"a": 0, "b": 1, "c": 2}, {"a-b": 5, "b-c": None}, region=list("ABC"), power=power)
    assert "None b> idle" in flat([town.tick(ann="a", cy="c"), town.tick()])
    town.set(a="down")
    assert flat(town.ticks(6)) == ["None >b scale_up", "ann a>b server_down"]


def test_explain_says_when_there_is_room_but_no_path_to_it():
    town = Town({"a": 0, "b": 1, "c": 2}, {"a-b": None, "b-c": 5}, memory_gb=[0, 8, 8], region=list("AAC"))
    assert flat([town.tick(ann="a"), *town.ticks(2)]) == []
    assert user_view(town.scheduler._all_regions.regions["A"].state, "ann")["held_by"] == "no_path"


def test_explain_says_that_a_region_has_asked_and_then_that_none_has_room():
    town = two(memory_gb=0)
    state = town.scheduler._all_regions.regions["W"].state
    town.tick(ann="w")
    assert user_view(state, "ann")["held_by"] == "borrowing"
    town.tick()
    assert user_view(state, "ann")["held_by"] == "no_room"
