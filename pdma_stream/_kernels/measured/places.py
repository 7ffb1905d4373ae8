"""How several devices' samples teach one average, so that no single device can sway it."""

import numpy as np

from pdma_stream._kernels.compiler import inlined, kernel
from pdma_stream._kernels.measured.smoothing import (
    Averages,
    Readings,
    agree,
    begin,
    blend,
    presumed_ms,
    weight_at,
)
from pdma_stream.arrays import Floats, Ints, Keys

SEVERAL = np.uint64(0)
"""Stands for the device, where several agree."""
_MOST_WEIGHT_OF_ONE = 2.0


@kernel
def teach(
    averages: Averages, rows: Ints, readings: Readings, devices: Keys, expected_ms: Floats, max_age_s: float
) -> None:
    """`expected_ms` is what confirmed samples and pings had said of each reading."""
    for at, row in enumerate(rows):
        weight = weight_at(averages, row, readings.time[at], max_age_s)
        _teach_one(averages, row, readings, at, devices[at], expected_ms[at], weight)


@inlined
def _teach_one(
    averages: Averages,
    row: int,
    readings: Readings,
    at: int,
    device: np.uint64,
    expected_ms: float,
    weight: float,
) -> None:
    ms, is_same_device = readings.ms[at], device != SEVERAL and device == averages.device[row]
    old_ms = presumed_ms(averages, row, ms, readings.shift_ms[at])
    if weight > 0 and averages.is_confirmed[row]:
        if is_same_device:
            return  # It has had its say, until another device speaks.
        blend(averages, row, readings, at, weight)
    elif weight > 0 and is_same_device:
        blend(averages, row, readings, at, min(weight, _MOST_WEIGHT_OF_ONE))
    elif weight > 0 and agree(ms, old_ms):
        blend(averages, row, readings, at, min(weight, 1.0))
        averages.is_confirmed[row] = True
    elif weight > 0 and device != SEVERAL and abs(old_ms - expected_ms) < abs(ms - expected_ms):
        return  # Of two devices that contradict each other, the less surprising one stands.
    else:
        begin(averages, row, readings, at)
        averages.is_confirmed[row] = device == SEVERAL
    averages.device[row] = device
