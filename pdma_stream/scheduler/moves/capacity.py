"""Which servers have room for a service, compiled for use inside a policy's own loops."""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.compiled import compiled_in_place
from pdma_stream.model.paths import Graph, Search, within

MEMORY_SLACK_GB = 1e-9  # Ten services of 0.1 GB fit in 1 GB, though their sum is a hair more.
ANY_LOAD = np.inf
_FIRST_LIMIT_MS = 64.0


class Capacity(NamedTuple):
    """What each server offers and holds, and what each service needs."""

    accepting: Mask
    mips: Floats
    load_mips: Floats
    free_gb: Floats
    services: Floats
    demand_mips: Floats
    memory_gb: Floats
    host: Ints
    avoided: Ints
    """Sorted `user × servers + server`, for the servers that a service must not go to."""
    reserved: Ints
    """Likewise, for the servers that keep a service's memory: it may have moved there, or waits to."""
    zones_of_user: Ints
    zone_of_server: Ints
    zones_allow: Mask
    """These three as in `Zones`."""
    frees_source: bool
    """Whether a later move of this tick may count on the memory that a move leaves behind."""

    def scratch(self) -> "Capacity":
        """A copy to try moves out on."""
        return self._replace(
            load_mips=self.load_mips.copy(),
            free_gb=self.free_gb.copy(),
            services=self.services.copy(),
            host=self.host.copy(),
        )


@compiled_in_place
def _any_between(values: Ints, first: int, last: int) -> bool:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if values[middle] < first else (low, middle)
    return low < len(values) and values[low] <= last


@compiled_in_place
def further_gb(capacity: Capacity, user: int, server: int) -> float:
    """The memory that a move takes on its target, beyond what is kept there for it already."""
    pair = user * len(capacity.mips) + server
    return 0.0 if _any_between(capacity.reserved, pair, pair) else float(capacity.memory_gb[user])


@compiled_in_place
def is_open_to(capacity: Capacity, user: int, server: int) -> bool:
    """Whether the server would take the service, if it had the room."""
    pair = user * len(capacity.mips) + server
    is_in_zones = capacity.zones_allow[capacity.zones_of_user[user], capacity.zone_of_server[server]]
    return bool(capacity.accepting[server] and is_in_zones and not _any_between(capacity.avoided, pair, pair))


@compiled_in_place
def keep_fitting(capacity: Capacity, user: int, servers: Ints, count: int, max_utilization: float) -> int:
    """Move those of the first `count` servers that can take the service to the front; returns how many.

    The service's own server already holds its memory. Its demand must have been lifted off first.
    """
    accepting, mips, load_mips, free_gb = (
        capacity.accepting,
        capacity.mips,
        capacity.load_mips,
        capacity.free_gb,
    )
    demand, memory_gb, host = capacity.demand_mips[user], capacity.memory_gb[user], capacity.host[user]
    avoided, reserved, first = capacity.avoided, capacity.reserved, user * len(mips)
    avoids = _any_between(avoided, first, first + len(mips) - 1)
    reserves = _any_between(reserved, first, first + len(mips) - 1)
    zones, zone, allow = capacity.zones_of_user[user], capacity.zone_of_server, capacity.zones_allow
    kept = 0
    for index in range(count):
        server = servers[index]
        if zones and not allow[zones, zone[server]]:
            continue
        if not accepting[server] or (load_mips[server] + demand) / mips[server] > max_utilization:
            continue
        pair = first + server
        needed_gb = 0.0 if reserves and _any_between(reserved, pair, pair) else memory_gb
        if server != host and (
            free_gb[server] < needed_gb - MEMORY_SLACK_GB or (avoids and _any_between(avoided, pair, pair))
        ):
            continue
        servers[kept] = server
        kept += 1
    return kept


@compiled_in_place
def _any_might_fit(capacity: Capacity, user: int, max_utilization: float) -> bool:
    """A scan is far cheaper than a search of the whole network that finds nothing."""
    demand, needed_gb = capacity.demand_mips[user], capacity.memory_gb[user] - MEMORY_SLACK_GB
    accepting, mips, load_mips, free_gb = (
        capacity.accepting,
        capacity.mips,
        capacity.load_mips,
        capacity.free_gb,
    )
    zones, zone, allow = capacity.zones_of_user[user], capacity.zone_of_server, capacity.zones_allow
    for server in range(len(mips)):
        if zones and not allow[zones, zone[server]]:
            continue
        has_memory = accepting[server] and free_gb[server] >= needed_gb
        if has_memory and (load_mips[server] + demand) / mips[server] <= max_utilization:
            return True
    return _any_between(capacity.reserved, user * len(mips), (user + 1) * len(mips) - 1)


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
    """The server with room that has the least backhaul delay from a station, if that is below `below_ms`."""
    if not _any_might_fit(capacity, user, max_utilization):
        return NONE
    limit_ms, reached = _FIRST_LIMIT_MS, 0
    while True:
        before, reached = reached, within(graph, search, station, min(limit_ms, below_ms))
        best, best_ms = NONE, below_ms
        for index in range(keep_fitting(capacity, user, search.found, reached, max_utilization)):
            server = search.found[index]
            if search.ms[server] < best_ms or (search.ms[server] == best_ms and server < best):
                best, best_ms = server, search.ms[server]
        if best != NONE or limit_ms >= below_ms:
            return best
        limit_ms = 2 * limit_ms if reached > before else np.inf


@compiled_in_place
def lift(capacity: Capacity, user: int) -> None:
    """Take a service's demand off its server. Its memory stays there."""
    host = capacity.host[user]
    if host != NONE:
        capacity.services[host] -= 1
        capacity.load_mips[host] = (
            capacity.load_mips[host] - capacity.demand_mips[user] if capacity.services[host] else 0.0
        )


@compiled_in_place
def put(capacity: Capacity, user: int, server: int) -> None:
    """Put a lifted service down, on its own server or another."""
    host = capacity.host[user]
    if server != NONE:
        capacity.services[server] += 1
        capacity.load_mips[server] += capacity.demand_mips[user]
    if server != host:
        capacity.free_gb[server] -= further_gb(capacity, user, server)
        if host != NONE and capacity.frees_source:
            capacity.free_gb[host] += capacity.memory_gb[user]
        capacity.host[user] = server


@compiled_in_place
def try_moves(capacity: Capacity, users: Ints, servers: Ints, may_move: Mask, accepted: Mask) -> None:
    """Make, in order, each move that is allowed and that memory permits. A service moves at most once."""
    for index in range(len(users)):
        user, server = users[index], servers[index]
        accepted[index] = (
            may_move[user]
            and server != capacity.host[user]
            and keep_fitting(capacity, user, servers[index:], 1, ANY_LOAD) == 1
        )
        if accepted[index]:
            may_move[user] = False
            lift(capacity, user)
            put(capacity, user, server)
