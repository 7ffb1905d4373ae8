"""The event clock: when a replay's tick may close. There is no I/O here, and the wall clock is an argument.

The *watermark* is how far the positions have come, by their marks or by their times less the allowance.
A tick closes once the watermark has passed it and so has every partition. A partition has passed a tick if

- its marks or its events' times say so; or
- it has been read to where it ended *after* the watermark passed the tick, and has been silent about that
  tick for `clock.idle_s`. So an unused partition holds up nothing, and a backlog is never taken for silence.

The other inputs only need to have been read to that end.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from pdma_stream.events import Events, Positions
from pdma_stream.service.ingress.watermark import DeviceWatermark, Reports
from pdma_stream.service.log.records import Progress
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.wire.topics import CLOCK_INPUTS, REPORT_INPUTS


def source_name(kind: str, partition: int) -> str:
    return f"{kind}/{partition}"


def kind_of(source: str) -> str:
    return source.partition("/")[0]


@dataclass
class _Source:
    kind: str
    offset: int
    passed: float
    by_devices: DeviceWatermark
    read_up_to: float = -math.inf
    """The latest watermark whose backlog has been read."""
    goal: tuple[int, float] | None = None
    """Where the partition ended, and the watermark before that was asked."""
    last_arrival: dict[float, float] = field(default_factory=dict)
    waiting: Counter[float] = field(default_factory=Counter)
    """Like `last_arrival`, by open tick."""

    @property
    def spoken_for(self) -> float:
        """A mark on placements or needs speaks for one sender's list, and others may still write."""
        return self.passed if self.kind in CLOCK_INPUTS else -math.inf


class EventClock:
    def __init__(
        self,
        sources: Mapping[str, Progress],
        settings: ServiceSettings,
        closed: float = -math.inf,
        watermark: float = -math.inf,
        has_crowd: bool = False,
    ) -> None:
        self._interval_s, self._settings = settings.time.interval_s, settings.clock
        self.closed, self.watermark = closed, watermark

        def new_watermark() -> DeviceWatermark:
            return DeviceWatermark(self._interval_s, settings.clock.idle_s, has_crowd)

        self._positions = new_watermark()
        self._sources = {
            name: _Source(kind_of(name), progress.offset, progress.passed, new_watermark())
            for name, progress in sources.items()
        }

    def hear(self, name: str, events: Events, mark: float, offset: int, now: float) -> None:
        """The partition has been read up to `offset`."""
        source = self._sources[name]
        source.offset = offset
        if source.kind in REPORT_INPUTS:
            source.passed = max(source.passed, mark)
        if source.kind not in CLOCK_INPUTS:
            return
        devices = reduce(np.add, (getattr(events, column) for column in events.subject))
        reports = Reports.of(devices, events.time)
        source.by_devices.hear(reports, now)
        source.passed = max(source.passed, mark)
        if isinstance(events, Positions):
            self._positions.hear(reports, now)
            self.watermark = max(self.watermark, mark)
        # A mark too shows that its producer is alive, and may have more for the next tick.
        times = np.append(events.time, mark)
        ticks, counts = np.unique(times[np.isfinite(times)] // self._interval_s + 1, return_counts=True)
        for tick, count in zip((ticks * self._interval_s).tolist(), counts.tolist(), strict=True):
            if tick > self.closed:
                source.last_arrival[tick] = now
                source.waiting[tick] += count

    def rewind(self, name: str) -> None:
        self._sources[name].offset, self._sources[name].goal = 0, None

    def reported(self, now: float) -> float:
        """The time that the devices' positions have reached."""
        return self._positions.reached(now)

    def update(self, now: float) -> None:
        allowance_s, latest = self._settings.allowance_s, math.inf if self._settings.feed == "replay" else now
        self.watermark = max(self.watermark, min(latest, self.reported(now)) - allowance_s)
        for source in self._sources.values():
            source.passed = max(source.passed, min(latest, source.by_devices.reached(now)) - allowance_s)

    def passed(self, name: str) -> float:
        return self._sources[name].passed

    def needing_ends(self) -> list[str]:
        """The partitions whose end offsets `found_ends` should now be given."""
        due = self._floor(self.watermark)
        return [
            name
            for name, source in self._sources.items()
            if source.goal is None and max(source.spoken_for, source.read_up_to, self.closed) < due
        ]

    def found_ends(self, ends: Mapping[str, int]) -> None:
        """Note the partitions' end offsets, which must have been fetched since the watermark last moved."""
        for name, end in ends.items():
            self._sources[name].goal = (end, self.watermark)

    def close(self, now: float) -> int | None:
        """The latest tick that closes now, if any does."""
        time = self._floor(
            min([self.watermark, *(self._bound(source, now) for source in self._sources.values())])
        )
        if time <= self.closed:
            return None
        self.note_closed(time)
        return int(time)

    def note_closed(self, time: float) -> None:
        self.closed = time
        for source in self._sources.values():
            for tick in [tick for tick in source.waiting if tick <= time]:
                del source.waiting[tick], source.last_arrival[tick]

    def too_far_ahead(self) -> set[str]:
        """The partitions to pause. None of them is needed for the next tick to close."""
        closed = self._floor(self.closed)
        return {
            name
            for name, source in self._sources.items()
            if source.waiting.total() > self._settings.read_ahead_events
            and self._floor(source.passed) > closed
            and (source.kind != Positions.name or self._floor(self.watermark) > closed)
        }

    def _bound(self, source: _Source, now: float) -> float:
        if source.goal and source.offset >= source.goal[0]:
            source.read_up_to, source.goal = source.goal[1], None
        busy = [tick for tick, at in source.last_arrival.items() if now - at < self._settings.idle_s]
        return max(source.spoken_for, min(source.read_up_to, min(busy, default=math.inf) - self._interval_s))

    def _floor(self, time: float) -> float:
        return time // self._interval_s * self._interval_s if math.isfinite(time) else time
