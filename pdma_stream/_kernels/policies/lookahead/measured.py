"""The choice of servers when delays are measured. A user's estimates are expected to last a few ticks.

A site holds hundreds of services. Trying to push each of them on would take quadratic time, so none is.
"""

import numpy as np

from pdma_stream._kernels.capacity import ANY_LOAD, Capacity, fits, is_open_to, move
from pdma_stream._kernels.compiler import inlined, kernel
from pdma_stream._kernels.costs import CostArrays, is_late, servers_within
from pdma_stream._kernels.policies.lookahead.local_search import LEAST_GAIN_MS, ROUNDS, added_cost
from pdma_stream._kernels.policies.lookahead.options import (
    UNSERVED_MS,
    Options,
    Preferences,
    cost_now,
    price_of_move,
)
from pdma_stream._kernels.search.workspace import Found
from pdma_stream.arrays import NONE, Floats, Ints

_CANDIDATES, _SPARES = 8, 4
_LASTING_TICKS = 4


def weigh_measured(costs: CostArrays, rows: Ints, preferences: Preferences) -> Options:
    """The options of these covered users: the cheapest servers, and if those are full, some that are not."""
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
    capacity, threshold = costs.capacity, preferences.overload_threshold
    for user in users:
        host, staying_ms = capacity.host[user], costs.staying_ms[user]
        staying = out.staying[user] = _cost(costs, user, staying_ms) if staying_ms < np.inf else UNSERVED_MS
        # A move must save its price, less what it takes off its server's load.
        least_price = 0.0 if host == NONE else price_of_move(costs, preferences, user, host)
        dearest = staying
        if staying_ms < np.inf:
            load, limit = capacity.load_mips[host], threshold * capacity.mips[host]
            dearest -= added_cost(load, limit, 0.0, -capacity.demand_mips[user], 0.0)
        found = servers_within(costs, user, (dearest - least_price) / _LASTING_TICKS)

        # Full servers are among the first, since another service may yet leave them.
        count, has_room = _add_cheapest(costs, preferences, user, found, least_price, 0, out), False
        for option in range(count):
            has_room = has_room or fits(capacity, user, out.server[user, option], threshold)
        if count == _CANDIDATES and not has_room:
            count = _add_cheapest(costs, preferences, user, found, least_price, count, out)
        out.length[user] = _insert(out, user, count, count + 1, host, staying)


@inlined
def _add_cheapest(
    costs: CostArrays,
    preferences: Preferences,
    user: int,
    found: Found,
    least_price: float,
    count: int,
    out: Options,
) -> int:
    """The candidates or, after `count` of those, the spares. Returns how many options that makes."""
    capacity, needs_room, most = costs.capacity, count > 0, count + (_SPARES if count else _CANDIDATES)
    must_stay_on_time = preferences.priority[user] > 0 and not is_late(costs, user, costs.staying_ms[user])
    host, to_beat = capacity.host[user], np.inf
    for server in found.stations:
        ms = found.ms[server]
        if _LASTING_TICKS * ms + least_price >= to_beat or server == host:
            continue
        if not is_open_to(capacity, user, server) or (must_stay_on_time and is_late(costs, user, ms)):
            continue
        cost = _cost(costs, user, ms) + price_of_move(costs, preferences, user, server)
        if cost < to_beat and (
            not needs_room or fits(capacity, user, server, preferences.overload_threshold)
        ):
            count = _insert(out, user, count, most, server, cost)
            to_beat = out.cost[user, most - 1] if count == most else np.inf
    return count


def best_servers_alone(
    options: Options, capacity: Capacity, users: Ints, priority: Ints, overload_threshold: float
) -> Ints:
    """A server for each of these users. They choose by priority, and then by what they have to gain."""
    in_turn = users[np.lexsort((options.cost[users, 0] - options.staying[users], -priority[users]))]
    trial, limit_mips = capacity.copy(), np.maximum(overload_threshold * capacity.mips, 1e-9)
    _choose_in_turn(options, trial, in_turn[options.length[in_turn] > 1], limit_mips, capacity.host)
    return trial.host[users]


@kernel
def _choose_in_turn(options: Options, trial: Capacity, users: Ints, limit_mips: Floats, origin: Ints) -> None:
    """A service moves at most once. Those that stay get further turns, as others leave room."""
    load = trial.load_mips
    for turn in range(ROUNDS * len(users)):
        user = users[turn % len(users)]
        source, mips, staying = trial.host[user], trial.demand_mips[user], options.staying[user]
        if source != origin[user]:
            continue
        if source != NONE:
            staying -= added_cost(load[source], limit_mips[source], 0.0, -mips, 0.0)
        best, best_gain = NONE, LEAST_GAIN_MS
        for option in range(options.length[user]):
            target = options.server[user, option]
            if target != source and fits(trial, user, target, ANY_LOAD):
                gain = staying - options.cost[user, option]
                gain -= added_cost(load[target], limit_mips[target], 0.0, mips, 0.0)
                if gain > best_gain:
                    best, best_gain = target, gain
        if best != NONE:
            move(trial, user, best)
