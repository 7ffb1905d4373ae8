"""Which servers have room for a service, compiled for use inside a policy's own loops."""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.compiled import compiled_in_place, compiled_inner

MEMORY_SLACK_GB = 1e-9  # Ten services of 0.1 GB fit in 1 GB, though their sum is a hair more.
ANY_LOAD = np.inf
BLOCK = 16


class RoomBounds(NamedTuple):
    """The most room that any server of a block has, so that full blocks are skipped. Infinite until known.

    Whatever adds to a server's room must call `forget_bounds`, as `lift` and `put` do.
    """

    free_gb: Floats
    spare_mips: Floats
    """Up to `fit_threshold`, among the servers with `least_gb` free."""
    usable: Ints
    """The servers in the blocks, in order. No other is ever accepting."""
    block_of: Ints
    least_gb: float
    fit_threshold: float

    @classmethod
    def unknown(cls, usable: Mask, memory_gb: Floats, fit_threshold: float) -> "RoomBounds":
        servers, block_of = np.flatnonzero(usable), np.maximum(np.cumsum(usable) - 1, 0) // BLOCK
        unknown = np.full(len(servers) // BLOCK + 1, np.inf)
        least_gb = float(memory_gb.min(initial=np.inf)) - MEMORY_SLACK_GB
        return cls(unknown, unknown.copy(), servers, block_of, least_gb, float(fit_threshold))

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
def any_between(values: Ints, first: int, last: int) -> bool:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if values[middle] < first else (low, middle)
    return low < len(values) and values[low] <= last


@compiled_in_place
def further_gb(capacity: Capacity, user: int, server: int) -> float:
    """The memory that a move takes on its target, beyond what is kept there for it already."""
    pair = user * len(capacity.mips) + server
    return 0.0 if any_between(capacity.reserved, pair, pair) else float(capacity.memory_gb[user])


@compiled_in_place
def is_open_to(capacity: Capacity, user: int, server: int) -> bool:
    """Whether the server would take the service, if it had the room."""
    pair = user * len(capacity.mips) + server
    is_in_zones = capacity.zones_allow[capacity.zones_of_user[user], capacity.zone_of_server[server]]
    return bool(capacity.accepting[server] and is_in_zones and not any_between(capacity.avoided, pair, pair))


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
    avoids = any_between(avoided, first, first + len(mips) - 1)
    reserves = any_between(reserved, first, first + len(mips) - 1)
    zones, zone, allow = capacity.zones_of_user[user], capacity.zone_of_server, capacity.zones_allow
    kept = 0
    for index in range(count):
        server = servers[index]
        if zones and not allow[zones, zone[server]]:
            continue
        if not accepting[server] or (load_mips[server] + demand) / mips[server] > max_utilization:
            continue
        pair = first + server
        needed_gb = 0.0 if reserves and any_between(reserved, pair, pair) else memory_gb
        if server != host and (
            free_gb[server] < needed_gb - MEMORY_SLACK_GB or (avoids and any_between(avoided, pair, pair))
        ):
            continue
        servers[kept] = server
        kept += 1
    return kept


@compiled_in_place
def forget_bounds(capacity: Capacity, server: int) -> None:
    capacity.bounds.free_gb[capacity.bounds.block_of[server]] = np.inf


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
