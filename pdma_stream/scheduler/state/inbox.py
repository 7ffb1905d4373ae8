"""Events that wait for the tick that will see them."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pdma_stream.events import KINDS, Acks, Events, Positions

AT_ONCE = -np.inf


class Inbox:
    def __init__(self, interval_s: int) -> None:
        self._interval_s = interval_s
        self._by_tick: defaultdict[float, list[Events]] = defaultdict(list)
        self._position_ticks: set[float] = set()

    def add(self, events: Events) -> None:
        for tick, part in self._split(events):
            self._by_tick[tick].append(part)
            if isinstance(part, Positions):
                self._position_ticks.add(tick)

    def _split(self, events: Events) -> Iterator[tuple[float, Events]]:
        if not len(events):
            return
        if isinstance(events, Acks):
            yield AT_ONCE, events
            return
        ticks = (np.floor(events.time / self._interval_s) + 1) * self._interval_s
        if (ticks[1:] < ticks[:-1]).any():
            order = np.argsort(ticks, kind="stable")
            events, ticks = events[order], ticks[order]
        starts = [0, *(np.flatnonzero(ticks[1:] != ticks[:-1]) + 1).tolist()]
        for start, end in zip(starts, [*starts[1:], len(ticks)], strict=True):
            yield float(ticks[start]), events[start:end]

    def first_position_tick(self) -> float:
        return min(self._position_ticks, default=np.inf)

    def peek(self, until: float = np.inf) -> list[Events]:
        """One table for each kind of event that the tick at `until` sees."""
        parts = [
            part for tick in sorted(t for t in self._by_tick if t <= until) for part in self._by_tick[tick]
        ]
        by_kind = {kind: [part for part in parts if isinstance(part, kind)] for kind in KINDS.values()}
        return [kind.concat(tables) for kind, tables in by_kind.items() if tables]  # type: ignore[arg-type]

    def take(self, until: float) -> list[Events]:
        due = self.peek(until)
        for tick in [tick for tick in self._by_tick if tick <= until]:
            del self._by_tick[tick]
            self._position_ticks.discard(tick)
        return due
