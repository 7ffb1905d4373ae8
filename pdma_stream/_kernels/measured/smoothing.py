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
_MOST_WEIGHT, _WEIGHT_AFTER_A_SHIFT = 10.0, 5.0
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


@inner
def _ratio(ms: float, other_ms: float) -> float:
    """How far apart two delays are. Noise grows with the delay, so this says more than their difference."""
    return (1 + max(ms, other_ms)) / (1 + min(ms, other_ms))


@inlined
def _shifted_ms(averages: Averages, row: int, shift_ms: float) -> float:
    return max(0.0, float(averages.ms[row]) + shift_ms - float(averages.shift_ms[row]))


@inlined
def presumed_ms(averages: Averages, row: int, ms: float, shift_ms: float) -> float:
    """The average with the site's shift since, unless this sample is clearly nearer to the old level."""
    old_ms, shifted_ms = float(averages.ms[row]), _shifted_ms(averages, row, shift_ms)
    return shifted_ms if _ratio(ms, shifted_ms) ** 2 < _ratio(ms, old_ms) ** 3 else old_ms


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
    shifted_ms = _shifted_ms(averages, row, readings.shift_ms[at])
    denies_shift = not agree(shifted_ms, old_ms, noise)
    if not agree(old_ms, averages.ms[row], noise):
        weight, averages.samples[row], averages.run[row] = min(weight, _WEIGHT_AFTER_A_SHIFT), 0, 0
    if not averages.run[row]:  # A lasting change must not pass for noise.
        step = _NOISE_UP if abs(ms - old_ms) > _OUTER_FIFTH * noise * old_ms else _NOISE_DOWN
        averages.noise[row] = min(max(noise * step, _LEAST_NOISE), _MOST_NOISE)
    joins_run = averages.run[row] > 0 and _ratio(ms, averages.run_ms[row]) < _ratio(ms, old_ms)
    if agree(ms, old_ms, noise) and not joins_run:
        weight, averages.run[row] = min(weight + 1, _MOST_WEIGHT), 0
        old_ms += (ms - old_ms) / weight
    # A first sample may itself have been a spike, so it gives way sooner.
    elif _extend_run(averages, row, ms, old_ms) >= _RUN_FOR_A_JUMP - (weight <= 1):
        run_ms, run, averages.run[row] = float(averages.run_ms[row]), float(averages.run[row]), 0
        if agree(run_ms, old_ms, noise):  # It was noise after all, or a small change.
            old_ms += (run_ms - old_ms) * run / (weight + run)
        else:
            old_ms, weight, averages.samples[row] = run_ms, run, run - 1
    if not averages.run[row] and denies_shift:
        # One sample has spoken against the shift. Two more that speak for it are enough.
        averages.run[row], averages.run_ms[row] = 1, shifted_ms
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
