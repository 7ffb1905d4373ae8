"""The pings between sites, smoothed. Each measures its own pair, and is never chained to another."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pdma_stream._kernels.measured.estimates import Pings, fill_pings
from pdma_stream._kernels.measured.smoothing import Averages, Readings, smooth
from pdma_stream._kernels.shared import MS_PER_KM
from pdma_stream.arrays import NONE, Floats, Ints, Keys, Mask
from pdma_stream.model import draws
from pdma_stream.model.backhaul import Backhaul
from pdma_stream.model.geography import metres_between
from pdma_stream.model.indices import as_indices, selected
from pdma_stream.model.measured import averages
from pdma_stream.model.measured.groups import Groups
from pdma_stream.model.measured.shifts import Shifts

_FIRST_GUESS_MS, _LEAST_GUESS_MS = 10.0, 1.0
_LEAST_RISE_MS, _LEAST_RISE_SHARE = 10.0, 0.2
_STEP, _STEP_AFTER_A_RISE = 0.5, 0.002


def pair_keys(a: Keys, b: Keys) -> Keys:
    """From the sites' keys. It is the same in both directions, and however the sites are numbered."""
    return draws.mix(a + b)


class NewestPings(NamedTuple):
    """For each pair that has had a ping. A time of minus infinity never ages, and an `ms` of NaN is down."""

    a: Ints
    b: Ints
    ms: Floats
    time: Floats

    def keys(self, site_keys: Keys) -> Keys:
        return pair_keys(site_keys[self.a], site_keys[self.b])

    def are_stale(self, time: float, max_age_s: float) -> Mask:
        return np.asarray(np.isfinite(self.time) & (time - self.time > max_age_s) & ~np.isnan(self.ms))


@dataclass(frozen=True)
class Mesh:
    pairs: Averages
    shifts: Shifts
    usual_ms: Floats
    """For each pair, its average without a sudden rise. A rise that lasts for hours becomes usual."""
    slowed_ms: Floats
    """For each site, by how much nearly all its pairs are over their usual."""

    @classmethod
    def none(cls, sites: int) -> Self:
        return cls(averages.restored(), Shifts.none(sites), np.empty(0), np.zeros(sites))

    def after(self, newest: NewestPings, site_keys: Keys, time: int, max_age_s: float) -> Self:
        """With the pings that are new since the last tick. A pair that goes down is forgotten."""
        keys = newest.keys(site_keys)
        used = np.flatnonzero(np.isfinite(newest.time + newest.ms) & ~newest.are_stale(time, max_age_s))
        used = used[np.argsort(keys[used])]
        a, b, ms, times = newest.a[used], newest.b[used], newest.ms[used], newest.time[used]
        pairs = averages.selected(*averages.with_keys(self.pairs, keys[used]))
        is_new = (pairs.weight == 0) | (times > pairs.time)

        known = np.flatnonzero(is_new & (pairs.weight > 0))
        surprises_ms = (ms - averages.shifted_ms(pairs, self.shifts.ms[a] + self.shifts.ms[b]))[known]
        shifts = self.shifts.after(np.append(a[known], b[known]), np.tile(surprises_ms, 2))
        rows = np.flatnonzero(is_new)
        shift_ms = shifts.ms[a[rows]] + shifts.ms[b[rows]]
        smooth(pairs, rows, Readings(ms[rows], times[rows], np.ones_like(rows), shift_ms), max_age_s)

        now_ms = averages.shifted_ms(pairs, shifts.ms[a] + shifts.ms[b])
        usual_ms = np.fmin(np.append(self.usual_ms, np.nan)[self.rows_of(pairs.key)], now_ms)
        has_risen = now_ms - usual_ms > np.maximum(_LEAST_RISE_MS, _LEAST_RISE_SHARE * usual_ms)
        usual_ms += (now_ms - usual_ms) * np.where(has_risen, _STEP_AFTER_A_RISE, _STEP)
        sites = Groups(np.append(a, b), rises_ms := np.tile(now_ms - usual_ms, 2))
        least_ms, slowed_ms = rises_ms[sites.lower_quartile], np.zeros(len(site_keys))
        slowed_ms[sites.keys] = least_ms * (least_ms > _LEAST_RISE_MS)
        return type(self)(pairs, shifts, usual_ms, slowed_ms)

    def rows_of(self, keys: Keys) -> Ints:
        """NONE for a pair that has no average."""
        return averages.find(self.pairs.key, keys)

    def smoothed(self, newest: NewestPings, site_keys: Keys) -> tuple[Floats, Floats]:
        """Each pair's delay and its variance. A pair without an average has its newest ping."""
        ms, variance = newest.ms.copy(), np.zeros(len(newest.ms))
        rows = self.rows_of(newest.keys(site_keys))
        known = np.flatnonzero((rows != NONE) & ~np.isnan(ms))
        pairs = averages.selected(self.pairs, rows[known])
        shift_ms = self.shifts.ms[newest.a[known]] + self.shifts.ms[newest.b[known]]
        ms[known], variance[known] = averages.shifted_ms(pairs, shift_ms), averages.variances(pairs)
        return ms, variance


class MeasuredBackhaul(Backhaul):
    """`a`, `b` and `ms` list the measured pairs. Any other that is not down is guessed from distance."""

    def __init__(
        self, points: Floats, a: Ints, b: Ints, ms: Floats, variance: Floats, cloud_ms: Floats | None = None
    ) -> None:
        """An `ms` of NaN is a pair that is down. `cloud_ms` is as in `Pings`."""
        count, is_up = len(points), ~np.isnan(ms)
        super().__init__(count, a[:0], b[:0], ms[:0])
        self.graph = self.graph._replace(component=np.zeros(count, np.int64), direct=True)
        self.a, self.b, self.ms = a[is_up], b[is_up], ms[is_up]
        self.with_pairs_down = np.union1d(a[~is_up], b[~is_up])

        beyond_ms = self.ms - MS_PER_KM * metres_between(points[self.a], points[self.b]) / 1000
        cloud_ms = np.full(count, -1.0) if cloud_ms is None else cloud_ms
        beyond_ms = beyond_ms[(cloud_ms[self.a] < 0) & (cloud_ms[self.b] < 0)]
        guess_ms = max(float(np.median(beyond_ms)), _LEAST_GUESS_MS) if len(beyond_ms) else _FIRST_GUESS_MS
        here, there = np.append(a, b), np.append(b, a)
        order = np.argsort(here * count + there)
        self.pings = Pings(
            first=np.searchsorted(here[order], np.arange(count + 1)),
            site=there[order],
            ms=np.tile(np.where(is_up, ms, np.inf), 2)[order],
            variance=np.tile(variance, 2)[order],
            own_ms=np.zeros(count),
            points=points,
            least_guess_ms=guess_ms,
            cloud_ms=cloud_ms,
        )

    def pings_for_clients(self, slowed_ms: Floats) -> Pings:
        """A site that has slowed down is slow for the clients around it. Their way to other sites is not."""
        of_pairs_ms = np.repeat(slowed_ms, np.diff(self.pings.first))
        return self.pings._replace(ms=np.maximum(self.pings.ms - of_pairs_ms, 0), own_ms=slowed_ms)

    def _delays(self, sources: Ints, targets: Ints) -> Floats:
        ms = np.empty(len(sources))
        fill_pings(self.pings, sources, targets, ms)
        return ms

    def joins(self, sources: Ints, targets: Ints) -> Mask:
        return np.isfinite(self._delays(np.array(sources), np.array(targets)))

    def around(self, source: int, limit_ms: float = np.inf) -> tuple[Ints, Floats]:
        count = len(self.pings.points)
        ms = self.between(selected(as_indices(source, "station"), count, "station"), np.arange(count))
        stations = np.flatnonzero(np.isfinite(ms) & (ms <= limit_ms))
        stations = stations[np.argsort(ms[stations], kind="stable")]
        return stations, ms[stations]
