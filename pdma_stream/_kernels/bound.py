"""Each service's cheapest path through ticks and servers at a price per km."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdma_stream._kernels.compiler import allocating_kernel, inner
from pdma_stream._kernels.signatures import TWO_AXES, FloatMatrix
from pdma_stream.arrays import Floats, Ints, Mask


class Trellis(NamedTuple):
    """A step is one served user in one tick. Each service's steps follow each other."""

    backhaul_ms: Annotated[NDArray[np.float32], TWO_AXES]
    """A row for each tick and station in use, and a column for each server. Infinite if it cannot serve."""
    row: Ints
    """The row of each step."""
    is_start: Mask
    migration_ms: Floats
    """What a move into each step adds to its delay."""
    km: FloatMatrix
    """The length of a move between each two servers."""
    nearest_km: Floats
    """The shortest move from each server."""


@allocating_kernel
def cheapest_paths(trellis: Trellis, ms_per_km: float) -> tuple[float, float]:
    """The paths' cost (backhaul and migration delay, plus the price of their km), and their km."""
    servers, steps = len(trellis.km), len(trellis.row)
    # Of the cheapest path that ends on each server, and of the cheapest that moves there now.
    cost, km = np.zeros(servers), np.zeros(servers)
    moved_cost, moved_km = np.zeros(servers), np.zeros(servers)
    total_cost = total_km = 0.0
    for step in range(steps):
        backhaul_ms, migration_ms = trellis.backhaul_ms[trellis.row[step]], trellis.migration_ms[step]
        if trellis.is_start[step]:
            cost[:], km[:], moved_cost[:] = 0.0, 0.0, np.inf
        else:
            _find_moves(trellis, ms_per_km, backhaul_ms, cost, km, moved_cost, moved_km)
        for server in range(servers):
            moves = moved_cost[server] + migration_ms < cost[server]
            km[server] = moved_km[server] if moves else km[server]
            cost[server] = min(cost[server], moved_cost[server] + migration_ms) + backhaul_ms[server]
        if step + 1 == steps or trellis.is_start[step + 1]:
            last = cost.argmin()
            total_cost, total_km = total_cost + cost[last], total_km + km[last]
    return total_cost, total_km


@inner
def _find_moves(
    trellis: Trellis,
    ms_per_km: float,
    backhaul_ms: NDArray[np.float32],
    cost: Floats,
    km: Floats,
    moved_cost: Floats,
    moved_km: Floats,
) -> None:
    cheapest, dearest_cost = 0, 0.0
    for server in range(len(cost)):
        if cost[server] < cost[cheapest]:
            cheapest = server
        if backhaul_ms[server] < np.inf and cost[server] > dearest_cost:
            dearest_cost = cost[server]
    moved_cost[:] = np.inf
    for turn in range(-1, len(cost)):
        source = cheapest if turn < 0 else turn
        source_cost, source_km = cost[source], km[source]
        # By the triangle inequality, a server that is as cheap to move to is no better to move from.
        if source_cost >= moved_cost[source]:
            continue
        if source_cost + ms_per_km * trellis.nearest_km[source] >= dearest_cost:
            continue
        for target in range(len(cost)):
            apart_km = trellis.km[source, target]
            offer, standing = source_cost + ms_per_km * apart_km, moved_cost[target]
            moved_km[target] = source_km + apart_km if offer < standing else moved_km[target]
            moved_cost[target] = offer if offer < standing else standing
