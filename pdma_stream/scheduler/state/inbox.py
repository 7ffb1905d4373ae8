"""Events that wait for the tick that will see them."""

import heapq
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pdma_stream.events import KINDS, Controls, Events, Positions, UserEvents


class Inbox:
    """A simulation holds its whole trace here, so a tick must not look at the later ticks' events."""

    def __init__(self, interval_s: int) -> None:
        self._interval_s = interval_s
        self._by_tick: dict[float, list[Events]] = {}
        self._ticks: list[float] = []
        self._position_ticks: list[float] = []
        """This list and the one before it are heaps."""
        self._has_positions: set[float] = set()
        self._has_controls: set[float] = set()
        self._counts = Counter[float]()
        self.count = 0

    def add(self, events: Events, earliest: float = -np.inf) -> None:
        """An event that is too late for its own tick, or has no time, waits for the `earliest` one."""
        for tick, part in self._split(events, earliest):
            if tick not in self._by_tick:
                heapq.heappush(self._ticks, tick)
            if isinstance(part, Positions) and tick not in self._has_positions:
                heapq.heappush(self._position_ticks, tick)
                self._has_positions.add(tick)
            if isinstance(part, Controls):
                self._has_controls.add(tick)
            self._by_tick.setdefault(tick, []).append(part)
            self._counts[tick] += len(part)
        self.count += len(events)

    def _split(self, events: Events, earliest: float) -> Iterator[tuple[float, Events]]:
        if not len(events):
            return
        ticks = np.fmax((np.floor(events.time / self._interval_s) + 1) * self._interval_s, earliest)
        if (ticks[1:] < ticks[:-1]).any():
            order = np.argsort(ticks, kind="stable")
            events, ticks = events[order], ticks[order]
        starts = [0, *(np.flatnonzero(ticks[1:] != ticks[:-1]) + 1).tolist()]
        for start, end in zip(starts, [*starts[1:], len(ticks)], strict=True):
            yield float(ticks[start]), events[start:end]

    def first_tick(self) -> float:
        return self._ticks[0] if self._ticks else np.inf

    def first_position_tick(self) -> float:
        return self._position_ticks[0] if self._position_ticks else np.inf

    def first_control_tick(self) -> float:
        return min(self._has_controls, default=np.inf)

    def has_events(self, until: float) -> bool:
        return bool(self._ticks) and self._ticks[0] <= until

    def count_at(self, tick: float) -> int:
        return self._counts[tick]

    def bring_forward(self, tick: int, now: float) -> None:
        """Nobody reports from the future: all that a device with a fast clock has sent is due at `tick`."""
        later = sorted(each for each in self._ticks if each > tick)
        # A sorted list is a heap.
        self._ticks = sorted(each for each in self._ticks if each <= tick)
        self._position_ticks = sorted(each for each in self._position_ticks if each <= tick)
        for events in self._remove(later):
            if isinstance(events, UserEvents) and events.stamped_by_devices and (events.time > now).any():
                fast = set(events.user[events.time > now].tolist())
                in_order = events[np.argsort(events.time, kind="stable")]
                is_fast = np.array([user in fast for user in in_order.user.tolist()])
                self.add(in_order.with_time(np.where(is_fast, np.nextafter(tick, 0), in_order.time)))
            else:
                self.add(events)

    def parts(self) -> Iterator[Events]:
        """All events, in many tables and in no order."""
        for parts in self._by_tick.values():
            yield from parts

    def peek(self) -> list[Events]:
        """All events, with one table for each kind."""
        return self._tables(sorted(self._ticks))

    def take(self, until: float) -> list[Events]:
        """One table for each kind of event that the tick at `until` sees."""
        _pop_up_to(self._position_ticks, until)
        return self._remove(_pop_up_to(self._ticks, until))

    def _tables(self, ticks: list[float]) -> list[Events]:
        parts = [part for tick in ticks for part in self._by_tick[tick]]
        by_kind = {kind: [part for part in parts if isinstance(part, kind)] for kind in KINDS.values()}
        return [kind.concat(tables) for kind, tables in by_kind.items() if tables]

    def _remove(self, ticks: list[float]) -> list[Events]:
        """The caller has taken these ticks off the heaps."""
        tables = self._tables(ticks)
        for tick in ticks:
            del self._by_tick[tick]
            self._has_positions.discard(tick)
            self._has_controls.discard(tick)
            self.count -= self._counts.pop(tick)
        return tables


def _pop_up_to(heap: list[float], until: float) -> list[float]:
    popped = []
    while heap and heap[0] <= until:
        popped.append(heapq.heappop(heap))
    return popped
