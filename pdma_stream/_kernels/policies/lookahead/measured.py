"""Each user's options when delays are measured. Its present estimates are expected to last a few ticks."""

import numpy as np

from pdma_stream._kernels.capacity import fits, is_open_to
from pdma_stream._kernels.compiler import inlined, kernel
from pdma_stream._kernels.costs import CostArrays, is_late, servers_by_delay
from pdma_stream._kernels.policies.lookahead.options import (
    UNSERVED_MS,
    Options,
    Preferences,
    cost_now,
    price_of_move,
)
from pdma_stream.arrays import Ints

_CANDIDATES, _SPARES = 12, 4
_LASTING_TICKS = 4


def weigh_measured(costs: CostArrays, rows: Ints, preferences: Preferences) -> Options:
    """The options of these covered users: the cheapest servers, and a few more that have room."""
    count = len(costs.station)
    shape = (count, 1 + _CANDIDATES + _SPARES)
    options = Options(np.empty(shape, np.int64), np.zeros(shape), np.zeros(count, np.int64), np.zeros(count))
    _weigh_all(costs, preferences, rows, options)
    return options


@inlined
def _cost(costs: CostArrays, user: int, ms: float) -> float:
    return cost_now(costs, user, ms) + (_LASTING_TICKS - 1) * ms


@inlined
def _insert(out: Options, user: int, count: int, most: int, server: int, cost: float) -> int:
    """Into the sorted options, of which the dearest drops out beyond `most`. Returns how many there are."""
    servers, costs = out.server[user], out.cost[user]
    hole = min(count, most - 1)
    while hole and costs[hole - 1] > cost:
        costs[hole], servers[hole], hole = costs[hole - 1], servers[hole - 1], hole - 1
    costs[hole], servers[hole] = cost, server
    return min(count + 1, most)


@kernel
def _weigh_all(costs: CostArrays, preferences: Preferences, users: Ints, out: Options) -> None:
    capacity = costs.capacity
    for user in users:
        host, staying_ms, ranked_cost = capacity.host[user], costs.staying_ms[user], out.cost[user]
        must_stay_on_time = preferences.priority[user] > 0 and not is_late(costs, user, staying_ms)
        found = servers_by_delay(costs, user, np.inf, True)

        # A full server is a candidate too, since another service may yet leave it.
        count = 0
        for server in found.stations:
            ms = found.ms[server]
            if count == _CANDIDATES and _LASTING_TICKS * ms >= ranked_cost[count - 1]:
                continue
            if server == host or (must_stay_on_time and is_late(costs, user, ms)):
                continue
            cost = _cost(costs, user, ms) + price_of_move(costs, preferences, user, server)
            if (count < _CANDIDATES or cost < ranked_cost[count - 1]) and is_open_to(capacity, user, server):
                count = _insert(out, user, count, _CANDIDATES, server, cost)

        has_room = count < _CANDIDATES
        for option in range(count):
            has_room = has_room or _has_room(costs, preferences, user, out.server[user, option])
        for server in found.stations[: 0 if has_room else len(found.stations)]:
            ms = found.ms[server]
            if must_stay_on_time and is_late(costs, user, ms):
                continue
            if server != host and _has_room(costs, preferences, user, server):
                cost = _cost(costs, user, ms) + price_of_move(costs, preferences, user, server)
                if count < _CANDIDATES + _SPARES or cost < ranked_cost[count - 1]:
                    count = _insert(out, user, count, _CANDIDATES + _SPARES, server, cost)

        out.staying[user] = _cost(costs, user, staying_ms) if staying_ms < np.inf else UNSERVED_MS
        out.length[user] = _insert(out, user, count, count + 1, host, out.staying[user])


@inlined
def _has_room(costs: CostArrays, preferences: Preferences, user: int, server: int) -> bool:
    return fits(costs.capacity, user, server, preferences.overload_threshold)
