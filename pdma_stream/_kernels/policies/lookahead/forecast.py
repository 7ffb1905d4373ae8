"""Where users will go: each is expected to go on as the most similar past steps at its station did."""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pdma_stream._kernels.compiler import allocating_kernel, kernel
from pdma_stream._kernels.signatures import TWO_AXES, FloatMatrix, IntMatrix
from pdma_stream.arrays import NONE, Floats, Ints

TRAITS = 4
_RECALLED, _ALIKE = 150, 24  # So many of a station's newest steps are compared, and so many of them used.
_HORIZON_TICKS, _DISCOUNT = 6, 0.7
_SETTLED_TICKS = 4  # A younger step has too little future to tell of.
_PLACES = 10
# A made-up step that stays put, which is all there is to go by at first.
_STAYING_SHARE, _STAYING_TICKS = 0.3, 2.0

_StepMatrix: TypeAlias = Annotated[NDArray[np.int32], TWO_AXES]
_SingleMatrix: TypeAlias = Annotated[NDArray[np.float32], TWO_AXES]


class Forecast(NamedTuple):
    """For each user, the likeliest stations and the discounted ticks that it will spend at each."""

    station: IntMatrix
    ticks: FloatMatrix


def forecast_of(
    station: NDArray[np.int32],
    onward: NDArray[np.int32],
    traits: _SingleMatrix,
    present: Ints,
    stations: int,
    skipped_ticks: Ints,
) -> Forecast:
    """The first three describe all steps, as in `Trails`. The last steps are this tick's, at `present`.

    Each user's forecast begins after its `skipped_ticks`.
    """
    users, now = len(present), len(station) - len(present)
    settled = now - min(_SETTLED_TICKS * users, now // 2)
    alike, share = np.full((users, _ALIKE), NONE, np.int32), np.zeros((users, _ALIKE), np.float32)
    recalled, counts = np.empty((stations, _RECALLED), np.int32), np.zeros(stations, np.int64)
    _recall(station[:settled], onward, recalled, counts)
    _find_alike(np.ascontiguousarray(traits), present, recalled, counts, alike, share)
    forecast = Forecast(np.full((users, _PLACES), NONE), np.zeros((users, _PLACES)))
    _follow(station, onward, alike, share, skipped_ticks, np.zeros(stations), forecast)
    return forecast


@kernel
def _recall(
    station: NDArray[np.int32], onward: NDArray[np.int32], recalled: _StepMatrix, counts: Ints
) -> None:
    """List each station's newest steps that led somewhere."""
    for step in range(len(station) - 1, -1, -1):
        at = station[step]
        if at != NONE and onward[step] and counts[at] < _RECALLED:
            recalled[at, counts[at]] = step
            counts[at] += 1


@allocating_kernel
def _find_alike(
    traits: _SingleMatrix,
    stations: Ints,
    recalled: _StepMatrix,
    counts: Ints,
    alike: _StepMatrix,
    share: _SingleMatrix,
) -> None:
    """For each of the last steps, the most similar recalled ones and how much each is to count."""
    theirs, apart = np.empty((TRAITS, _RECALLED), np.float32), np.empty(_RECALLED, np.float32)
    best, best_apart = np.empty(_ALIKE + 1, np.int64), np.empty(_ALIKE + 1, np.float32)
    for user in range(len(stations)):
        here, own = stations[user], len(traits) - len(stations) + user
        count, kept = counts[here], 0
        for index in range(count if user == 0 or here != stations[user - 1] else 0):
            for trait in range(TRAITS):
                theirs[trait, index] = traits[recalled[here, index], trait]
        apart[:] = 0
        for trait in range(TRAITS):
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


@allocating_kernel
def _follow(
    station: NDArray[np.int32],
    onward: NDArray[np.int32],
    alike: _StepMatrix,
    share: _SingleMatrix,
    skipped_ticks: Ints,
    weight: Floats,
    forecast: Forecast,
) -> None:
    """Add up where the similar steps led. `weight` has a zero for each station."""
    places, ticks = forecast.station, forecast.ticks
    now, seen = len(station) - len(alike), np.empty(_ALIKE * _HORIZON_TICKS + 1, np.int64)
    for user in range(len(alike)):
        seen[0], count, total = station[now + user], 1, _STAYING_SHARE
        weight[seen[0]] = _STAYING_SHARE * _STAYING_TICKS
        for index in range(_ALIKE):
            step, worth = alike[user, index], float(share[user, index])
            total += worth
            for _ in range(skipped_ticks[user] if worth else 0):
                if not onward[step]:
                    break
                step += onward[step]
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
