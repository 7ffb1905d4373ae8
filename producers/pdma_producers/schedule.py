"""What the replay sends when. There is no I/O here, and no clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from pdma_stream.arrays import Floats
from pdma_stream.errors import InputError
from pdma_stream.events import Events
from pdma_stream.traces.scenario import Scenario

GRAIN_S = 0.02  # Of wall time. Events that fall due this close together share their messages.


@dataclass(frozen=True)
class Step:
    """Events to send `due_s` wall seconds after the start, and perhaps a tick that they complete.

    The `mark`, and every later step, must wait until the broker has acknowledged all events so far.
    """

    due_s: float
    events: list[Events]
    mark: int | None = None


class Schedule:
    """The steps of a scenario whose tables are sorted by time. An infinite `speed` never waits."""

    def __init__(self, scenario: Scenario, interval_s: int, speed: float) -> None:
        self._interval_s = interval_s
        self._speed = speed
        self._first_fix = float(scenario.positions.time[0])
        self._tables = scenario.events()
        self.inputs = {table.name for table in self._tables if len(table)}
        """The kinds of which it has any event."""
        self._times = [np.nan_to_num(table.time, nan=-np.inf) for table in self._tables]
        intervals = np.unique(scenario.positions.time // interval_s).astype(np.int64)
        self.ticks: list[int] = ((intervals + 1) * interval_s).tolist()
        self.event_count = sum(int(times.searchsorted(self.ticks[-1])) for times in self._times)

    def check_not_ahead(self, now: float, max_future_s: float) -> None:
        """The last mark is the latest time that we send."""
        if self.ticks[-1] > now + max_future_s:
            end = datetime.fromtimestamp(self.ticks[-1], UTC)
            raise InputError(
                f"the positions run until {end:%Y-%m-%d %H:%M:%S} UTC, and the service rejects times more "
                f"than {max_future_s:g} s ahead of the clock (input.max_future_s); check their time zone"
            )

    def __iter__(self) -> Iterator[Step]:
        previous_tick, start_s = -np.inf, 0.0
        for tick in self.ticks:
            # Intervals without a position take no time, and what they hold goes out as the next one opens.
            opens = max(tick - self._interval_s, self._first_fix)
            end_s = start_s + (tick - opens) / self._speed
            groups: dict[float, list[Events]] = {}
            for table, times in zip(self._tables, self._times, strict=True):
                rows = slice(*times.searchsorted([previous_tick, tick]))
                wait_s = np.maximum(times[rows] - opens, 0) / self._speed
                due_s = np.minimum(start_s + np.ceil(wait_s / GRAIN_S) * GRAIN_S, end_s)
                for due, events in _grouped(table[rows], due_s):
                    groups.setdefault(due, []).append(events)
            last = groups.pop(end_s, [])
            yield from (Step(due, groups[due]) for due in sorted(groups))
            yield Step(end_s, last, mark=tick)
            previous_tick, start_s = tick, end_s


def _grouped(events: Events, due_s: Floats) -> Iterator[tuple[float, Events]]:
    for due in np.unique(due_s).tolist():
        yield due, events[due_s.searchsorted(due) : due_s.searchsorted(due, "right")]
