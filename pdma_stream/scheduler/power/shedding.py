"""Empties servers that are nearly so, in order that they can be stopped."""

import numpy as np

from pdma_stream._kernels.power import empty_servers
from pdma_stream.arrays import Mask
from pdma_stream.model import draws
from pdma_stream.model.energy import shedding_probability
from pdma_stream.scheduler.moves.gate import Gate, Urgency
from pdma_stream.scheduler.moves.holds import Mover
from pdma_stream.scheduler.view import TickView

REASON = "consolidate"


def shed(view: TickView, gate: Gate, allowed: Mask) -> None:
    """Each allowed server that wins its trial moves all its services to servers in use, or none of them."""
    network, settings, capacity = view.network, view.settings, gate.capacity
    utilization = network.utilization(capacity.load_mips)
    trials = draws.uniform(network.keys, draws.salt(settings.seed, REASON, view.time))
    wins = allowed & (trials < shedding_probability(utilization, settings.power))
    rows = np.flatnonzero(gate.movable[Mover.SCHEDULER] & view.judged & wins[capacity.host])
    # The emptiest server first, and on each the largest service.
    rows = rows[
        np.lexsort((-capacity.demand_mips[rows], capacity.host[rows], utilization[capacity.host[rows]]))
    ]
    in_use = capacity.copy()._replace(
        accepting=capacity.accepting & (capacity.services > 0), frees_source=False
    )
    trial = view.costs.arrays._replace(capacity=in_use)
    targets = empty_servers(trial, rows, float(settings.pdma.fit_threshold))
    gate.propose(Mover.SCHEDULER, rows, targets, REASON, Urgency.OPTIONAL)
