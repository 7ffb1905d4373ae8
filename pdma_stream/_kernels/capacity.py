"""Whether a service fits on a server, and the bookkeeping of a move."""

from typing import NamedTuple, Self

import numpy as np

from pdma_stream._kernels.compiler import inlined, inner, kernel
from pdma_stream.arrays import NONE, Floats, Ints, Mask

MEMORY_SLACK_GB = 1e-9  # Ten services of 0.1 GB fit in 1 GB, though their sum is a hair more.
ANY_LOAD = np.inf
BLOCK = 16


class RoomBounds(NamedTuple):
    """The most room that any server of a block has, so that full blocks are skipped. Infinite until known."""

    free_gb: Floats
    spare_mips: Floats
    """Up to `fit_threshold`, among the servers with `least_gb` free."""
    usable: Ints
    """The servers in the blocks, in order. No other is ever accepting."""
    block_of: Ints
    least_gb: float
    """The memory of the smallest service."""
    fit_threshold: float

    @classmethod
    def unknown(cls, usable: Mask, memory_gb: Floats, fit_threshold: float) -> Self:
        servers, block_of = np.flatnonzero(usable), np.maximum(np.cumsum(usable) - 1, 0) // BLOCK
        unknown = np.full(len(servers) // BLOCK + 1, np.inf)
        least_gb = float(memory_gb.min(initial=np.inf)) - MEMORY_SLACK_GB
        return cls(unknown, unknown.copy(), servers, block_of, least_gb, float(fit_threshold))


class Capacity(NamedTuple):
    """What each server offers and holds, and what each service needs."""

    # These are by server.
    accepting: Mask
    mips: Floats
    load_mips: Floats
    free_gb: Floats
    services: Floats
    hosted_task_ms: Floats
    """The sum of its services' `task_ms`."""
    zone_of_server: Ints
    is_unlinked: Mask
    """Such a server takes only the services of its own station's users."""

    # These are by user.
    station: Ints
    host: Ints
    demand_mips: Floats
    memory_gb: Floats
    task_ms: Floats
    """The computation delay on a server that keeps up."""
    zones_of_user: Ints
    has_reserved: Mask

    zones_listed: Ints
    first_zone_listed: Ints
    """By `zones_of_user`, where a service's sorted zones begin in `zones_listed`. List 0 allows all."""
    avoided: Ints
    """Sorted `user × servers + server`, for the servers that a service must not go to."""
    reserved: Ints
    """Likewise, for the servers that keep memory for a service: it may have moved there, or waits to."""
    frees_source: bool
    """Whether a later move of this tick may count on the memory that a move leaves behind."""
    bounds: RoomBounds

    def copy(self) -> Self:
        """A copy that shares only the arrays which no move changes."""
        bounds = self.bounds
        return self._replace(
            accepting=self.accepting.copy(),
            load_mips=self.load_mips.copy(),
            free_gb=self.free_gb.copy(),
            services=self.services.copy(),
            hosted_task_ms=self.hosted_task_ms.copy(),
            host=self.host.copy(),
            bounds=bounds._replace(free_gb=bounds.free_gb.copy(), spare_mips=bounds.spare_mips.copy()),
        )


@inner
def _contains(ordered: Ints, value: int) -> bool:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ordered[middle] < value else (low, middle)
    return low < len(ordered) and ordered[low] == value


@inlined
def needed_gb(capacity: Capacity, user: int, server: int) -> float:
    """The memory that a move takes on its target: none if that is reserved for the service already."""
    if capacity.has_reserved[user] and _contains(capacity.reserved, user * len(capacity.mips) + server):
        return 0.0
    return float(capacity.memory_gb[user])


@inlined
def avoids(capacity: Capacity, user: int, server: int) -> bool:
    return len(capacity.avoided) > 0 and _contains(capacity.avoided, user * len(capacity.mips) + server)


@inlined
def has_room(capacity: Capacity, user: int, server: int, gb: float, max_utilization: float) -> bool:
    """Whether the server takes this service, is in its zones, and has `gb` and the CPU for it."""
    zones, first = capacity.zones_of_user[user], capacity.first_zone_listed
    if zones and not _contains(
        capacity.zones_listed[first[zones] : first[zones + 1]], capacity.zone_of_server[server]
    ):
        return False
    if capacity.free_gb[server] < gb - MEMORY_SLACK_GB or not capacity.accepting[server]:
        return False
    if capacity.is_unlinked[server] and capacity.station[user] != server:
        return False
    utilization = (capacity.load_mips[server] + capacity.demand_mips[user]) / capacity.mips[server]
    return not utilization > max_utilization


@inlined
def fits(capacity: Capacity, user: int, server: int, max_utilization: float) -> bool:
    """Whether the service can run there. To judge its own server's CPU, it must have been lifted first."""
    is_host = server == capacity.host[user]
    gb = -np.inf if is_host else needed_gb(capacity, user, server)
    has_it = has_room(capacity, user, server, gb, max_utilization)
    return has_it and (is_host or not avoids(capacity, user, server))


@inlined
def is_open_to(capacity: Capacity, user: int, server: int) -> bool:
    """Whether the server would take the service, if it had the room."""
    return has_room(capacity, user, server, -np.inf, ANY_LOAD) and not avoids(capacity, user, server)


@inlined
def shortfall(capacity: Capacity, user: int, server: int, max_utilization: float) -> tuple[float, float]:
    """The GB and the MIPS that the server lacks for the service. Each is 0 or less if there is enough."""
    gb = needed_gb(capacity, user, server) - capacity.free_gb[server] - MEMORY_SLACK_GB
    mips = capacity.load_mips[server] + capacity.demand_mips[user] - max_utilization * capacity.mips[server]
    return gb, mips


@inlined
def _forget_bounds(capacity: Capacity, server: int) -> None:
    """Whatever adds to a server's room must call this."""
    capacity.bounds.free_gb[capacity.bounds.block_of[server]] = np.inf


@inner
def lift(capacity: Capacity, user: int) -> None:
    """Take a service's demand off its server. Its memory stays there."""
    host = capacity.host[user]
    if host != NONE:
        _forget_bounds(capacity, host)
        capacity.services[host] -= 1
        capacity.hosted_task_ms[host] -= capacity.task_ms[user]
        capacity.load_mips[host] = (
            capacity.load_mips[host] - capacity.demand_mips[user] if capacity.services[host] else 0.0
        )


@inner
def put(capacity: Capacity, user: int, server: int) -> None:
    """Put a lifted service down, on its own server or another."""
    host = capacity.host[user]
    if server != NONE:
        capacity.services[server] += 1
        capacity.hosted_task_ms[server] += capacity.task_ms[user]
        capacity.load_mips[server] += capacity.demand_mips[user]
    if server != host:
        capacity.free_gb[server] -= needed_gb(capacity, user, server)
        if host != NONE and capacity.frees_source:
            capacity.free_gb[host] += capacity.memory_gb[user]
            _forget_bounds(capacity, host)
        capacity.host[user] = server


@inlined
def move(capacity: Capacity, user: int, server: int) -> None:
    lift(capacity, user)
    put(capacity, user, server)


@inner
def move_back(capacity: Capacity, user: int, source: int, freed_gb: float) -> None:
    """Undo a move that did not free its source's memory. Its target gets `freed_gb` back."""
    lift(capacity, user)
    capacity.free_gb[capacity.host[user]] += freed_gb
    capacity.host[user] = source
    put(capacity, user, source)


@kernel
def take_back(capacity: Capacity, users: Ints, sources: Ints) -> None:
    for index, user in enumerate(users):
        move_back(capacity, user, sources[index], needed_gb(capacity, user, capacity.host[user]))


@kernel
def reserve_memory(capacity: Capacity, user: int, server: int) -> None:
    capacity.free_gb[server] -= needed_gb(capacity, user, server)


def try_moves(
    capacity: Capacity, users: Ints, servers: Ints, may_move: Mask, max_utilization: float = ANY_LOAD
) -> Mask:
    """Make each allowed move that fits, in order, and return which. A mover is cleared in `may_move`."""
    accepted = np.zeros(len(users), bool)
    _try_moves(capacity, users, servers, may_move, float(max_utilization), accepted)
    return accepted


@kernel
def _try_moves(
    capacity: Capacity, users: Ints, servers: Ints, may_move: Mask, max_utilization: float, out_accepted: Mask
) -> None:
    for index in range(len(users)):
        user, server = users[index], servers[index]
        if may_move[user] and server != capacity.host[user] and fits(capacity, user, server, max_utilization):
            may_move[user], out_accepted[index] = False, True
            move(capacity, user, server)
