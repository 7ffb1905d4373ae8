import math

import pytest

from pdma_stream import Acks, Links, Positions, Utilization
from pdma_stream.service.ingress.clock import EventClock
from pdma_stream.service.log.records import Progress
from pdma_stream.settings.service import Clock, ServiceSettings

NO_MARK = -math.inf
SOURCES = ("positions/0", "positions/1", "utilization/0", "links/0", "acks/0")


class Feed:
    """Ingress without Kafka. `unread` is each partition's backlog."""

    def __init__(self, now=1e6, **settings):
        self.clock = EventClock(dict.fromkeys(SOURCES, Progress()), ServiceSettings(clock=Clock(**settings)))
        self.now = now
        self.offsets, self.unread = dict.fromkeys(SOURCES, 0), dict.fromkeys(SOURCES, 0)

    def read(self, source, events, mark=NO_MARK):
        self.offsets[source] += 1
        self.unread[source] = max(0, self.unread[source] - 1)
        self.clock.hear(source, events, mark, self.offsets[source], self.now)

    def fixes(self, time, users="ab", source="positions/0"):
        self.read(source, Positions.of(time=time, user=list(users), lat=0, lon=0))

    def reports(self, time, users="ab"):
        self.read("utilization/0", Utilization.of(time=time, user=list(users), cpu=0.5))

    def mark(self, time, source="positions/0"):
        self.read(source, (Positions if "positions" in source else Utilization).empty(), time)

    def closed(self, after_s=0):
        self.now += after_s
        self.clock.update(self.now)
        self.clock.found_ends({s: self.offsets[s] + self.unread[s] for s in self.clock.needing_ends()})
        self.clock.close(self.now)
        return self.clock.closed


def test_a_mark_closes_its_tick_at_once_and_unused_partitions_hold_nothing_up():
    feed = Feed()
    feed.fixes(610)
    feed.mark(660)
    assert feed.closed() == 660


def test_without_marks_a_tick_waits_for_the_allowance():
    feed = Feed()
    feed.fixes(664)
    assert feed.closed() == 600
    feed.fixes(665)
    assert feed.closed() == 660


@pytest.mark.parametrize("source", SOURCES[1:])
def test_a_backlog_is_never_taken_for_silence(source):
    feed = Feed()
    feed.unread[source] = 1
    feed.mark(660)
    assert feed.closed() == feed.closed(after_s=3600) == -math.inf
    kind = {"positions": Positions, "utilization": Utilization, "links": Links, "acks": Acks}
    feed.read(source, kind[source.partition("/")[0]].empty())
    assert feed.closed() == 660


def test_a_partition_that_is_still_speaking_of_a_tick_holds_it_until_it_falls_silent():
    feed = Feed()
    feed.mark(660)
    for _ in range(5):
        feed.reports(650)
        assert feed.closed(after_s=1) == 600
    assert feed.closed(after_s=1) == 660


def test_chatter_about_other_ticks_holds_nothing_up():
    feed = Feed()
    feed.mark(600)
    assert feed.closed() == 600
    feed.mark(660)
    feed.reports(10, "a")
    feed.reports(661, "a")
    feed.read("links/0", Links.of(a="s", b="t", ms=1))
    assert feed.closed() == 660


def test_only_positions_and_their_marks_lead():
    feed = Feed()
    feed.fixes(610)
    feed.reports(9000)
    feed.mark(9000, "utilization/0")
    assert feed.closed(after_s=600) == 600


@pytest.mark.parametrize("wrong_first", [False, True])
def test_one_wrong_clock_pulls_nothing_however_much_it_talks(wrong_first):
    feed = Feed()
    for minute in range(5):
        if wrong_first:
            feed.fixes(9000 + 60 * minute, "x" * 500)
            assert feed.closed() < 600 + 60 * minute
        feed.fixes(610 + 60 * minute, "abc")
        for second in range(0, 60, 10):
            feed.fixes(9000 + 60 * minute + second, "x" * 500)
            assert feed.closed(after_s=10) == 600 + 60 * minute


def test_a_few_wrong_clocks_among_many_pull_nothing():
    feed = Feed()
    feed.fixes([610] * 195 + [850] * 5, map(str, range(200)))
    assert feed.closed() == 600


@pytest.mark.parametrize(("kind", "closed"), [("replay", 840), ("auto", 600)])
def test_a_minority_cannot_outrun_the_wall_clock_and_a_majority_only_in_a_declared_replay(kind, closed):
    feed = Feed(now=620, feed=kind)
    feed.fixes([610, 610, 610, 850, 850], "abcxy")
    assert feed.closed() == 600
    feed.fixes(850, "abc")
    assert feed.closed() == closed


def test_the_only_device_there_is_moves_the_clock():
    feed = Feed()
    feed.fixes(610, "a")
    feed.fixes(670, "a")
    assert feed.closed(after_s=2) == 660


def test_the_last_device_left_moves_the_clock_after_two_intervals():
    feed = Feed()
    feed.fixes(610, "abc")
    for time, closed in [(670, 600), (730, 600), (790, 780), (850, 840)]:
        feed.fixes(time, "a")
        assert feed.closed(after_s=60) == closed


def test_two_devices_left_of_a_crowd_move_the_clock():
    feed = Feed()
    feed.fixes(610, map(str, range(300)))
    feed.closed(after_s=60)
    feed.fixes(670)
    assert feed.closed() == 660


def test_a_gap_of_days_closes_in_one_step():
    feed = Feed()
    feed.fixes(610)
    feed.closed(after_s=2)
    feed.fixes(610 + 5 * 86_400)
    assert feed.closed() == 600 + 5 * 86_400


def test_a_topic_that_runs_ahead_is_paused_until_the_positions_come_near():
    feed = Feed(read_ahead_events=10)
    feed.fixes(610)
    for time in range(600, 1200, 60):
        feed.reports(time)
    feed.closed()
    assert feed.clock.too_far_ahead() == {"utilization/0"}
    feed.mark(1020)
    assert feed.closed() == 1020
    assert feed.clock.too_far_ahead() == set()


def test_a_partition_that_the_next_tick_needs_is_never_paused():
    feed = Feed(read_ahead_events=10)
    feed.fixes(610, map(str, range(100)))
    feed.reports(610, map(str, range(100)))
    feed.closed()
    assert feed.clock.too_far_ahead() == set()
