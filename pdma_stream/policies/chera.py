"""An approximation of CHERA (Zhao, Wang, Liu and Kato, IEEE Network 33(2), 2019), from its abstract alone.

The users of one station form a cluster. Cluster by cluster, each service goes where it adds least to the
sum of everyone's delay in this tick: backhaul, computation, migration, and the slowing of its neighbours.
"""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model import delay
from pdma_stream.model.compiled import compiled
from pdma_stream.model.paths import Graph, Search, explore
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, Capacity, keep_fitting, lift, put
from pdma_stream.scheduler.moves.room_search import least_delay
from pdma_stream.scheduler.plan import Plan, Policy
from pdma_stream.scheduler.state.users import sum_by_server


class Costs(NamedTuple):
    staying_ms: Floats
    """Each user's backhaul delay to its service."""
    task_ms: Floats
    """Each user's computation delay on a server that keeps up."""
    hosted_ms: Floats
    """The sum of `task_ms` on each server."""
    migration_ms: float


class Chera(Policy):
    def decide(self, plan: Plan) -> None:
        internals, users = Internals(plan), np.flatnonzero(plan.movable)
        station, staying_ms = plan.station, internals.backhaul_ms
        task_ms = delay.computation_ms(plan.request_mips, np.ones(1), plan.settings)
        hosted_ms = sum_by_server(plan.host, task_ms, len(plan.server_mips)).astype(float)
        costs = Costs(staying_ms, task_ms, hosted_ms, float(plan.settings.delay.migration_ms))
        # The largest cluster chooses first, and within it the worst-off.
        size = np.bincount(station[users])[station[users]]
        users = users[np.lexsort((-staying_ms[users], station[users], -size))]
        capacity = internals.capacity.scratch()
        _assign_all(plan.backhaul.graph, plan.backhaul.search, capacity, costs, station, users)
        plan.move_all(users, capacity.host[users], "response_time")


@compiled
def slowdown_ms(task_ms: float, demand: float, hosted_ms: float, load: float, mips: float) -> float:
    """The computation delay that a service adds to a server's sum, beyond its own at full speed (Eq. 3)."""
    before, after = max(1.0, load / mips), max(1.0, (load + demand) / mips)
    return hosted_ms * (after - before) + task_ms * (after - 1)


@compiled
def _assign_all(
    graph: Graph, search: Search, capacity: Capacity, costs: Costs, stations: Ints, users: Ints
) -> None:
    hosted_ms, load, mips, found, ms = (
        costs.hosted_ms,
        capacity.load_mips,
        capacity.mips,
        search.found,
        search.ms,
    )
    candidates = np.empty(len(mips), np.int64)
    searched, searched_ms, reached = NONE, 0.0, 0
    for user in users:
        host, station = capacity.host[user], stations[user]
        task_ms, demand = costs.task_ms[user], capacity.demand_mips[user]
        lift(capacity, user)
        best, best_ms, least_ms = host, np.inf, 0.0
        if host != NONE:
            hosted_ms[host] -= task_ms
        if costs.staying_ms[user] < np.inf:
            best_ms = costs.staying_ms[user] - costs.migration_ms
            best_ms += slowdown_ms(task_ms, demand, hosted_ms[host], load[host], mips[host])
        else:
            # Any server that can be reached bounds the search.
            first, searched = least_delay(graph, search, capacity, user, station, np.inf, ANY_LOAD), NONE
            if first != NONE:
                best, least_ms = first, ms[first]
                best_ms = ms[best] + slowdown_ms(task_ms, demand, hosted_ms[best], load[best], mips[best])
        # Else the cluster's last search serves.
        if 0 < best_ms < np.inf and (station != searched or best_ms > searched_ms):
            searched, searched_ms, reached = station, best_ms, NONE
        if least_ms < best_ms < np.inf:  # Nothing beats the nearest with room if that one keeps up.
            if reached == NONE:
                reached = explore(graph, search, station, searched_ms, 0)
            candidates[:reached] = found[:reached]
            for server in candidates[: keep_fitting(capacity, user, candidates, reached, ANY_LOAD)]:
                if ms[server] < best_ms:
                    crowding_ms = slowdown_ms(task_ms, demand, hosted_ms[server], load[server], mips[server])
                    if ms[server] + crowding_ms < best_ms:
                        best, best_ms = server, ms[server] + crowding_ms
        put(capacity, user, best)
        if best != NONE:
            hosted_ms[best] += task_ms
