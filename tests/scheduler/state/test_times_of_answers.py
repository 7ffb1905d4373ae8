"""Acks and placement reports that come early or late, with one region and with two."""

from functools import partial

import pytest

from tests.support.worlds import Town

ACKS = {"acks": {"enabled": True}}
BRIEF = {"time": {"presence_s": 60}}


@pytest.fixture(params=[None, ["w", "e", "e"]], ids=["one region", "two regions"])
def town_of(request):
    return partial(Town, region=request.param, links={"a-b": 1, "b-c": 1})


def in_flight(town):
    return sum(tick.figures.in_flight for tick in town.results if tick.figures.time == town.now)


def test_an_ack_belongs_to_the_tick_of_its_time(town_of):
    town, waiting = town_of(**ACKS), []
    town.tick(u="a")
    town.ack(time=town.now + 150)
    for _ in range(3):
        town.tick()
        waiting.append(in_flight(town))
    assert waiting == [1, 1, 0]


def test_an_ack_stamped_by_the_wall_clock_counts_at_once_in_a_replay_and_hides_no_report(town_of):
    town = town_of(**ACKS)
    town.tick(u="a")
    town.ack(time=1_800_000_000)
    assert (town.tick(), in_flight(town)) == ([], 0)
    town.report(u=None)
    assert len(places(town, 1)) == 1


@pytest.mark.parametrize("position_first", [False, True])
def test_an_empty_placement_of_an_unseen_user_outdates_an_older_report(town_of, position_first):
    town = town_of()
    town.report(u=None)
    town.tick(other="a")
    if not position_first:
        town.report(seconds_ago=600, u="c")
    town.go(u="a")
    assert len(places(town, 1)) == 1
    town.report(seconds_ago=600, u="c")
    assert town.ticks(2) == [[], []]


def test_an_outdated_placement_does_not_put_off_the_forgetting():
    town = Town(time={"forget_s": 300})
    town.report(gone=None)
    town.tick(other="a")
    for _ in range(6):
        town.report(seconds_ago=3600, gone=None)
        town.tick()
    assert "gone" not in town.scheduler._state.users.row_of


def release_and_return(town):
    """The user comes back in the other region, before the orchestrator has carried the release out."""
    town.tick(other="a", u="a")
    town.ack()
    town.leave("u")
    assert town.tick()[0].endswith("departed")
    [command] = town.tick(u="b")
    assert command.endswith("new")
    return town.commands


def places(town, ticks):
    return [command for tick in town.ticks(ticks) for command in tick if command.endswith("new")]


@pytest.mark.parametrize("ticks_to_the_ack", [0, 1])
def test_the_report_of_a_slow_release_causes_no_second_place(town_of, ticks_to_the_ack):
    town = town_of(**BRIEF, **ACKS)
    placed = release_and_return(town)
    town.report(u=None)
    town.ticks(ticks_to_the_ack)
    town.ack(commands=placed)
    assert places(town, 8) == []
    town.report(u=None)
    assert len(places(town, 1)) == 1


def test_a_service_that_dies_after_its_stamped_ack_is_placed_again(town_of):
    town = town_of(**BRIEF, **ACKS)
    release_and_return(town)
    town.ack(time=town.now + 1)
    town.report(seconds_ago=-2, u=None)
    assert len(places(town, 2)) == 1


@pytest.mark.parametrize("starts", [True, False])
def test_without_acks_the_new_service_gets_time_to_be_reported(town_of, starts):
    town = town_of(**BRIEF)
    [placed] = release_and_return(town)
    town.report(u=None)
    assert places(town, 3) == []
    if starts:
        town.report(u=placed.target)
    assert len(places(town, 5)) == (not starts)


@pytest.mark.parametrize("acks", [ACKS, {}], ids=["acknowledged", "reported"])
def test_a_new_service_that_dies_is_placed_again_though_the_release_was_never_reported(town_of, acks):
    town = town_of(**BRIEF, **acks)
    [placed] = release_and_return(town)
    if acks:
        town.ack()
    else:
        town.report(u=placed.target)
    town.tick()
    town.report(u=None)
    assert len(places(town, 1)) == 1
