"""Reports of where services really run, and advice."""

from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Placements, ServerStates, Settings, load_policy, simulate
from pdma_stream.study.regions import with_regions
from tests.support.worlds import Town

ACKS = {"enabled": True, "timeout_ticks": 2}
REGIONS = pytest.mark.parametrize("region", [None, list("wee")], ids=["one region", "two regions"])


@REGIONS
def test_a_running_service_is_adopted_and_moved_only_if_the_policy_wants(region):
    town = Town(region=region)
    town.report(ann="a", bob="a")
    commands = town.tick(ann="a", bob="b") + town.tick()
    assert commands == ["bob a>b delay"]


@REGIONS
def test_a_service_that_died_is_placed_again_and_one_that_was_moved_is_followed(region):
    town = Town(region=region)
    town.tick(ann="a", bob="a")
    town.report(ann="", bob="c")
    assert town.tick() == ["bob c>a delay", "ann >a new"]


@REGIONS
def test_a_report_counts_even_on_a_full_server_and_from_the_same_tick_on(region):
    town = Town(memory_gb=8, region=region)
    town.need("ann", pinned=True)
    town.tick(ann="a")
    town.report(ann="b", idle="b")
    assert town.tick(bob="b") == ["bob >a new" if region is None else "bob >c new"]
    assert not any("b " in command.partition(">")[2] for _ in range(3) for command in town.tick())
    town.report(ann="a", idle="")
    assert [command.partition(">")[2] for command in town.tick() + town.tick()] == ["b delay"]


def test_a_region_frees_the_room_of_a_service_that_someone_moved_to_a_third():
    town = Town(region=list("ABC"), memory_gb=8, policy=load_policy("never"))
    town.report(ann="a")
    town.go(ann="c")
    town.ticks(3)
    town.report(ann="b")
    town.ticks(2)
    assert town.tick(bob="a") == ["bob >a new"]


def test_a_report_counts_once_when_its_user_turns_back_before_the_hand_over():
    town = Town(km={"a": 0, "b": 10}, region=list("AB"), memory_gb=16, acks={"enabled": True})
    town.tick(ann="a")
    placing = town.commands
    town.tick(ann="b")
    town.report(ann="a")
    town.tick(ann="a")
    town.ack(commands=placing)
    town.ticks(2)
    assert town.tick(bob="a") == ["bob >a new"]


def test_a_report_from_before_the_last_command_is_ignored():
    town = Town()
    town.tick(ann="a")
    town.tick(ann="b")
    town.report(seconds_ago=1, ann="a")
    assert town.tick() == []


@pytest.mark.parametrize(("ack_s", "expected"), [(20, []), (5, ["ann a>b delay"]), (None, ["ann a>b delay"])])
def test_a_report_during_a_flight_is_judged_by_when_the_command_ended(ack_s, expected):
    town = Town(acks=ACKS | {"timeout_ticks": 9})
    town.report(ann="a")
    town.tick(ann="b")
    move, began = town.commands, town.now
    town.report(seconds_ago=-10, ann="a")
    assert town.tick() == []
    town.ack(commands=move, time=ack_s and began + ack_s)
    assert town.tick() == expected


@pytest.mark.parametrize(
    ("reported", "expected"),
    [("b", []), ("", ["ann >b new"]), ("a", ["ann a>b delay"]), ("c", ["ann c>b delay"])],
)
def test_only_the_target_or_nowhere_ends_a_doubt(reported, expected):
    town = Town(acks=ACKS)
    town.report(ann="a")
    town.tick(ann="b")
    town.report(ann=reported)
    assert town.ticks(2) == [[], expected]
    assert len(town.scheduler._state.flights.by_id) == {"b": 0, "": 1}.get(reported, 2)


def test_a_late_ack_does_not_undo_a_later_report():
    town = Town(acks=ACKS)
    town.report(ann="a")
    town.tick(ann="b")
    move, began = town.commands, town.now
    town.need("ann", pinned=True)
    town.report(seconds_ago=-30, ann="c")
    town.ticks(2)
    town.ack(commands=move, time=began + 10)
    town.need("ann", pinned=False)
    assert town.tick() == ["ann c>b delay"]


@REGIONS
def test_a_service_whose_user_was_never_heard_holds_its_room_and_is_drained(region):
    town = Town(memory_gb=8, region=region, time={"forget_s": 300})
    town.report(idle="b")
    assert town.tick(ann="a") == ["ann >a new"]
    assert not any(town.ticks(30))
    town.set(b="draining")
    assert town.tick() == ["idle b>c drain"]
    town.need("idle", session="closed")
    assert town.tick() == ["idle c> departed"]


@REGIONS
def test_a_departed_users_service_is_released_a_presence_period_after_its_first_report(region):
    town = Town(region=region)
    town.tick(ann="a", bob="a")
    town.leave("bob")
    assert town.ticks(12)[9] == ["bob a> departed"]
    ticks = []
    for _ in range(11):
        town.report(bob="b")
        ticks.append(town.tick())
    assert ticks == [[]] * 10 + [["bob b> departed"]]


def test_a_report_shows_that_a_stopped_server_runs():
    town = Town(power={"enabled": True, "idle_ticks": 1})
    town.tick(ann="a")
    assert town.tick() == ["None b> idle", "None c> idle"]
    town.report(bob="b")
    assert (town.tick(bob="b"), town.figures.powered_servers) == ([], 2)


@pytest.mark.parametrize("settings", [{}, {"acks": ACKS}, {"power": {"enabled": True, "idle_ticks": 9}}])
def test_advice_never_changes_the_picture(settings):
    town = Town(shadow=True, **settings)
    town.report(ann="a", gone="c")
    town.need("gone", session="closed")
    town.go(ann="b", bob="c")
    assert town.ticks(4) == [["gone c> departed", "ann a>b delay", "bob >c new"]] * 4
    assert all(result.is_advice for result in town.results)
    assert (town.figures.served, town.figures.late, town.figures.in_flight) == (1, 1, 0)


def test_advice_to_stop_a_server_leaves_it_on():
    town = Town(shadow=True, power={"enabled": True, "idle_ticks": 1})
    town.report(ann="a")
    town.tick(ann="a")
    assert (town.tick(), town.figures.powered_servers) == (["None b> idle", "None c> idle"], 3)


def test_other_workloads_count_in_load_and_memory_until_changed_and_keep_a_server_on():
    town = Town(links={"a-b": 10, "b-c": 100}, power={"enabled": True, "idle_ticks": 1})
    town.scheduler.submit(ServerStates.of(time=town.now, server=["a", "c"], other_gb=[75, 1]))
    assert town.tick(ann="a") == ["ann >b new"]
    town.scheduler.submit(
        ServerStates.of(time=town.now, server=["a", "b"], other_gb=[0, None], other_mips=[None, 10_000])
    )
    assert town.tick()[0] == "ann b>a overload"
    town.set(b="up")
    assert not any(town.ticks(15))
    assert (town.figures.overloaded_servers, town.figures.powered_servers) == (1, 3)


@pytest.mark.parametrize("regions", [1, 4])
@pytest.mark.quick_cases(regions=[1])
def test_taking_rush_over_at_minute_60_places_nothing_that_runs(real, regions):
    rush = real.scenario("rush")
    start, host = (rush.positions.time[0] // 60 + 60) * 60, {}
    for tick in simulate(rush, Settings(policy="nearest")):
        if tick.figures.time > start:
            break
        host |= {command.user: command.target for command in tick.commands}
    running = {user: server for user, server in host.items() if server}
    takeover = replace(
        rush,
        stations=with_regions(rush.stations, regions),
        positions=rush.positions[np.asarray(rush.positions.time >= start)],
        placements=Placements.of(time=start, user=list(running), server=list(running.values())),
    )
    commands = [command for tick in simulate(takeover) for command in tick.commands]
    for command in commands:
        assert command.source == host.get(command.user), command
        host[command.user] = command.target
    assert min(len(running), len(commands)) > 500
