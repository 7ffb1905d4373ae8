"""Finds servers with room for a service, however few they are and however far away."""

import numpy as np

from pdma_stream._kernels.capacity import BLOCK, MEMORY_SLACK_GB, Capacity, fits, has_room
from pdma_stream._kernels.compiler import inner, kernel
from pdma_stream._kernels.costs import CostArrays, servers_within
from pdma_stream._kernels.search.cached import stop_sharing
from pdma_stream._kernels.search.landmarks import has_landmarks, toward
from pdma_stream.arrays import NONE, Ints, Mask

_FIRST_LIMIT_MS = 64.0
_LISTED_PER_STATION = 6
"""Finding a station in a search costs about as much as listing this many servers with room."""


@inner
def _list_with_room(
    capacity: Capacity, user: int, among: Mask, max_utilization: float, most: int, out: Ints
) -> int:
    """List the servers with free room for the service, and return how many. Stop once they exceed `most`."""
    bounds, free_gb, gb = capacity.bounds, capacity.free_gb, capacity.memory_gb[user]
    most_gb, most_mips, least_gb = bounds.free_gb, bounds.spare_mips, gb - MEMORY_SLACK_GB
    least_mips = capacity.demand_mips[user] if max_utilization <= bounds.fit_threshold else -np.inf
    count = 0
    for block in range(len(most_gb)):
        if most_gb[block] < least_gb or (most_mips[block] < least_mips and most_gb[block] < np.inf):
            continue
        block_gb = block_mips = -np.inf
        for index in range(block * BLOCK, min((block + 1) * BLOCK, len(bounds.usable))):
            server = bounds.usable[index]
            if free_gb[server] < bounds.least_gb:
                continue
            block_gb = max(block_gb, free_gb[server])
            # The bound is a hair higher, since `has_room` rounds differently.
            spare_mips = (bounds.fit_threshold + 1e-9) * capacity.mips[server] - capacity.load_mips[server]
            block_mips = max(block_mips, spare_mips)
            if among[server] and has_room(capacity, user, server, gb, max_utilization):
                out[count] = server
                count += 1
        most_gb[block], most_mips[block] = block_gb, block_mips
        if count > most:
            break
    return count


@inner
def _keep_fitting(capacity: Capacity, user: int, among: Mask, max_utilization: float, servers: Ints) -> int:
    """Move the servers that can take the service to the front of the list, and return how many they are."""
    count = 0
    for server in servers:
        if fits(capacity, user, server, max_utilization) and among[server]:
            servers[count] = server
            count += 1
    return count


def other_fitting(capacity: Capacity, user: int, max_utilization: float) -> Ints:
    """All servers but its own that can take the service, by index."""
    servers = np.empty(len(capacity.mips), np.int64)
    servers = servers[: _list_fitting(capacity, user, max_utilization, servers)]
    return np.asarray(servers[servers != capacity.host[user]])


@kernel
def _list_fitting(capacity: Capacity, user: int, max_utilization: float, out: Ints) -> int:
    """List the servers that can take the service by index, and return how many. Its own may be missing."""
    count, among = len(capacity.mips), capacity.accepting
    if capacity.has_reserved[user]:  # Then a server with no free room may yet take it.
        for server in range(count):
            out[server] = server
    else:
        count = _list_with_room(capacity, user, among, max_utilization, count, out)
    return _keep_fitting(capacity, user, among, max_utilization, out[:count])


@kernel
def fits_on(capacity: Capacity, user: int, server: int, max_utilization: float) -> bool:
    return fits(capacity, user, server, max_utilization)


@kernel
def least_delay(
    costs: CostArrays, user: int, among: Mask, below_ms: float, max_utilization: float
) -> tuple[int, float]:
    """The server that fits with the least backhaul delay, and that delay. NONE if none is below `below_ms`.

    The search widens until it has cost more than heading straight for all the servers with room would.
    """
    graph, search, capacity, station = costs.graph, costs.search, costs.capacity, costs.station[user]
    has_reserved, targets = capacity.has_reserved[user], search.targets
    stop_sharing(search)
    limit_ms, reached = np.inf if costs.estimates.is_used else _FIRST_LIMIT_MS, 0
    while True:
        is_guided = not has_reserved and has_landmarks(graph, search, station)
        most = min(_LISTED_PER_STATION * (reached + 20), len(search.ms)) if is_guided else 0
        listed = _list_with_room(capacity, user, among, max_utilization, most, targets)
        if not listed and not has_reserved:
            return NONE, below_ms
        if is_guided and listed <= most:
            targets[listed] = capacity.host[user]  # It needs no free memory there.
            listed += capacity.host[user] != NONE
            listed = _keep_fitting(capacity, user, among, max_utilization, targets[:listed])
            found, limit_ms = toward(graph, search, station, targets[:listed], below_ms), np.inf
        else:
            found = servers_within(costs, user, min(limit_ms, below_ms))
        best, best_ms = NONE, below_ms
        for server in found.stations[: _keep_fitting(capacity, user, among, max_utilization, found.stations)]:
            if (found.ms[server], server) < (best_ms, best):
                best, best_ms = server, found.ms[server]
        if best != NONE or limit_ms >= below_ms:
            return best, best_ms
        limit_ms = 1.4 * limit_ms if len(found.stations) > reached else np.inf
        reached = len(found.stations)
