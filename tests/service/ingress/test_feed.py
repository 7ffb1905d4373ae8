"""Which clock closes the ticks, and when the wall clock does."""

import math
from types import SimpleNamespace

import pytest

from pdma_stream import Links, Positions
from pdma_stream.service.ingress.feed import Feed, FeedKind
from pdma_stream.service.ingress.live_clock import LiveClock
from pdma_stream.settings.service import ServiceSettings

NOW, NO_MARK, OLD = 1_800_000_000, -math.inf, 1_200_000_000
LIVE, REPLAY, UNDECIDED = FeedKind.LIVE, FeedKind.REPLAY, FeedKind.UNDECIDED


def feed_of(*fixes, mark=NO_MARK, setting="auto"):
    """Each fix is a user and a time."""
    feed = Feed(ServiceSettings(clock={"feed": setting}))
    hear(feed, *fixes, mark=mark)
    return feed


def hear(feed, *fixes, mark=NO_MARK, after_s=0):
    users, times = [user for user, _ in fixes], [time for _, time in fixes]
    feed.hear(Positions.of(time=times, user=users, lat=0, lon=0), mark, NOW + after_s)


def kind(feed, reached=NO_MARK, after_s=3, is_live=False, mark=NO_MARK):
    return feed.kind(SimpleNamespace(is_live=is_live, mark=mark), reached, NOW + after_s)


@pytest.mark.parametrize(
    ("fixes", "expected"),
    [
        ([], REPLAY),
        ([("a", NOW)], LIVE),
        ([("a", NOW - 599), ("b", NOW - 599)], LIVE),
        ([("a", NOW - 601), ("b", NOW - 601)], REPLAY),
        ([("a", NOW), ("slow", NOW - 3600)], LIVE),
        ([("a", NOW + 240), ("b", NOW + 240)], LIVE),
        ([*((f"gone-{n}", NOW - 86_400) for n in range(200)), ("a", NOW)], LIVE),
        ([("wrong", NOW), ("a", OLD), ("b", OLD), ("wrong", NOW)], REPLAY),
    ],
)
def test_an_unmarked_feed_is_live_if_it_ends_in_the_present(fixes, expected):
    assert kind(feed_of(*fixes)) is expected


def test_one_wrong_clock_in_a_replay_only_makes_it_wait_for_the_next_fixes():
    feed = feed_of(("a", OLD), ("b", OLD), ("wrong", NOW))
    assert kind(feed, after_s=1) is UNDECIDED
    hear(feed, ("a", OLD), ("b", OLD), after_s=1)
    assert kind(feed) is REPLAY


def test_a_live_feed_stays_so_whatever_comes():
    feed = feed_of(("a", NOW))
    hear(feed, ("b", OLD), ("c", OLD), after_s=900)
    assert kind(feed, after_s=901) is LIVE
    assert kind(feed_of(("b", OLD)), is_live=True) is LIVE


@pytest.mark.parametrize("setting", ["auto", "live"])
def test_marks_rule_until_the_positions_go_on_without_them(setting):
    feed = feed_of(("a", NOW), mark=NOW, setting=setting)
    assert kind(feed, reached=NOW + 600) is REPLAY
    assert kind(feed, reached=NOW + 600, is_live=True) is LIVE
    assert kind(feed, reached=NOW + 601) is LIVE
    assert kind(feed_of(("a", NOW), setting=setting), reached=NOW, mark=NOW) is REPLAY
    assert kind(feed_of(("a", OLD + 9000), mark=OLD, setting=setting), reached=OLD + 9000) is REPLAY


@pytest.mark.parametrize(
    ("setting", "mark", "is_stray"),
    [("live", NOW + 290, True), ("live", NOW, False), ("auto", NOW + 290, False)],
)
def test_only_a_first_mark_of_the_future_on_a_feed_said_to_be_live_is_stray(setting, mark, is_stray):
    assert feed_of(setting=setting).is_stray(mark, SimpleNamespace(mark=NO_MARK), NOW) is is_stray
    assert not feed_of(setting=setting).is_stray(mark, SimpleNamespace(mark=OLD), NOW)


def test_a_setting_forces_either():
    assert kind(feed_of(("a", NOW), setting="replay"), is_live=True) is REPLAY
    assert kind(feed_of(("a", OLD), setting="live")) is LIVE
    feed = feed_of(setting="live")
    assert kind(feed) is UNDECIDED
    feed.hear(Links.of(a="a", b="b", ms=1), NO_MARK, NOW)
    assert kind(feed) is LIVE


def test_a_live_tick_waits_for_the_allowance_and_for_all_that_came_before():
    clock = LiveClock(ServiceSettings())
    assert not clock.needs_ends(600, now=664)
    assert clock.needs_ends(600, now=665)
    clock.found_ends({"positions/0": 9}, 665)
    assert clock.close({"positions/0": 8}, 666) is None
    assert clock.close({"positions/0": 9}, 667) == 660


def test_a_backlog_closes_in_the_present_and_a_worker_that_never_catches_up_still_ticks():
    clock, closed = LiveClock(ServiceSettings()), []
    for now in (6005, 6105, 6205):
        assert clock.needs_ends(600, now)
        clock.found_ends({}, now)
        closed.append(clock.close({}, now + 100))
    assert closed == [None, None, 6180]
