"""Each service goes to a random one of the K busiest servers that have the memory."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.assign import Lift, assigner
from pdma_stream._kernels.capacity import ANY_LOAD, MEMORY_SLACK_GB, Capacity, fits
from pdma_stream._kernels.compiler import inlined, inner
from pdma_stream._kernels.costs import CostArrays
from pdma_stream.arrays import NONE, Floats, Ints, Mask


class Ranking(NamedTuple):
    """The servers that have `least_gb` free, by falling utilization and then by index."""

    servers: Ints
    size: Ints
    """One value: how much of `servers` is in use."""
    least_gb: Floats


class TopKInputs(NamedTuple):
    ranking: Ranking
    chances: Floats
    k: int
    fits_all: Mask
    """The services that fit on every ranked server, and so need no search."""
    busiest: Ints
    """A buffer for the others' candidates."""


def assign(trial: CostArrays, users: Ints, chances: Floats, k: int) -> Ints:
    """`chances` has a number in [0, 1) for each user."""
    capacity, count = trial.capacity, len(trial.capacity.mips)
    # A full server is left out of the ranking, unless it has memory reserved for some service.
    least_gb = np.full(count, capacity.memory_gb[users].min() - MEMORY_SLACK_GB)
    least_gb[capacity.reserved % count] = -np.inf
    ranked = np.flatnonzero(capacity.accepting & (capacity.free_gb >= least_gb))
    servers = np.empty(count, np.int64)
    utilization = capacity.load_mips[ranked] / capacity.mips[ranked]
    servers[: len(ranked)] = ranked[np.argsort(-utilization, kind="stable")]
    fits_all = (capacity.memory_gb - MEMORY_SLACK_GB <= least_gb.min()) & (capacity.zones_of_user == 0)
    fits_all[capacity.avoided // count] = False
    fits_all &= not capacity.is_unlinked.any()
    ranking = Ranking(servers, np.array([len(ranked)]), least_gb)
    return _assign(trial, TopKInputs(ranking, chances, k, fits_all, np.empty(count, np.int64)), users)


@inlined
def _choose(costs: CostArrays, inputs: TopKInputs, user: int) -> int:
    capacity, ranking, host = costs.capacity, inputs.ranking, costs.capacity.host[user]
    is_host_ranked = host != NONE and capacity.accepting[host]
    is_host_full = is_host_ranked and capacity.free_gb[host] < ranking.least_gb[host]
    if is_host_full:  # It still has room for this one service.
        _insert(capacity, ranking, host)
    if inputs.fits_all[user]:
        candidates = ranking.servers[: min(inputs.k, ranking.size[0])]
    else:
        candidates = inputs.busiest[: _list_busiest(capacity, ranking, user, inputs.k, inputs.busiest)]
    server = candidates[int(inputs.chances[user] * len(candidates))] if len(candidates) else host
    # Both ends of a move leave the ranking now, since they could not be found once their loads have changed.
    if is_host_full or (is_host_ranked and server != host):
        _remove(capacity, ranking, host)
    if server != host:
        _remove(capacity, ranking, server)
    return int(server)


@inlined
def _rank_again(costs: CostArrays, inputs: TopKInputs, user: int, source: int) -> None:
    capacity, ranking = costs.capacity, inputs.ranking
    for server in (source, capacity.host[user]):
        if (
            server != NONE
            and capacity.accepting[server]
            and capacity.free_gb[server] >= ranking.least_gb[server]
        ):
            _insert(capacity, ranking, server)


@inner
def _list_busiest(capacity: Capacity, ranking: Ranking, user: int, k: int, out: Ints) -> int:
    """List up to k servers that fit, and return how many."""
    count = 0
    for server in ranking.servers[: ranking.size[0]]:
        if fits(capacity, user, server, ANY_LOAD):
            out[count] = server
            count += 1
            if count == k:
                break
    return count


@inlined
def _place_of(capacity: Capacity, ranking: Ranking, server: int) -> int:
    load_mips, mips = capacity.load_mips, capacity.mips
    low, high, rank = 0, ranking.size[0], (-load_mips[server] / mips[server], server)
    while low < high:
        middle = (low + high) >> 1
        other = ranking.servers[middle]
        low, high = (middle + 1, high) if (-load_mips[other] / mips[other], other) < rank else (low, middle)
    return low


@inner
def _insert(capacity: Capacity, ranking: Ranking, server: int) -> None:
    rest = ranking.servers[_place_of(capacity, ranking, server) : ranking.size[0] + 1]
    for index in range(len(rest) - 1, 0, -1):
        rest[np.uint64(index)] = rest[np.uint64(index - 1)]  # Unsigned indices make this a block copy.
    rest[0] = server
    ranking.size[0] += 1


@inner
def _remove(capacity: Capacity, ranking: Ranking, server: int) -> None:
    rest = ranking.servers[_place_of(capacity, ranking, server) : ranking.size[0]]
    for index in range(len(rest) - 1):
        rest[index] = rest[index + 1]
    ranking.size[0] -= 1


_assign = assigner(_choose, Lift.IF_MOVING, _rank_again)
