"""Which servers have room for a service, compiled for use inside a policy's own loops."""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.compiled import compiled_in_place, compiled_inner
from pdma_stream.model.landmarks import has_landmarks, toward
from pdma_stream.model.paths import Graph, Search, within

MEMORY_SLACK_GB = 1e-9  # Ten services of 0.1 GB fit in 1 GB, though their sum is a hair more.
ANY_LOAD = np.inf
_FIRST_LIMIT_MS = 64.0
_BLOCK = 16
_LISTED_PER_STATION = 6
"""Finding a station in a search costs about as much as listing this many servers with room."""


class RoomBounds(NamedTuple):
    """The most room that any server of a block has, so that full blocks are skipped. Infinite until known.

    Whatever adds to a server's room must call `forget_bounds`, as `lift` and `put` do.
    """

    free_gb: Floats
    spare_mips: Floats
    """Up to `fit_threshold`, among the servers with `least_gb` free."""
    usable: Mask
    """No other server is ever accepting."""
    least_gb: float
    fit_threshold: float

    @classmethod
    def unknown(cls, usable: Mask, memory_gb: Floats, fit_threshold: float) -> "RoomBounds":
        unknown = np.full(-(-len(usable) // _BLOCK), np.inf)
        least_gb = float(memory_gb.min(initial=np.inf)) - MEMORY_SLACK_GB
        return cls(unknown, unknown.copy(), usable.copy(), least_gb, float(fit_threshold))

    def copy(self) -> "RoomBounds":
        return RoomBounds(self.free_gb.copy(), self.spare_mips.copy(), *self[2:])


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
    bounds: RoomBounds

    def scratch(self) -> "Capacity":
        """A copy to try moves out on."""
        return self._replace(
            load_mips=self.load_mips.copy(),
            free_gb=self.free_gb.copy(),
            services=self.services.copy(),
            host=self.host.copy(),
            bounds=self.bounds.copy(),
        )


@compiled_inner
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


@compiled_inner
def forget_bounds(capacity: Capacity, server: int) -> None:
    capacity.bounds.free_gb[server // _BLOCK] = np.inf


@compiled_inner
def _list_with_room(capacity: Capacity, user: int, max_utilization: float, servers: Ints, most: int) -> int:
    """Puts the servers that have room for the service in `servers`, and stops once they exceed `most`."""
    demand, needed_gb = capacity.demand_mips[user], capacity.memory_gb[user] - MEMORY_SLACK_GB
    accepting, mips, load_mips, free_gb = capacity[:4]
    zones, zone, allow = capacity.zones_of_user[user], capacity.zone_of_server, capacity.zones_allow
    most_gb, most_mips, usable, least_gb, fit_threshold = capacity.bounds
    needed_mips = demand if max_utilization <= fit_threshold else -np.inf
    count = 0
    for block in range(len(most_gb)):
        if most_gb[block] < needed_gb or (most_mips[block] < needed_mips and most_gb[block] < np.inf):
            continue
        block_gb = block_mips = -np.inf
        for server in range(block * _BLOCK, min((block + 1) * _BLOCK, len(mips))):
            if free_gb[server] < least_gb or not usable[server]:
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
    if _any_between(capacity.reserved, pairs, pairs + count - 1):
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
    reserves = _any_between(capacity.reserved, pairs, pairs + len(capacity.mips) - 1)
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


@compiled_in_place
def lift(capacity: Capacity, user: int) -> None:
    """Take a service's demand off its server. Its memory stays there."""
    host = capacity.host[user]
    if host != NONE:
        forget_bounds(capacity, host)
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
            forget_bounds(capacity, host)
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
