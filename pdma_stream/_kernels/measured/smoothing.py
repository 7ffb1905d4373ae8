"""Running averages that ignore a spike, and jump to a new level once a few samples in a row agree on it."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pdma_stream._kernels.compiler import inlined, inner, kernel
from pdma_stream.arrays import Floats, Ints, Keys, Mask

Singles: TypeAlias = NDArray[np.float32]

_FIRST_NOISE, _LEAST_NOISE, _MOST_NOISE = 0.2, 0.04, 0.5
_OUTLIER_DEVIATIONS, _LEAST_OUTLIER_MS = 2.5, 3.0
_RUN_FOR_A_JUMP = 3
_MOST_WEIGHT = 10.0
# A fifth of normal samples lie beyond so many deviations. These two steps balance at that share.
_OUTER_FIFTH, _NOISE_UP, _NOISE_DOWN = 1.28, 1.04**4, 1 / 1.04


class Averages(NamedTuple):
    """A row for each key, in the keys' order. A blank row has no weight."""

    key: Keys
    ms: Singles
    weight: Singles
    """How many ticks' samples the average stands for, as of `time`."""
    noise: Singles
    """The standard deviation of a sample, as a share of `ms`."""
    time: Floats
    """When the newest sample was taken."""
    samples: NDArray[np.int32]
    """How many samples there have been since the average began, or last jumped."""
    shift_ms: Singles
    """The site's shift at the newest sample. A later change of the shift is presumed to apply here too."""
    run: NDArray[np.int8]
    run_ms: Singles
    """How many outliers in a row have agreed with each other, and their mean."""
    device: Keys
    """The key of the user who taught it last, or 0 if several did."""
    is_confirmed: Mask
    """Whether two devices have agreed on it. This and `device` are used only for places."""


class Readings(NamedTuple):
    """What one tick's samples say of some averages."""

    ms: Floats
    time: Floats
    samples: Ints
    shift_ms: Floats


@inner
def agree(ms: float, expected_ms: float, noise: float = _FIRST_NOISE) -> bool:
    return abs(ms - expected_ms) <= max(_LEAST_OUTLIER_MS, _OUTLIER_DEVIATIONS * noise * expected_ms)


@inlined
def weight_at(averages: Averages, row: int, time: float, max_age_s: float) -> float:
    age_s = max(0.0, time - averages.time[row])
    return float(averages.weight[row] * max(0.0, 1 - age_s / max_age_s))


@inlined
def presumed_ms(averages: Averages, row: int, ms: float, shift_ms: float) -> float:
    """The average with the site's shift since, unless this sample shows that the shift does not apply."""
    old_ms = float(averages.ms[row])
    shifted_ms = max(0.0, old_ms + shift_ms - float(averages.shift_ms[row]))
    # Noise grows with the delay, so ratios are compared. The shift gets the benefit of the doubt.
    to_shifted, to_old = (1 + ms) / (1 + shifted_ms), (1 + ms) / (1 + old_ms)
    is_shifted = max(to_shifted, 1 / to_shifted) ** 2 < max(to_old, 1 / to_old) ** 3
    return shifted_ms if is_shifted else old_ms


@inlined
def begin(averages: Averages, row: int, readings: Readings, at: int) -> None:
    averages.ms[row], averages.weight[row], averages.noise[row] = readings.ms[at], 1, _FIRST_NOISE
    averages.time[row], averages.samples[row] = readings.time[at], readings.samples[at]
    averages.shift_ms[row], averages.run[row] = readings.shift_ms[at], 0


@inlined
def blend(averages: Averages, row: int, readings: Readings, at: int, weight: float) -> None:
    """`weight` is what is left of the average's own."""
    ms, noise = readings.ms[at], float(averages.noise[row])
    old_ms = presumed_ms(averages, row, ms, readings.shift_ms[at])
    if not agree(old_ms, averages.ms[row], noise):
        weight, averages.samples[row] = min(weight, _RUN_FOR_A_JUMP), 0  # A shift is known only roughly.
    if not averages.run[row]:  # A lasting change must not pass for noise.
        step = _NOISE_UP if abs(ms - old_ms) > _OUTER_FIFTH * noise * old_ms else _NOISE_DOWN
        averages.noise[row] = min(max(noise * step, _LEAST_NOISE), _MOST_NOISE)
    if agree(ms, old_ms, noise):
        weight, averages.run[row] = min(weight + 1, _MOST_WEIGHT), 0
        old_ms += (ms - old_ms) / weight
    # A first sample may itself have been a spike, so it gives way sooner.
    elif _extend_run(averages, row, ms, old_ms) >= _RUN_FOR_A_JUMP - (weight <= 1):
        old_ms, weight = averages.run_ms[row], averages.run[row]
        averages.samples[row], averages.run[row] = averages.run[row] - 1, 0
    averages.ms[row], averages.weight[row], averages.shift_ms[row] = old_ms, weight, readings.shift_ms[at]
    averages.time[row] = max(averages.time[row], readings.time[at])
    averages.samples[row] = min(averages.samples[row] + readings.samples[at], 10**9)


@inlined
def _extend_run(averages: Averages, row: int, ms: float, old_ms: float) -> int:
    """Note an outlier, and return the run's length. A spike within a run neither counts nor ends it."""
    run_ms = float(averages.run_ms[row])
    is_same_side = averages.run[row] > 0 and (ms > old_ms) == (run_ms > old_ms)
    if is_same_side and agree(min(ms, run_ms), max(ms, run_ms), min(averages.noise[row], _FIRST_NOISE)):
        averages.run[row] += 1
        averages.run_ms[row] += (ms - run_ms) / averages.run[row]
    elif not (is_same_side and ms > run_ms and averages.run[row] > 1):
        averages.run[row], averages.run_ms[row] = 1, ms
    return int(averages.run[row])


@kernel
def smooth(averages: Averages, rows: Ints, readings: Readings, max_age_s: float) -> None:
    for at, row in enumerate(rows):
        weight = weight_at(averages, row, readings.time[at], max_age_s)
        if weight > 0:
            blend(averages, row, readings, at, weight)
        else:
            begin(averages, row, readings, at)
