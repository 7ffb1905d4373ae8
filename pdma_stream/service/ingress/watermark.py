"""The time that a stream of reports has reached, judged so that no one device can set it."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import Floats, Texts

_REMEMBERED = 256
_LONE_INTERVALS = 2


class Reports(NamedTuple):
    """As much of a batch as a watermark needs."""

    first_time: float
    last_times: dict[str, float]
    """Of the devices that were the last to turn up in it."""

    @classmethod
    def of(cls, devices: Texts, times: Floats) -> "Reports":
        if not (timed := ~np.isnan(times)).all():
            devices, times = devices[timed], times[timed]
        rows = dict(zip(devices.tolist(), range(len(times)), strict=True))
        names = reversed(list(islice(reversed(rows), _REMEMBERED)))
        return cls(times.item(0) if rows else math.nan, {name: times.item(rows[name]) for name in names})


class DeviceWatermark:
    """A time counts once two devices have reported it, or a tenth of them when many are reporting.

    A device on its own counts once it has gone on for two intervals with no word from any other. If there
    has never been another, it is enough that its reports cross a tick.
    """

    def __init__(self, interval_s: int, idle_s: float, others_exist: bool) -> None:
        self._interval_s, self._idle_s, self._others_exist = interval_s, idle_s, others_exist
        self._latest: dict[str, tuple[float, float]] = {}
        """For the devices heard last: the time of the last report, and when it arrived."""
        self._lone: str | None = None
        self._lone_from = self._lone_arrival = math.inf

    def hear(self, reports: Reports, now: float) -> None:
        if len(reports.last_times) > 1:
            self._lone = None
        elif reports.last_times and self._lone not in reports.last_times:
            [self._lone], self._lone_from, self._lone_arrival = reports.last_times, reports.first_time, now
        for name, time in reports.last_times.items():
            self._latest.pop(name, None)
            self._latest[name] = (time, now)
        for name in list(self._latest)[:-_REMEMBERED]:
            del self._latest[name]
        self._others_exist |= len(self._latest) > 1

    def reached(self, now: float) -> float:
        """`now` is the wall clock, in Unix seconds."""
        times = sorted((time for time, _ in self._latest.values()), reverse=True)
        fresh = sorted(time for time, arrival in self._latest.values() if now - arrival < self._idle_s)
        needed = max(2, len(fresh) // 10)
        agreed = times[needed - 1] if len(times) >= needed else -math.inf
        # Only most of the devices together can outrun our own clock.
        most = fresh[(len(fresh) - 1) // 2] if len(fresh) > 1 else -math.inf
        return max(most, min(now, max(agreed, self._alone(now))))

    def _alone(self, now: float) -> float:
        if self._lone is None or now - self._lone_arrival < self._idle_s:
            return -math.inf
        time, interval_s = self._latest[self._lone][0], self._interval_s
        if self._others_exist:
            return time if time - self._lone_from >= _LONE_INTERVALS * interval_s else -math.inf
        return time if time // interval_s > self._lone_from // interval_s else -math.inf
