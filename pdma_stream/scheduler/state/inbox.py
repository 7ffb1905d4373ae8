"""Events that wait for the tick that will see them."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pdma_stream.events import KINDS, Acks, Events, Positions, UserEvents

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

    def has_events(self, until: float) -> bool:
        return any(tick <= until for tick in self._by_tick)

    def bring_forward(self, tick: int, now: float) -> None:
        """Nobody reports from the future: all that a device with a fast clock has sent is due at `tick`."""
        for events in self._take([later for later in self._by_tick if later > tick]):
            if isinstance(events, UserEvents) and events.stamped_by_devices and (events.time > now).any():
                fast = set(events.user[events.time > now].tolist())
                in_order = events[np.argsort(events.time, kind="stable")]
                is_fast = np.array([user in fast for user in in_order.user.tolist()])
                self.add(in_order.with_time(np.where(is_fast, np.nextafter(tick, 0), in_order.time)))
            else:
                self.add(events)

    def peek(self, until: float = np.inf) -> list[Events]:
        """One table for each kind of event that the tick at `until` sees."""
        return self._tables([tick for tick in self._by_tick if tick <= until])

    def take(self, until: float) -> list[Events]:
        return self._take([tick for tick in self._by_tick if tick <= until])

    def _tables(self, ticks: list[float]) -> list[Events]:
        parts = [part for tick in sorted(ticks) for part in self._by_tick[tick]]
        by_kind = {kind: [part for part in parts if isinstance(part, kind)] for kind in KINDS.values()}
        return [kind.concat(tables) for kind, tables in by_kind.items() if tables]

    def _take(self, ticks: list[float]) -> list[Events]:
        tables = self._tables(ticks)
        for tick in ticks:
            del self._by_tick[tick]
            self._position_ticks.discard(tick)
        return tables
