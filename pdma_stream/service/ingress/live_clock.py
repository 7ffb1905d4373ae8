"""When a live feed's tick closes: once the wall clock has passed it, and all that came before is read."""

import math
from collections.abc import Mapping

from pdma_stream.settings.service import ServiceSettings

_MOST_ROUNDS = 3


class LiveClock:
    def __init__(self, settings: ServiceSettings) -> None:
        self._interval_s, self._allowance_s = settings.time.interval_s, settings.clock.allowance_s
        self._ends: Mapping[str, int] | None = None
        self._tick, self._rounds = 0, 0

    def due(self, now: float) -> int:
        """The latest tick that the wall clock has passed."""
        return math.floor((now - self._allowance_s) / self._interval_s) * self._interval_s

    def needs_ends(self, closed: float, now: float) -> bool:
        return self._ends is None and self.due(now) > closed

    def found_ends(self, ends: Mapping[str, int], asked_at: float) -> None:
        self._ends, self._tick, self._rounds = ends, self.due(asked_at), self._rounds + 1

    def reset(self) -> None:
        self._ends, self._rounds = None, 0

    def close(self, offsets: Mapping[str, int], now: float) -> int | None:
        if self._ends is None or any(offsets[name] < end for name, end in self._ends.items()):
            return None
        # More has come while a long backlog was read. A worker that never quite catches up still ticks.
        if self.due(now) > self._tick and self._rounds < _MOST_ROUNDS:
            self._ends = None
            return None
        self.reset()
        return self._tick
