"""Finds servers with room, however few they are and however far away."""

import numpy as np

from pdma_stream.arrays import NONE, Ints
from pdma_stream.model.compiled import compiled_in_place, compiled_inner
from pdma_stream.model.kept_searches import within
from pdma_stream.model.landmarks import has_landmarks, toward
from pdma_stream.model.paths import Graph, Search
from pdma_stream.scheduler.moves.capacity import BLOCK, MEMORY_SLACK_GB, Capacity, any_between, keep_fitting

_FIRST_LIMIT_MS = 64.0
_LISTED_PER_STATION = 6
"""Finding a station in a search costs about as much as listing this many servers with room."""


@compiled_inner
def _list_with_room(capacity: Capacity, user: int, max_utilization: float, servers: Ints, most: int) -> int:
    """Puts the servers that have room for the service in `servers`, and stops once they exceed `most`."""
    demand, needed_gb = capacity.demand_mips[user], capacity.memory_gb[user] - MEMORY_SLACK_GB
    accepting, mips, load_mips, free_gb = capacity[:4]
    zones, zone, allow = capacity.zones_of_user[user], capacity.zone_of_server, capacity.zones_allow
    most_gb, most_mips, usable, _, least_gb, fit_threshold = capacity.bounds
    needed_mips = demand if max_utilization <= fit_threshold else -np.inf
    count = 0
    for block in range(len(most_gb)):
        if most_gb[block] < needed_gb or (most_mips[block] < needed_mips and most_gb[block] < np.inf):
            continue
        block_gb = block_mips = -np.inf
        for index in range(block * BLOCK, min((block + 1) * BLOCK, len(usable))):
            server = usable[index]
            if free_gb[server] < least_gb:
                continue
            block_gb = max(block_gb, free_gb[server])
            # A hair more, since the test below rounds differently.
            block_mips = max(block_mips, (fit_threshold + 1e-9) * mips[server] - load_mips[server])
            if not accepting[server] or free_gb[server] < needed_gb:
                continue
            if (load_mips[server] + demand) / mips[server] > max_utilization:
                continue
            if not zones or allow[zones, zone[server]]:
                servers[count] = server
                count += 1
        most_gb[block], most_mips[block] = block_gb, block_mips
        if count > most:
            break
    return count


@compiled_in_place
def list_fitting(capacity: Capacity, user: int, max_utilization: float, servers: Ints) -> int:
    """Puts the servers that can take the service in `servers`, in order. Its own must not be accepting."""
    count, pairs = len(capacity.mips), user * len(capacity.mips)
    if any_between(capacity.reserved, pairs, pairs + count - 1):
        for server in range(count):
            servers[server] = server
    else:
        count = _list_with_room(capacity, user, max_utilization, servers, count)
    return keep_fitting(capacity, user, servers, count, max_utilization)


@compiled_in_place
def least_delay(
    graph: Graph,
    search: Search,
    capacity: Capacity,
    user: int,
    station: int,
    below_ms: float,
    max_utilization: float,
) -> int:
    """The server with room that has the least backhaul delay from a station, if that is below `below_ms`.

    The search widens until it has cost more than heading straight for all the servers with room would.
    """
    pairs = user * len(capacity.mips)
    reserves = any_between(capacity.reserved, pairs, pairs + len(capacity.mips) - 1)
    limit_ms, reached = _FIRST_LIMIT_MS, 0
    while True:
        is_guided = not reserves and has_landmarks(graph, search, station)
        most = min(_LISTED_PER_STATION * (reached + 20), len(search.ms)) if is_guided else 0
        listed = _list_with_room(capacity, user, max_utilization, search.found, most)
        if not listed and not reserves:
            return NONE
        before = reached
        if is_guided and listed <= most:
            search.found[listed] = capacity.host[user]  # It needs no memory there.
            listed += capacity.host[user] != NONE
            listed = keep_fitting(capacity, user, search.found, listed, max_utilization)
            reached, limit_ms = toward(graph, search, station, listed, below_ms), np.inf
        else:
            reached = within(graph, search, station, min(limit_ms, below_ms))
        best, best_ms = NONE, below_ms
        for index in range(keep_fitting(capacity, user, search.found, reached, max_utilization)):
            server = search.found[index]
            if search.ms[server] < best_ms or (search.ms[server] == best_ms and server < best):
                best, best_ms = server, search.ms[server]
        if best != NONE or limit_ms >= below_ms:
            return best
        limit_ms = 1.4 * limit_ms if reached > before else np.inf
