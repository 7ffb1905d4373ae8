"""What the log's closes by the wall clock decide, with one region and with two."""

import numpy as np
import pytest

from pdma_stream import Acks, Links, Positions, ServerStates, Stations, Utilization
from pdma_stream.cli.explain import explanation
from pdma_stream.service.log.records import Backlog, Close
from tests.support.logs import Logs
from tests.support.worlds import START, brief, links_of

CROWD = {f"u{number}": "abcd"[number % 4] for number in range(40)}
EVERYONE = set(CROWD)


@pytest.fixture(params=["wwww", "wwee"], ids=["one region", "two regions"])
def start(request):
    stations = Stations.of(
        id=list("abcd"), lat=0, lon=[0, 0.1, 0.2, 0.3], mips=1e6, memory_gb=1000, region=list(request.param)
    )

    def start(**settings):
        logs = Logs(stations, **settings)
        logs.send(links_of({"a-b": 100, "b-c": 100, "c-d": 100}))
        return logs

    return start


def released(commands):
    return {command.user for command in commands if command.action == "release"}


def only(users):
    return {user: CROWD[user] for user in users}


def releases_by_tick(logs, places, ticks):
    return {tick: gone for tick in range(1, ticks + 1) if (gone := released(logs.tick(places)))}


def held(logs):
    return sum(region.state.presence.held().sum() for region in logs.regions)


def test_a_dead_feed_has_no_ticks_and_one_devices_upload_releases_nobody(start):
    logs = start()
    assert len(logs.tick(CROWD)) == 40
    ticks = len(logs.ticks)
    assert not any(logs.tick() for _ in range(13))
    assert len(logs.ticks) == ticks
    logs.send(Positions.of(time=logs.now - 60 * np.arange(13), user="u0", station="a"))
    assert logs.tick() == logs.tick(CROWD) == []
    assert len(logs.ticks) == ticks + 2 * logs.count


def test_a_single_departure_is_released_after_the_presence_period(start):
    logs = start()
    logs.tick(CROWD)
    assert releases_by_tick(logs, only(EVERYONE - {"u0", "u3"}), 12) == {10: {"u0", "u3"}}


def test_when_most_fall_silent_releases_wait_for_a_bounded_time(start):
    logs, staying = start(time={"hold_releases_s": 300}), only(["u0", "u1", "u2", "u3"])
    logs.tick(CROWD)
    logs.tick(only(f"u{number}" for number in range(20)))  # Their last reports are not all in one interval.
    assert releases_by_tick(logs, staying, 11) == {}
    assert held(logs) == 36
    assert "release waits" in "".join(explanation(logs.explain("u9")))
    assert releases_by_tick(logs, staying | only(["u9"]), 6) == {
        3: {f"u{number}" for number in range(20, 40)},
        4: {f"u{number}" for number in range(4, 20)} - {"u9"},
    }
    assert held(logs) == 0


def test_an_outages_stragglers_are_held_too(start):
    logs, users = start(), sorted(CROWD)
    logs.tick(CROWD)
    logs.tick(only(users[21:]))
    assert releases_by_tick(logs, only(users[25:]), 14) == {}


def test_a_running_service_gets_a_presence_period_when_the_feed_turns_out_live(start):
    logs = start()
    logs.report({"slow": "a"})
    logs.append(Close(START + 60, 0))
    logs.append(Close(START + 60, logs.count - 1))
    assert len(logs.settle()) == 1
    for region in logs.regions:
        region.state.presence.ageing_ticks.clear()  # As after `pdma recover`.
    logs.now += 3600
    assert releases_by_tick(logs, CROWD, 11) == {11: {"slow"}}


def test_a_departure_during_an_outage_goes_on_as_before(start):
    logs, staying = start(), ["u0", "u1", "u2", "u3"]
    logs.tick(CROWD)
    assert releases_by_tick(logs, only(staying), 8) == {}
    assert releases_by_tick(logs, only(staying[1:]), 12) == {10: {"u0"}}


def test_an_outage_holds_the_releases_of_a_region_where_few_are_silent_too(start):
    logs, east = start(), {"x": "d", "y": "d", "z": "d"}
    logs.tick(dict.fromkeys(CROWD, "a") | east)
    assert releases_by_tick(logs, {"x": "d", "y": "d"}, 15) == {}


def test_the_hold_can_be_turned_off(start):
    logs = start(time={"hold_releases_s": 0})
    logs.tick(CROWD)
    assert releases_by_tick(logs, only(["u0"]), 11) == {10: EVERYONE - {"u0"}}


def test_a_slow_clock_stays_present_and_is_named(start):
    logs = start()
    logs.tick(CROWD)
    commands = []
    for _ in range(25):
        logs.report({"slow": "a"}, clock_error_s=-3600)
        commands += logs.tick(CROWD)
    assert brief(commands) == ["slow >a new"]
    assert logs.explain("slow")["clock_behind_s"] == 3600
    assert logs.explain("u0")["clock_behind_s"] is None
    assert "3,600 s slow" in "".join(explanation(logs.explain("slow")))
    assert releases_by_tick(logs, CROWD, 11) == {10: {"slow"}}


def test_a_fast_clock_is_seen_at_once_and_may_be_set_right(start):
    logs = start()
    logs.report({"fast": "b"}, clock_error_s=241)
    logs.report({"fast": "a"}, clock_error_s=240)
    assert brief(logs.tick()) == ["fast >b new"]
    assert brief(logs.tick({"fast": "a"})) == ["fast b>a delay"]
    assert releases_by_tick(logs, CROWD, 11) == {10: {"fast"}}


def test_a_clock_that_is_set_back_is_followed_and_old_fixes_are_not(start):
    logs = start()
    logs.tick(CROWD | {"set-back": "a", "repeated": "a"})
    commands = []
    for tick in range(15):
        logs.report({"set-back": "b"}, clock_error_s=-3600)
        logs.report({"repeated": "b"}, clock_error_s=-3600 - 60 * tick)
        logs.report({"u0": "d"} if tick < 2 else {}, clock_error_s=-3000)
        commands += logs.tick(only(EVERYONE - {"u0"}) if tick < 2 else CROWD)
    assert brief(commands) == ["set-back a>b delay", "repeated a> departed"]


def test_a_backlog_becomes_one_tick_from_the_newest_positions_with_no_timeout(start):
    logs = start(acks={"enabled": True})
    placed = logs.tick({"u": "a", "w": "d"})
    logs.send(Acks.of(id=[command.id for command in placed], status="completed"))
    for minute in range(30):
        logs.report({"u": "ab"[minute % 2], "w": "d"}, clock_error_s=60 * minute)
    logs.report({"came-and-went": "a"}, clock_error_s=300)
    ticks = len(logs.ticks)
    assert brief(logs.tick(intervals=30)) == ["u a>b delay"]
    assert [tick.figures.timed_out for tick in logs.ticks[ticks:]] == [0] * logs.count


def test_a_weeks_backlog_gives_its_drains_links_and_sizes_and_takes_little_memory(start):
    logs, week = start(), 7 * 86_400
    logs.send(
        ServerStates.of(time=START + np.array([0, 9, week + 999]), server="a", state=["up", "draining", "up"])
    )
    logs.send(Links.of(time=[START + 1, START], a=["a", "b"], b=["b", "a"], ms=[7, 9]))
    logs.send(Utilization.of(time=[START, START + 1], user="u", cpu=[0.1, 0.2], mips=[123, None]))
    logs.send(Positions.of(time=START + np.arange(0, week, 60), user="u", station="a"))
    logs.send(Positions.of(time=START + np.arange(0, week // 2, 60), user="gone", station="a"))
    logs.send(Acks.of(id="main-0-0", status="completed"))
    logs.append(Backlog(START + week))
    logs.settle()
    assert sum(len(events) for n in range(logs.count) for events in logs.router(n).state.inbox.peek()) == 9
    assert brief(logs.tick(intervals=week // 60)) == ["u >b new"]
    view = logs.explain("u")
    assert (view["mips"], view["cpu"], view["delay_ms"]["backhaul"]) == (123, 0.2, 7)


def test_a_dead_server_is_dealt_with_on_a_quiet_feed_and_nobody_ages(start):
    logs = start(acks={"enabled": True, "timeout_ticks": 12})
    [placed] = logs.tick({"u": "a"})
    logs.send(Acks.of(id=placed.id, status="completed"))
    logs.tick()
    logs.send(ServerStates.of(time=logs.now, server="a", state="down"))
    assert brief(logs.tick()) == ["u a>b server_down"]
    unanswered = [brief(logs.tick()) for _ in range(12)]
    assert unanswered == [[]] * 11 + [["u a>b server_down"]]


def test_a_drain_under_a_limit_is_finished_on_a_quiet_feed(start):
    logs = start(limits={"migrations_per_tick": 1})
    logs.tick(dict.fromkeys("uvw", "a"))
    logs.send(ServerStates.of(time=logs.now, server="a", state="draining"))
    assert [len(logs.tick()) for _ in range(5)] == [1, 1, 1, 0, 0]
    assert len(logs.ticks) == 4 * logs.count


def test_a_longer_interval_releases_nobody_early(start):
    logs = start(time={"interval_s": 10})
    logs.tick(CROWD)
    for _ in range(20):
        logs.tick(only(EVERYONE - {"u0"}))
    for number in range(logs.count):
        logs.propose(logs.configuration(time={"interval_s": 200}), number)
    logs.interval_s = 200
    assert list(releases_by_tick(logs, only(EVERYONE - {"u0"}), 5).values()) == [{"u0"}]
    [release] = [c for tick in logs.ticks for c in tick.commands if c.action == "release"]
    assert release.time > START + 600


TWO = Stations.of(id=list("abcd"), lat=0, lon=[0, 0.1, 0.2, 0.3], region=list("wwee"))


def thresholds(logs):
    return [region.state.settings.delay.threshold_ms for region in logs.regions]


def test_a_change_applies_after_one_tick_in_all_regions_however_far_each_had_come():
    logs, places = Logs(TWO), {"u": "a", "w": "d"}
    logs.tick(places)
    # The old workers stop while only one router has all of a tick's closes, and a region lags.
    logs.hold_up_region(1)
    logs.report(places)
    logs.append(Close(START + 120, 0, START + 121))
    logs.append(Close(START + 120, 1, START + 121), to=[0])
    logs.settle()
    new = logs.configuration(delay={"threshold_ms": 30})
    logs.propose(new, 1)
    assert thresholds(logs) == [75, 75]
    logs.propose(new, 0)
    assert thresholds(logs) == [30, 75]
    logs.stuck.clear()
    logs.settle()
    assert thresholds(logs) == [30, 30]
    assert [region.last_tick.time for region in logs.regions] == [START + 120] * 2


def test_a_change_that_is_taken_back_halfway_never_applies():
    logs, places = Logs(TWO), {"u": "a", "w": "d"}
    logs.tick(places)
    logs.propose(logs.configuration(delay={"threshold_ms": 30}), 0)
    logs.propose(logs.configuration(), 0)
    logs.tick(places)
    assert thresholds(logs) == [75, 75]
    assert len(logs.ticks) == 4


def test_every_difference_of_a_configuration_is_named():
    logs = Logs(TWO)
    logs.stations = Stations.of(
        id=list("abcx"), lat=[1, 0, 0, 0], lon=[0, 0.1, 0.2, 0.3], region=list("wwee")
    )
    assert logs.regions[0].differences(logs.configuration(policy="nearest", time={"interval_s": 5})) == [
        "policy from pdma to nearest",
        "time.interval_s from 60 to 5",
        "stations added: 1",
        "stations removed: 1",
        "stations changed: 1",
    ]
