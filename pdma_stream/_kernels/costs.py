"""The cost model as compiled loops ask it: a service's delay on a server, and what a move there costs.

Rules get servers and their delays from here and from `room.py`. `scheduler/costs.py` fills the arrays.
"""

import math
from typing import NamedTuple, Self

from pdma_stream._kernels.capacity import Capacity, fits
from pdma_stream._kernels.compiler import inlined
from pdma_stream._kernels.measured.estimates import Estimates, estimated_within
from pdma_stream._kernels.search.cached import by_rising_delay, within
from pdma_stream._kernels.search.graph import Graph
from pdma_stream._kernels.search.workspace import Found, Search
from pdma_stream._kernels.shared import EARTH_RADIUS_M
from pdma_stream._kernels.signatures import FloatMatrix
from pdma_stream.arrays import NONE, Floats, Ints


class CostArrays(NamedTuple):
    graph: Graph
    whole_graph: Graph
    """For the searches whose order breaks ties."""
    search: Search
    estimates: Estimates
    """If these are used, they give each user's delays, and the graph has no links."""
    capacity: Capacity
    station: Ints
    radio_ms: Floats
    staying_ms: Floats
    """The backhaul delay from each user's station to its service, when the tick opened."""
    max_delay_ms: Floats
    migration_ms: Floats
    moved_gb: Floats
    user_points: FloatMatrix
    server_points: FloatMatrix
    """Users' and servers' points are on the unit sphere."""

    def trial(self) -> Self:
        """A copy on which moves can be tried out."""
        return self._replace(capacity=self.capacity.copy())


@inlined
def reach_ms(costs: CostArrays, user: int) -> float:
    """The backhaul delay below which the service is on time."""
    return float(costs.max_delay_ms[user] - costs.radio_ms[user])


@inlined
def is_late(costs: CostArrays, user: int, backhaul_ms: float) -> bool:
    return bool(costs.radio_ms[user] + backhaul_ms >= costs.max_delay_ms[user])


@inlined
def servers_within(costs: CostArrays, user: int, limit_ms: float) -> Found:
    """The stations up to a backhaul delay, with room or not, in no fixed order."""
    if costs.estimates.is_used:
        return estimated_within(costs.estimates, user, limit_ms, costs.search.found, costs.search.ms)
    return within(costs.graph, costs.search, costs.station[user], limit_ms)


@inlined
def fitting_in_reach(costs: CostArrays, user: int, max_utilization: float) -> Found:
    """The servers on which the service would fit and be on time, in no fixed order."""
    found, count = servers_within(costs, user, reach_ms(costs, user)), 0
    for server in found.stations:
        if fits(costs.capacity, user, server, max_utilization) and not is_late(costs, user, found.ms[server]):
            found.stations[count] = server
            count += 1
    return Found(found.stations[:count], found.ms)


@inlined
def servers_by_delay(costs: CostArrays, user: int, limit_ms: float, is_needed: bool) -> Found:
    """The stations up to a backhaul delay, with room or not. The users of one station should ask in a row."""
    if costs.estimates.is_used:
        return servers_within(costs, user, limit_ms)
    return by_rising_delay(costs.whole_graph, costs.search, costs.station[user], limit_ms, is_needed)


@inlined
def slowdown_ms(costs: CostArrays, user: int, server: int, is_counted_there: bool) -> float:
    """The computation delay that a service adds to a server's sum, beyond its own at full speed (Eq. 3).

    `is_counted_there` says whether the server's load includes the service already.
    """
    capacity = costs.capacity
    task_ms, demand, mips = capacity.task_ms[user], capacity.demand_mips[user], capacity.mips[server]
    others_ms, others_mips = capacity.hosted_task_ms[server], capacity.load_mips[server]
    if is_counted_there:
        others_ms, others_mips = others_ms - task_ms, others_mips - demand
    before, after = max(1.0, others_mips / mips), max(1.0, (others_mips + demand) / mips)
    return float(others_ms * (after - before) + task_ms * (after - 1))


@inlined
def squared_chord(points: FloatMatrix, row: int, others: FloatMatrix, other: int) -> float:
    """Ranks pairs of points as their distances do."""
    x, y = points[row, 0] - others[other, 0], points[row, 1] - others[other, 1]
    z = points[row, 2] - others[other, 2]
    return float(x * x + y * y + z * z)


@inlined
def km_between(points: FloatMatrix, a: int, b: int) -> float:
    """The chord, which over a region is as good as the great circle."""
    return math.sqrt(squared_chord(points, a, points, b)) * (EARTH_RADIUS_M / 1000)


@inlined
def move_km(costs: CostArrays, user: int, server: int) -> float:
    """How far the service would migrate. A placement counts as 0."""
    host = costs.capacity.host[user]
    return 0.0 if host == NONE else km_between(costs.server_points, host, server)
