"""Empties servers that are nearly so, in order that they can be stopped."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model import draws
from pdma_stream.model.compiled import compiled
from pdma_stream.model.energy import shedding_probability
from pdma_stream.model.paths import Graph, Search
from pdma_stream.scheduler.moves.capacity import Capacity, lift, put
from pdma_stream.scheduler.moves.gate import Gate, Urgency
from pdma_stream.scheduler.moves.holds import Mover
from pdma_stream.scheduler.moves.room_search import least_delay
from pdma_stream.scheduler.state.view import TickView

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
    firsts = np.flatnonzero(np.diff(capacity.host[rows], prepend=NONE, append=NONE))
    trial = capacity.scratch()._replace(
        accepting=capacity.accepting & (capacity.services > 0), frees_source=False
    )
    _empty_all(
        view.backhaul.graph,
        view.backhaul.search,
        trial,
        rows,
        firsts,
        view.users.station,
        view.max_delay_ms - view.radio_ms,
        float(settings.pdma.fit_threshold),
    )
    gate.propose(Mover.SCHEDULER, rows, trial.host[rows], REASON, Urgency.OPTIONAL)


@compiled
def _empty_all(
    graph: Graph,
    search: Search,
    capacity: Capacity,
    rows: Ints,
    firsts: Ints,
    station: Ints,
    reach_ms: Floats,
    fit_threshold: float,
) -> None:
    for index in range(len(firsts) - 1):
        users = rows[firsts[index] : firsts[index + 1]]
        server, moved = capacity.host[users[0]], 0
        if capacity.services[server] != len(users):
            continue  # It holds or awaits a service that cannot move now.
        capacity.accepting[server] = False
        for user in users:
            target = least_delay(graph, search, capacity, user, station[user], reach_ms[user], fit_threshold)
            if target == NONE:
                break
            lift(capacity, user)
            put(capacity, user, target)
            moved += 1
        if moved < len(users):
            capacity.accepting[server] = True
            for user in users[:moved]:
                lift(capacity, user)
                capacity.free_gb[capacity.host[user]] += capacity.memory_gb[user]
                capacity.host[user] = server
                put(capacity, user, server)
