"""What each nearby server would cost each user in ms, now and over the coming ticks."""

import math
from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.capacity import ANY_LOAD, fits
from pdma_stream._kernels.compiler import allocating_kernel, inlined, inner
from pdma_stream._kernels.costs import CostArrays, is_late, km_between, move_km
from pdma_stream._kernels.policies.lookahead.forecast import Forecast
from pdma_stream._kernels.policies.lookahead.nearby import Nearby, far_off, nearby
from pdma_stream._kernels.search.graph import Graph
from pdma_stream._kernels.signatures import FloatMatrix, IntMatrix
from pdma_stream.arrays import NONE, Floats, Ints, Mask

_CANDIDATES, _SPARES, _USUAL = 32, 4, 40
_LATER_SHARE = 0.55  # The service can move again, so only part of a later delay will be felt.
_LATE_NOW_MS, _LATE_LATER_MS = 60.0, 35.0
UNSERVED_MS = 1e11  # Above any move at any price.


class Options(NamedTuple):
    """For each user, `length` servers and their costs, cheapest first. Its host is one, even if NONE."""

    server: IntMatrix
    cost: FloatMatrix
    length: Ints
    staying: Floats


class Preferences(NamedTuple):
    ms_per_km: float
    ms_per_move: float
    threshold_ms: float
    """The limit of a service that has none of its own."""
    overload_threshold: float
    priority: Ints
    ms_per_gb: float
    takes_time: Mask
    """Whether each service's move would end after this tick, so that the present delays do not count."""


def weigh(
    costs: CostArrays, rows: Ints, forecast: Forecast, usual: Graph, preferences: Preferences
) -> Options:
    """The options of these covered users, which come sorted by station."""
    capacity, points, count = costs.capacity, costs.server_points, len(costs.station)
    places, in_use = forecast.station[forecast.station != NONE], capacity.accepting | (capacity.services > 0)
    later = nearby(usual, costs.search, points, places, in_use, _USUAL)
    shape = (count, _CANDIDATES + 1)
    options = Options(np.empty(shape, np.int64), np.zeros(shape), np.zeros(count, np.int64), np.zeros(count))
    now = _candidates(costs, rows, preferences.overload_threshold)
    # A full server is an option too, since another service may yet leave it.
    roomy = costs._replace(capacity=capacity._replace(free_gb=np.full(len(points), np.inf)))
    starts = np.flatnonzero(np.diff(costs.station[rows], prepend=NONE, append=NONE))
    _weigh_all(roomy, preferences, now, later, forecast, rows, starts, options)
    return options


def _candidates(costs: CostArrays, rows: Ints, overload_threshold: float) -> Nearby:
    """Each station's nearest servers.

    Where they are all full and a user is new or late, the nearest with room replace the last few.
    """
    graph, search, capacity, points = costs.whole_graph, costs.search, costs.capacity, costs.server_points
    stations = costs.station[rows]
    table = nearby(graph, search, points, stations, capacity.accepting, _CANDIDATES)
    spare_mips = overload_threshold * capacity.mips - capacity.load_mips
    has_room = capacity.accepting & (capacity.free_gb >= capacity.memory_gb[rows].mean())
    has_room &= spare_mips >= capacity.demand_mips[rows].mean()
    pressed = stations[costs.radio_ms[rows] + costs.staying_ms[rows] >= costs.max_delay_ms[rows]]
    crowded = pressed[(table.server[pressed, -1] != NONE) & ~has_room[table.server[pressed]].any(axis=1)]
    if len(crowded):
        spares = far_off(graph, costs.graph, search, points, crowded, has_room, _SPARES)
        table.server[crowded, -_SPARES:] = spares.server[crowded]
        table.ms[crowded, -_SPARES:] = spares.ms[crowded]
    return table


@inner
def _lateness(ms: float, threshold_ms: float) -> float:
    """A ramp from 0 to 1 around the threshold, since delays drift."""
    return min(1.0, max(0.0, (ms / threshold_ms - 0.8) * 3.75))


@inlined
def cost_now(costs: CostArrays, user: int, backhaul_ms: float) -> float:
    return backhaul_ms + _LATE_NOW_MS * _lateness(
        costs.radio_ms[user] + backhaul_ms, costs.max_delay_ms[user]
    )


@inlined
def price_of_move(costs: CostArrays, preferences: Preferences, user: int, server: int) -> float:
    if costs.capacity.host[user] == NONE:
        return 0.0
    km = move_km(costs, user, server)
    price_ms = costs.migration_ms[user] + preferences.ms_per_km * km + preferences.ms_per_move
    return float(price_ms + preferences.ms_per_gb * costs.moved_gb[user])


@inner
def _cost_later(ms: float, max_delay_ms: float) -> float:
    return _LATER_SHARE * ms + _LATE_LATER_MS * _lateness(ms, max_delay_ms)


@inlined
def _delay_later(
    costs: CostArrays,
    usual: Nearby,
    threshold_ms: float,
    place: int,
    servers: Ints,
    column: Ints,
    out: Floats,
) -> None:
    """The usual delay from a station to each server. Beyond the table, it is guessed from distance."""
    points, out[:] = costs.server_points, -1.0
    known, edge_ms, edge_km = 0, 0.0, 0.01
    while known < _USUAL and usual.server[place, known] != NONE:
        edge_ms = usual.ms[place, known]
        if column[usual.server[place, known]] != NONE:
            out[column[usual.server[place, known]]] = edge_ms
        known += 1
    for index in range(known // 2, known):
        edge_km += km_between(points, place, usual.server[place, index]) / (known - known // 2)
    if known < _USUAL:  # The table has all that can be reached.
        edge_ms = max(edge_ms, 2 * threshold_ms)
    for index in range(len(out)):
        if out[index] < 0:
            further = max(1.05, math.sqrt(km_between(points, place, servers[index]) / edge_km))
            out[index] = edge_ms if costs.graph.direct else edge_ms * further


@allocating_kernel
def _weigh_all(
    costs: CostArrays,
    preferences: Preferences,
    now: Nearby,
    usual: Nearby,
    forecast: Forecast,
    users: Ints,
    starts: Ints,
    out: Options,
) -> None:
    """The users of one station share their candidates, and most of the places that they may go to."""
    capacity, points, threshold_ms = costs.capacity, costs.server_points, preferences.threshold_ms
    places, ticks = forecast.station, forecast.ticks
    column, row = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    servers = np.empty(len(points), np.int64)
    column[:], row[:] = NONE, NONE
    for group in range(len(starts) - 1):
        members, here = range(starts[group], starts[group + 1]), costs.station[users[starts[group]]]
        offered = 0
        while offered < _CANDIDATES and now.server[here, offered] != NONE:
            servers[offered], column[now.server[here, offered]] = now.server[here, offered], offered
            offered += 1
        width, height = offered, 0
        for member in members:
            host = capacity.host[users[member]]
            if host != NONE and column[host] == NONE:
                servers[width], column[host], width = host, width, width + 1
        ahead = np.empty(width)
        later_ms = np.empty((min(len(members) * places.shape[1], len(points)), width))
        later = np.empty_like(later_ms)
        for member in members:
            user, ahead[:] = users[member], 0.0
            for index in range(places.shape[1]):
                place = places[member, index]
                if place == NONE:
                    break
                if row[place] == NONE:
                    _delay_later(costs, usual, threshold_ms, place, servers, column, later_ms[height])
                    for option in range(width):
                        later[height, option] = _cost_later(later_ms[height, option], threshold_ms)
                    row[place], height = height, height + 1
                if costs.max_delay_ms[user] == threshold_ms:
                    for option in range(width):
                        ahead[option] += ticks[member, index] * later[row[place], option]
                else:
                    for option in range(width):
                        cost = _cost_later(later_ms[row[place], option], costs.max_delay_ms[user])
                        ahead[option] += ticks[member, index] * cost
            _rank(costs, preferences, user, servers[:offered], column, now.ms[here], ahead, out)
        for option in range(width):
            column[servers[option]] = NONE
        for member in members:
            for index in range(places.shape[1]):
                row[places[member, index]] = NONE


@inlined
def _rank(
    costs: CostArrays,
    preferences: Preferences,
    user: int,
    servers: Ints,
    column: Ints,
    now_ms: Floats,
    ahead: Floats,
    out: Options,
) -> None:
    """Sort one user's options. `column` gives each server's place in `now_ms` and `ahead`."""
    host, ranked, ranked_cost = costs.capacity.host[user], out.server[user], out.cost[user]
    ms = costs.staying_ms[user]
    must_stay_on_time = preferences.priority[user] > 0 and not is_late(costs, user, ms)
    staying, now_share = UNSERVED_MS, 0.0 if preferences.takes_time[user] else 1.0
    if ms < np.inf:
        staying = now_share * cost_now(costs, user, ms) + ahead[column[host]]
    out.staying[user], ranked[0], ranked_cost[0], count = staying, host, staying, 1
    for server in servers:
        if server == host or not fits(costs.capacity, user, server, ANY_LOAD):
            continue
        ms = now_ms[column[server]]
        if must_stay_on_time and is_late(costs, user, ms):
            continue
        cost = (
            now_share * cost_now(costs, user, ms)
            + ahead[column[server]]
            + price_of_move(costs, preferences, user, server)
        )
        hole = count
        while hole and ranked_cost[hole - 1] > cost:
            ranked_cost[hole], ranked[hole], hole = ranked_cost[hole - 1], ranked[hole - 1], hole - 1
        ranked_cost[hole], ranked[hole], count = cost, server, count + 1
    out.length[user] = count
