"""CPU traces of a day each, as PlanetLab's are, and bundles of them."""

import numpy as np

from pdma_stream.arrays import MAX_CPU, Floats
from pdma_stream.events import Utilization
from pdma_stream.model import draws
from pdma_stream.traces.formats.planetlab import SLOT_S, SLOTS_A_DAY


def daily_traces(reports: Utilization) -> Floats:
    """A row for each user: its mean in each slot of the day. A slot without reports keeps the one before."""
    users, user = np.unique(reports.user.astype(str), return_inverse=True)
    cell = user * SLOTS_A_DAY + (reports.time // SLOT_S).astype(np.int64) % SLOTS_A_DAY
    sums, counts = (
        np.bincount(cell, weights, len(users) * SLOTS_A_DAY).reshape(-1, SLOTS_A_DAY)
        for weights in (reports.cpu, None)
    )
    newest = np.maximum.accumulate(np.where(counts > 0, np.arange(SLOTS_A_DAY), -1), axis=1)
    newest = np.where(newest < 0, newest[:, -1:], newest)
    return np.take_along_axis(sums / np.maximum(counts, 1), newest, axis=1)


def bundled(traces: Floats, size: int, seed: int) -> Floats:
    """As many traces, each the sum of `size` of them. Every trace is used equally often."""
    keys = draws.keys_of(map(str, range(len(traces))))
    total = np.zeros_like(traces)
    for turn in range(size):
        total += traces[np.argsort(draws.uniform(keys, draws.salt(seed, "cpu bundle", turn)))]
    return np.minimum(total, MAX_CPU)
