"""`forget` releases the service, and no checkpoint names the user afterwards."""

import pytest

from pdma_stream import Controls, Latencies, Placements, Services, Utilization
from pdma_stream.model import draws
from tests.support.logs import Logs
from tests.support.worlds import Town, brief, links_of, stations_at

NAME = "forget-me"
in_each_layout = pytest.mark.parametrize("region", [None, list("ABC")], ids=["one", "three"])


def forget(logs, user=NAME):
    logs.send(Controls.of(time=logs.now, action="forget", user=user))


def checkpoints_with(logs, trace):
    return sum(trace in machine.save() for machine in (*logs.regions, *map(logs.router, range(logs.count))))


@in_each_layout
@pytest.mark.parametrize("has_acks", [False, True])
@pytest.mark.parametrize("way", ["aaa", "aab", "abb", "abc"])
@pytest.mark.parametrize("delays", ["model", "measured"])
def test_nothing_of_the_user_stays_in_any_state(region, has_acks, way, delays):
    stations = stations_at({"a": 0, "b": 10, "c": 20}, region=region)
    settings = {"policy": "lookahead", "acks": {"enabled": has_acks}, "network": {"delays": delays}}
    logs = Logs(stations, **settings)
    logs.send(links_of({"a-b": 100, "b-c": 100}))
    logs.send(Services.of(time=logs.now, user=NAME, session="open", priority=3))
    commands = []
    for place in way:
        logs.send(Utilization.of(time=logs.now, user=NAME, cpu=0.3))
        logs.send(Latencies.of(time=logs.now, user=NAME, server="a", ms=30))
        commands += logs.tick({NAME: place, "bob": "a"})
    assert checkpoints_with(logs, NAME.encode())
    forget(logs)
    last_target = [command.target for command in commands if command.user == NAME][-1]
    assert f"{NAME} {last_target}> forget" in brief(logs.tick({"bob": "a"}))
    assert {outcome.refusal for tick in logs.ticks for outcome in tick.outcomes} == {None}
    if region:  # Other regions hear a tick later that its room is free, even if the feed is quiet.
        assert NAME not in [command.user for command in logs.tick()]
    assert checkpoints_with(logs, NAME.encode()) == 0
    logs.tick(intervals=11)
    assert checkpoints_with(logs, draws.keys_of([NAME]).tobytes()) == 0


@in_each_layout
def test_tardy_events_and_the_report_of_the_release_do_not_bring_the_user_back(region):
    logs = Logs(stations_at({"a": 0, "b": 10, "c": 20}, region=region))
    logs.tick({NAME: "a"})
    forget(logs)
    logs.tick()
    logs.report({NAME: "a"}, clock_error_s=-5)
    logs.send(Placements.of(time=logs.now - 5, user=NAME, server="a"))
    assert logs.tick() == []
    logs.send(Placements.of(time=logs.now, user=NAME, server=None))
    logs.tick()
    assert checkpoints_with(logs, NAME.encode()) == 0


@in_each_layout
def test_a_user_who_goes_on_reporting_is_a_new_one(region):
    town = Town(region=region)
    town.need("ann", pinned=True)
    town.tick(ann="a")
    town.control("freeze")
    town.control("forget", "ann")
    assert town.tick(ann="b") == ["ann a> forget"]
    town.control("resume")
    assert town.tick() == ["ann >b new"]
    assert "ann b>c delay" in [*town.tick(ann="c"), *town.tick()]


@in_each_layout
def test_a_forget_in_an_interval_without_positions_leaves_one_service_at_most(region):
    town = Town(region=region)
    town.tick(ann="a")
    town.control("forget", "ann")
    town.now += 60
    assert town.scheduler.advance(town.now) == []
    assert [town.tick(ann="c"), town.tick()] == [["ann a> forget"], ["ann >c new"]]


@in_each_layout
def test_a_user_without_a_service_is_forgotten_and_a_stranger_is_refused(region):
    town = Town(region=region)
    town.need("bob", priority=1)
    town.tick(ann="a")
    town.control("forget", "bob")
    town.control("forget", "eve")
    assert (town.tick(), sorted(town.refusals, key=bool)) == ([], [None, "unknown_user"])
    town.control("forget", "bob")
    assert (town.tick(), town.refusals) == ([], ["unknown_user"])


def test_a_reported_service_is_released_though_its_user_was_never_heard():
    town = Town()
    town.report(idle="c")
    town.tick(ann="a")
    town.control("forget", "idle")
    assert town.tick() == ["idle c> forget"]


def test_the_room_of_a_move_under_way_is_not_given_away_in_the_same_tick():
    town = Town(memory_gb=[8, 8, 0], migration={"setup_s": 600})
    town.tick(ann="a")
    town.tick(ann="b")
    town.control("forget", "ann")
    town.leave("ann")
    assert [town.tick(bob="b"), town.tick()] == [["ann b> forget"], ["bob >b new"]]


@in_each_layout
def test_controls_that_are_read_again_after_a_recovery_do_not_act_twice(region):
    logs = Logs(stations_at({"a": 0, "b": 10, "c": 20}, region=region), policy="never")
    began = logs.now
    for places in ({"ann": "a", "bob": "a", NAME: "a"}, {"ann": "a", "bob": "a"}):
        logs.tick(places)
    for machine in {*logs.regions, *map(logs.router, range(logs.count))}:
        machine.state.controls.answered_before = logs.now
    actions, users = ["forget", "move", "forget", "freeze"], ["ann", "bob", NAME, None]
    logs.send(Controls.of(time=began + 1, action=actions, user=users, server=[None, "b", None, None]))
    assert brief(logs.tick({"ann": "a"}) + logs.tick({"ann": "a"})) == [f"{NAME} a> forget"]
    assert logs.ticks[-1].is_frozen
    assert not [outcome for tick in logs.ticks for outcome in tick.outcomes]
