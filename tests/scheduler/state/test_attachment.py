"""Which station a user is attached to. The radio's delay tells how far away that is."""

import pytest

from pdma_stream import Positions
from tests.support.worlds import Town, brief

RADIO_MS_AT_KM = {0: 0.264, 1: 8.564, 2: 57.30}


def test_a_user_keeps_its_station_within_the_threshold_and_then_takes_the_nearest():
    town = Town({"a": 0, "b": 1.1})
    assert town.tick(ann=0.5) == ["ann >a new"]
    assert town.tick(ann=0.999) == []
    assert town.tick(ann=1.001) == ["ann a>b delay"]
    assert town.tick(ann=0.2) == []


def test_coverage_ends_2_km_from_every_station():
    town = Town()
    assert town.tick(ann=1.9999, bob=2.0001) == ["ann >a new"]
    assert (town.figures.users, town.figures.uncovered, town.figures.unserved) == (2, 1, 0)
    assert town.figures.radio_ms == pytest.approx(RADIO_MS_AT_KM[2], abs=0.02)


def test_an_uncovered_service_has_no_delay_and_moves_only_off_a_server_that_goes_away():
    town = Town()
    town.tick(ann="a")
    town.use("ann", cpu=9.5)
    assert town.tick(ann=25) == []
    assert (town.figures.delay_ms, town.figures.judged, town.figures.overloaded_servers) == (None, 0, 1)
    town.set(a="draining")
    assert town.tick() == ["ann a>b drain"]
    town.set(b="down")
    assert town.tick() == ["ann b>c server_down"]


def test_a_station_without_a_server_still_gives_coverage():
    town = Town(mips=[0, 10_000, 10_000])
    assert town.tick(ann="a") == ["ann >b new"]
    assert town.figures.backhaul_ms == 100


def test_a_position_given_as_a_station_attaches_there_whatever_the_threshold():
    town = Town({"a": 0, "b": 0.1, "twin": 0.1})
    for station, command in [("a", "ann >a new"), ("b", "ann a>b delay"), ("twin", "ann b>twin delay")]:
        town.scheduler.submit(Positions.of(time=town.now, user="ann", station=station))
        town.now += 60
        assert [brief(tick.commands) for tick in town.scheduler.advance()] == [[command]]


def test_a_user_may_change_between_stations_and_coordinates():
    town = Town()
    town.scheduler.submit(Positions.of(time=town.now, user="ann", station="c"))
    assert town.tick() == ["ann >c new"]
    assert town.figures.radio_ms == pytest.approx(RADIO_MS_AT_KM[0], abs=1e-3)
    assert town.tick(ann=1) == ["ann c>a delay"]
    assert town.figures.radio_ms == pytest.approx(RADIO_MS_AT_KM[1], abs=1e-3)
