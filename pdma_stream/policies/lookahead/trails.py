"""Where users went, and from that where they will go.

A *step* is one user in one tick. A user is expected to go on as the past steps at its station did that were
most like its own, in place, heading and speed.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model.compiled import compiled
from pdma_stream.model.geography import EARTH_RADIUS_M
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.plan import Plan

_KEPT_STEPS, _LEAST_KEPT_TICKS = 100_000, 10
_RECALLED, _ALIKE = 150, 24  # Of a station's newest steps, the most alike.
_HORIZON_TICKS, _DISCOUNT = 6, 0.7
_SETTLED_TICKS = 4  # A younger step has too little future to tell of.
_PLACES = 10
_TRAITS = 4
# A made-up step that stays put, which is all there is to go by at first.
_STAYING_SHARE, _STAYING_TICKS = 0.3, 2.0


class Forecast(NamedTuple):
    """For each user, the likeliest stations and the discounted ticks that it will spend at each."""

    station: Ints
    ticks: Floats


@dataclass
class Trails:
    """Steps, oldest first."""

    station: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    onward: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    """How many steps further on the same user's next one is; 0 if it has none."""
    traits: NDArray[np.float32] = field(default_factory=lambda: np.empty((0, _TRAITS), np.float32))
    """Km east and north of the station, and km east and north since the tick before."""
    users: list[str] = field(default_factory=list)
    """Whose the last tick's steps are."""
    points: Floats = field(default_factory=lambda: np.empty((0, 3)))

    def learn(self, plan: Plan, rows: Ints) -> Forecast:
        """Add a step for each of these covered users, which come sorted by station, and look ahead."""
        internals = Internals(plan)
        names, count = plan.user_ids[rows].tolist(), len(self.station)
        index = dict(zip(self.users, range(len(self.users)), strict=True))
        before = np.array([index.get(name, NONE) for name in names], np.int64)
        known = np.flatnonzero(before != NONE)
        last = count - len(self.users) + before[known]
        self.onward[last] = count + known - last
        points = internals.user_points[rows]
        earlier = points.copy()
        earlier[known] = self.points[before[known]]
        self.users, self.points = names, points

        station = plan.station[rows]
        kept = slice(max(0, count - max(_KEPT_STEPS, _LEAST_KEPT_TICKS * len(rows))), count)
        self.station = np.concatenate([self.station[kept], station], dtype=np.int32)
        self.onward = np.concatenate([self.onward[kept], np.zeros(len(rows), np.int32)])
        traits = _traits(internals, station, points, earlier)
        self.traits = np.concatenate([self.traits[kept], traits], dtype=np.float32)

        now = len(self.station) - len(rows)
        settled = now - min(_SETTLED_TICKS * len(rows), now // 2)
        alike, share = np.full((len(rows), _ALIKE), NONE, np.int32), np.zeros((len(rows), _ALIKE), np.float32)
        recalled = np.empty((len(plan.server_ids), _RECALLED), np.int32)
        counts = np.zeros(len(recalled), np.int64)
        _recall(self.station[:settled], self.onward, recalled, counts)
        _find_alike(self.traits, station, recalled, counts, alike, share)
        forecast = Forecast(np.full((len(rows), _PLACES), NONE), np.zeros((len(rows), _PLACES)))
        _follow(self.station, self.onward, alike, share, np.zeros(len(recalled)), forecast)
        return forecast

    def renumber(self, moved_to: Ints) -> None:
        self.station = moved_to[self.station].astype(np.int32)


def _traits(internals: Internals, station: Ints, points: Floats, earlier: Floats) -> Floats:
    sites, lon = internals.server_points[station], np.radians(internals.server_lon[station])
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))], axis=-1)
    axes = np.stack([east, np.cross(sites, east)], axis=1) * EARTH_RADIUS_M / 1000
    place, stride = (np.einsum("uij,uj->ui", axes, points - origin) for origin in (sites, earlier))
    # At speed it is the heading that tells, and a jump of the GPS must not outweigh all else.
    return np.hstack([place, stride / np.sqrt(1 + (stride**2).sum(axis=1, keepdims=True))])


@compiled
def _recall(
    station: NDArray[np.int32], onward: NDArray[np.int32], recalled: NDArray[np.int32], counts: Ints
) -> None:
    """List each station's newest steps that led somewhere."""
    for step in range(len(station) - 1, -1, -1):
        at = station[step]
        if at != NONE and onward[step] and counts[at] < _RECALLED:
            recalled[at, counts[at]] = step
            counts[at] += 1


@compiled
def _find_alike(
    traits: NDArray[np.float32],
    stations: Ints,
    recalled: NDArray[np.int32],
    counts: Ints,
    alike: NDArray[np.int32],
    share: NDArray[np.float32],
) -> None:
    """For each of the last steps, the most similar recalled ones and how much each is to count."""
    theirs, apart = np.empty((_TRAITS, _RECALLED), np.float32), np.empty(_RECALLED, np.float32)
    best, best_apart = np.empty(_ALIKE + 1, np.int64), np.empty(_ALIKE + 1, np.float32)
    for user in range(len(stations)):
        here, own = stations[user], len(traits) - len(stations) + user
        count, kept = counts[here], 0
        for index in range(count if user == 0 or here != stations[user - 1] else 0):
            for trait in range(_TRAITS):
                theirs[trait, index] = traits[recalled[here, index], trait]
        apart[:] = 0
        for trait in range(_TRAITS):
            for index in range(count):
                gap = theirs[trait, index] - traits[own, trait]
                apart[index] += gap * gap
        for index in range(count):
            if kept < _ALIKE or apart[index] < best_apart[kept - 1]:
                hole = kept
                while hole and best_apart[hole - 1] > apart[index]:
                    best[hole], best_apart[hole], hole = best[hole - 1], best_apart[hole - 1], hole - 1
                best[hole], best_apart[hole], kept = index, apart[index], min(kept + 1, _ALIKE)
        for index in range(kept):
            alike[user, index] = recalled[here, best[index]]
            share[user, index] = 1 / (1 + best_apart[index] / (best_apart[0] + 0.02))


@compiled
def _follow(
    station: NDArray[np.int32],
    onward: NDArray[np.int32],
    alike: NDArray[np.int32],
    share: NDArray[np.float32],
    weight: Floats,
    forecast: Forecast,
) -> None:
    """Add up where the similar steps led. `weight` has a zero for each station."""
    places, ticks = forecast
    now, seen = len(station) - len(alike), np.empty(_ALIKE * _HORIZON_TICKS + 1, np.int64)
    for user in range(len(alike)):
        seen[0], count, total = station[now + user], 1, _STAYING_SHARE
        weight[seen[0]] = _STAYING_SHARE * _STAYING_TICKS
        for index in range(_ALIKE):
            step, worth = alike[user, index], float(share[user, index])
            total += worth
            for _ in range(_HORIZON_TICKS if worth else 0):
                step, worth = step + onward[step], worth * _DISCOUNT
                if station[step] == NONE:
                    break
                if weight[station[step]] == 0:
                    seen[count], count = station[step], count + 1
                weight[station[step]] += worth
                if not onward[step] and step < now:  # The user left. One that is still here stays put.
                    break
        for index in range(count):
            expected, hole = weight[seen[index]] / total, min(index, _PLACES - 1)
            weight[seen[index]] = 0
            if expected > ticks[user, hole]:
                while hole and ticks[user, hole - 1] < expected:
                    ticks[user, hole], places[user, hole] = ticks[user, hole - 1], places[user, hole - 1]
                    hole -= 1
                ticks[user, hole], places[user, hole] = expected, seen[index]
