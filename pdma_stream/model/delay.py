"""Equations 1 to 3."""

import numpy as np

from pdma_stream.arrays import Floats
from pdma_stream.settings import Settings

_SLOWEST_TASK_S, _SLOWEST_IN_USUAL_TASKS = 10, 100


def radio_rate(metres: Floats, settings: Settings) -> Floats:
    """Eq. 1, in bits a second."""
    radio = settings.radio
    km = np.maximum(metres, radio.min_distance_m) / 1000
    loss = 10 ** ((radio.loss_at_1km_db + radio.loss_per_decade_db * np.log10(km)) / 10)
    return np.asarray(radio.bandwidth_hz * np.log1p(radio.power_w / (loss * radio.noise_w)) / np.log(2))


def radio_ms(metres: Floats, settings: Settings) -> Floats:
    """The radio's part of Eq. 2."""
    return 1000 * settings.delay.task_bits / radio_rate(metres, settings)


def computation_ms(request_mips: Floats, utilization: Floats, settings: Settings) -> Floats:
    """Eq. 3. A server loaded past its capacity slows all its services alike.

    An absurdly small request counts as a larger one, so that it cannot take over the network's mean.
    """
    task = settings.delay.task_million_instructions
    least_mips = min(task / _SLOWEST_TASK_S, min(settings.services.mips) / _SLOWEST_IN_USUAL_TASKS)
    return np.asarray(1000 * task / np.maximum(request_mips, least_mips) * np.maximum(1, utilization))
