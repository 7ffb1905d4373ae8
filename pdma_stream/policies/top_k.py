"""The paper's Top-K baseline, which packs services onto the busiest servers."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.compiled import compiled, compiled_in_place
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, MEMORY_SLACK_GB, Capacity, keep_fitting, lift, put
from pdma_stream.scheduler.plan import Plan, Policy


class TopK(Policy):
    """A late or new service goes to a random one of the K busiest servers that have memory for it."""

    def decide(self, plan: Plan) -> None:
        users = np.concatenate([plan.late, plan.new])
        k = max(1, round(plan.settings.top_k.share * np.count_nonzero(plan.server_mips)))
        if not len(users):
            return
        capacity = Internals(plan).capacity.scratch()
        # A full server is left out of the ranking, unless it keeps memory for some service.
        least_gb = np.full(len(capacity.mips), capacity.memory_gb[users].min() - MEMORY_SLACK_GB)
        least_gb[capacity.reserved % len(least_gb)] = -np.inf
        servers = np.flatnonzero(capacity.accepting & (capacity.free_gb >= least_gb))
        ranking = np.empty(len(least_gb), np.int64)
        ranking[: len(servers)] = servers[np.argsort(-plan.utilization[servers], kind="stable")]
        fits_all = (capacity.memory_gb - MEMORY_SLACK_GB <= least_gb.min()) & (capacity.zones_of_user == 0)
        fits_all[capacity.avoided // len(least_gb)] = False
        _assign_all(capacity, users, plan.random("top-k"), ranking, len(servers), least_gb, fits_all, k)
        plan.move_all(users, capacity.host[users])


@compiled
def _assign_all(
    capacity: Capacity,
    users: Ints,
    chances: Floats,
    ranking: Ints,
    size: int,
    least_gb: Floats,
    fits_all: Mask,
    k: int,
) -> None:
    """The first `size` of `ranking` are the servers with `least_gb` free. Some services fit on them all."""
    busiest, accepting, free_gb = np.empty_like(ranking), capacity.accepting, capacity.free_gb
    for user in users:
        host = server = capacity.host[user]
        is_host_ranked = host != NONE and accepting[host]
        if is_host_ranked and free_gb[host] < least_gb[host]:  # It has room for this one service.
            size = _insert(capacity, ranking, size, host)
        if fits_all[user] and size:
            server = ranking[int(chances[user] * min(k, size))]
        else:
            found = _busiest_with_room(capacity, user, ranking[:size], k, busiest)
            server = busiest[int(chances[user] * found)] if found else host
        if is_host_ranked and (server != host or free_gb[host] < least_gb[host]):
            size = _remove(capacity, ranking, size, host)
        if server != host:
            size = _remove(capacity, ranking, size, server)
            lift(capacity, user)
            put(capacity, user, server)
            for changed in (host, server):
                if changed != NONE and accepting[changed] and free_gb[changed] >= least_gb[changed]:
                    size = _insert(capacity, ranking, size, changed)


@compiled
def _busiest_with_room(capacity: Capacity, user: int, ranking: Ints, k: int, busiest: Ints) -> int:
    """Fill `busiest` with up to k servers; returns how many."""
    found = 0
    for start in range(0, len(ranking), k):
        count = min(k, len(ranking) - start)
        for index in range(count):
            busiest[found + index] = ranking[start + index]
        found += keep_fitting(capacity, user, busiest[found:], count, ANY_LOAD)
        if found >= k:
            return k
    return found


@compiled_in_place
def _place_of(capacity: Capacity, ranking: Ints, size: int, server: int) -> int:
    """By falling utilization, then by index."""
    load_mips, mips = capacity.load_mips, capacity.mips
    low, high, rank = 0, size, (-load_mips[server] / mips[server], server)
    while low < high:
        middle = (low + high) >> 1
        other = ranking[middle]
        low, high = (middle + 1, high) if (-load_mips[other] / mips[other], other) < rank else (low, middle)
    return low


@compiled_in_place
def _insert(capacity: Capacity, ranking: Ints, size: int, server: int) -> int:
    """Returns the new size."""
    rest = ranking[_place_of(capacity, ranking, size, server) : size + 1]
    for index in range(len(rest) - 1, 0, -1):
        rest[np.uint64(index)] = rest[np.uint64(index - 1)]  # Unsigned, so the loop becomes a block copy.
    rest[0] = server
    return size + 1


@compiled_in_place
def _remove(capacity: Capacity, ranking: Ints, size: int, server: int) -> int:
    """Before its load changes. Returns the new size."""
    rest = ranking[_place_of(capacity, ranking, size, server) : size]
    for index in range(len(rest) - 1):
        rest[index] = rest[index + 1]
    return size - 1
