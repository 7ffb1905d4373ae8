"""Which events a tick sees, and who is present."""

import pytest

from pdma_stream import InputError, Positions, Scheduler, ServerStates, Utilization, load_policy
from tests.support.worlds import START, Town, brief, links_of, positions_at, stations_at

DAY = 86_400


@pytest.fixture
def scheduler():
    return Town().scheduler


def story(ticks):
    return {tick.figures.time - START: brief(tick.commands) for tick in ticks}


def test_a_tick_sees_what_is_strictly_before_it(scheduler):
    scheduler.submit(positions_at(START + 59.999, {"ann": 0}), positions_at(START + 60, {"bob": 10}))
    assert scheduler.advance(START + 59.999) == []
    assert story(scheduler.advance()) == {60: ["ann >a new"], 120: ["bob >b new"]}


def test_the_newest_position_stands_and_of_two_with_one_time_the_later(scheduler):
    scheduler.submit(positions_at(START + 30, {"ann": 10, "bob": 0}))
    scheduler.submit(positions_at(START + 20, {"ann": 0}), positions_at(START + 30, {"bob": 20}))
    assert story(scheduler.advance()) == {60: ["ann >b new", "bob >c new"]}


def test_the_newest_report_link_and_server_state_stand(scheduler):
    times = [START + 30, START + 30, START + 10]
    scheduler.submit(
        positions_at(START, {"ann": 0}),
        Utilization.of(time=times, user="ann", cpu=0.1, mips=[1000, 3000, 2000]),
        ServerStates.of(time=times, server="a", state=["up", "down", "up"]),
        links_of({"a-b": 11}, START + 30),
        links_of({"b-a": 12}, START + 30),
        links_of({"a-b": 13}, START + 10),
    )
    (tick,) = scheduler.advance()
    assert (tick.figures.backhaul_ms, tick.figures.computation_ms) == (12, 20)


def test_a_size_stands_until_it_is_changed():
    town = Town()
    town.use("ann", cpu=0.1, mips=3000)
    town.tick(ann="a")
    town.use("ann", cpu=0.2, mips=None)
    town.tick()
    assert town.figures.computation_ms == 20


def test_a_service_uses_half_its_request_until_it_is_reported():
    town = Town({"a": 0}, mips=250, services={"mips": [1000]})
    town.tick(ann="a")
    assert town.figures.computation_ms == 60 * 500 / 250


def test_a_late_event_counts_toward_the_next_tick_unless_a_newer_one_stands(scheduler):
    scheduler.submit(positions_at(START + 30, {"ann": 0, "bob": 0}))
    scheduler.advance(START + 60)
    scheduler.submit(positions_at(START + 40, {"ann": 10}), positions_at(START + 20, {"bob": 10}))
    assert story(scheduler.advance()) == {120: ["ann a>b delay"]}


@pytest.mark.parametrize(("second", "released_at"), [(0, 660), (-0.5, 600)])
def test_a_user_is_present_for_600_seconds(scheduler, second, released_at):
    scheduler.submit(positions_at(START + second, {"ann": 0}))
    scheduler.submit(*(positions_at(START + 60 * tick, {"bob": 10}) for tick in range(14)))
    assert story(scheduler.advance())[released_at] == ["ann a> departed"]


def test_a_user_who_returns_is_new():
    town = Town()
    town.tick(ann="a", bob="b")
    town.leave("ann")
    town.ticks(10)
    assert town.tick(ann="c") == ["ann >c new"]


@pytest.mark.parametrize("silence", [3600, 5 * DAY, 30_000 * DAY])
def test_a_silent_feed_has_no_ticks_and_ages_nobody(silence):
    town = Town()
    town.tick(ann="a", bob="b")
    town.leave("ann")
    town.ticks(4)
    town.now += silence
    assert town.scheduler.advance(town.now) == []
    assert town.ticks(6) == [[]] * 5 + [["ann a> departed"]]


def test_a_gap_of_years_in_a_file_costs_no_step_for_each_interval(scheduler):
    gap = 300_000 * DAY
    scheduler.submit(positions_at(START, {"ann": 0}), positions_at(START + gap, {"bob": 10}))
    assert story(scheduler.advance()) == {60: ["ann >a new"], gap + 60: ["bob >b new"]}


def test_only_positions_make_a_tick_and_other_events_wait_for_one(scheduler):
    scheduler.submit(positions_at(START, {"ann": 0}))
    scheduler.submit(ServerStates.of(time=START + 100, server="a", state="down"))
    assert story(scheduler.advance(START + 600)) == {60: ["ann >a new"]}
    scheduler.submit(positions_at(START + 600, {"ann": 0}))
    assert story(scheduler.advance()) == {660: ["ann a>b server_down"]}


def test_one_bad_event_refuses_the_whole_submission(scheduler):
    with pytest.raises(InputError, match="positions, row 1: station must be a known station"):
        scheduler.submit(
            positions_at(START, {"ann": 0}), Positions.of(time=START, user="bob", station=["a", "nowhere"])
        )
    assert scheduler.advance() == []


def test_a_network_needs_a_station():
    with pytest.raises(InputError, match="no stations"):
        Scheduler(stations_at({}), load_policy())


@pytest.mark.parametrize(("away_ticks", "computation_ms"), [(3, 20), (8, 60)])
def test_a_departed_users_size_is_forgotten_in_the_end(away_ticks, computation_ms):
    town = Town(time={"presence_s": 60, "forget_s": 300}, services={"mips": [1000]})
    town.use("ann", cpu=0.1, mips=3000)
    town.tick(ann="a", uncovered=5)
    town.leave("ann")
    town.ticks(away_ticks)
    town.tick(ann="a")
    assert town.figures.computation_ms == computation_ms
