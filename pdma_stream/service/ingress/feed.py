"""Whether the feed is live or a replay. There is no I/O here, and the wall clock is an argument."""

import math
from collections import deque
from enum import Enum, auto
from itertools import dropwhile
from typing import Protocol

from pdma_stream.events import Events, Positions
from pdma_stream.settings.service import ServiceSettings

TAIL_FIXES = 256


class FeedKind(Enum):
    REPLAY = auto()
    """Marks or the events' own times close the ticks."""
    LIVE = auto()
    UNDECIDED = auto()
    """It looks live, but one wrong clock in a replay would too, for a moment."""


class Logged(Protocol):
    """What the log has settled, through any ingress."""

    mark: float
    is_live: bool


class Feed:
    def __init__(self, settings: ServiceSettings) -> None:
        self._presence_s, self._clock = settings.time.presence_s, settings.clock
        self._interval_s = settings.time.interval_s
        self.mark = -math.inf
        """The latest on our own partitions of positions."""
        self._tail: deque[tuple[str, bool]] = deque(maxlen=TAIL_FIXES)
        """The last fixes: whose, and whether within the presence period of their arrival."""
        self._looks_live_since = self._first_input_at = math.inf

    def hear(self, events: Events, mark: float, now: float, *, is_latest: bool = True) -> None:
        """Fixes from a backlog whose end we have seen are not `is_latest`."""
        if len(events):
            self._first_input_at = min(self._first_input_at, now)
        if not isinstance(events, Positions):
            return
        self.mark = max(self.mark, mark)
        if mark > -math.inf:
            self._looks_live_since = math.inf
        if is_latest and len(events) and not self._has_looked_live(now):
            last = events[-TAIL_FIXES:]
            self._tail += zip(last.user.tolist(), (last.time >= now - self._presence_s).tolist(), strict=True)
            self._looks_live_since = min(self._looks_live_since, now) if self._looks_live() else math.inf

    def marks_rule(self, mark: float, reached: float) -> bool:
        """Until the positions have gone on without one for the presence period."""
        return mark > -math.inf and mark >= reached - self._presence_s

    def is_stray(self, mark: float, logged: Logged, now: float) -> bool:
        """Where the settings say that the feed is live, a mark of the future cannot begin a replay."""
        has_had_marks = max(self.mark, logged.mark) > -math.inf
        return self._clock.feed == "live" and not has_had_marks and mark > now + self._interval_s

    def kind(self, logged: Logged, reached: float, now: float) -> FeedKind:
        """`reached` is how far the positions have come, as far as they are read."""
        if self._clock.feed == "replay":
            return FeedKind.REPLAY
        if logged.is_live:
            return FeedKind.LIVE
        if self.marks_rule(mark := max(self.mark, logged.mark), reached):
            return FeedKind.REPLAY
        if self._has_looked_live(now):
            return FeedKind.LIVE
        if self._clock.feed == "live" and mark == -math.inf:
            # A replay's first mark gets a moment to come.
            return FeedKind.LIVE if now - self._first_input_at >= self._clock.idle_s else FeedKind.UNDECIDED
        return FeedKind.UNDECIDED if self._looks_live_since < math.inf else FeedKind.REPLAY

    def _has_looked_live(self, now: float) -> bool:
        return now - self._looks_live_since >= self._clock.idle_s

    def _looks_live(self) -> bool:
        """If half the devices are current, of those heard since the first current fix."""
        is_current = dict(dropwhile(lambda fix: not fix[1], self._tail))
        return bool(is_current) and sum(is_current.values()) >= len(is_current) / 2
