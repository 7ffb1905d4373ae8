"""What each nearby server would cost each user in ms, now and over the coming ticks."""

import math
from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model.compiled import compiled
from pdma_stream.model.geography import EARTH_RADIUS_M
from pdma_stream.model.paths import Graph
from pdma_stream.policies.lookahead.nearby import Nearby, far_off, nearby
from pdma_stream.policies.lookahead.trails import Forecast
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, Capacity, keep_fitting
from pdma_stream.scheduler.plan import Plan

_CANDIDATES, _SPARES, _USUAL = 32, 4, 40
_LATER_SHARE = 0.55  # The service can move again, so only part of a later delay will be felt.
_LATE_NOW_MS, _LATE_LATER_MS = 60.0, 35.0
_UNSERVED_MS = 1e11  # Above any move at any price.


class Options(NamedTuple):
    """For each user, `length` servers and their costs, cheapest first. Its host is one, even if NONE."""

    server: Ints
    cost: Floats
    length: Ints
    staying: Floats


class _Scene(NamedTuple):
    station: Ints
    radio_ms: Floats
    staying_ms: Floats
    points: Floats
    direct: bool
    ms_per_km: float
    migration_ms: float
    threshold_ms: float
    max_delay_ms: Floats
    priority: Ints


def weigh(plan: Plan, rows: Ints, forecast: Forecast, usual: Graph, ms_per_km: float) -> Options:
    """The options of these covered users, which come sorted by station."""
    internals = Internals(plan)
    capacity, points = internals.capacity, internals.server_points
    delay, count = plan.settings.delay, len(plan.host)
    scene = _Scene(
        plan.station,
        plan.radio_ms,
        internals.backhaul_ms,
        points,
        usual.direct,
        ms_per_km,
        float(delay.migration_ms),
        float(delay.threshold_ms),
        plan.max_delay_ms,
        plan.priority,
    )
    places, in_use = forecast.station[forecast.station != NONE], capacity.accepting | (capacity.services > 0)
    later = nearby(usual, plan.backhaul.search, points, places, in_use, _USUAL)
    shape = (count, _CANDIDATES + 1)
    options = Options(np.empty(shape, np.int64), np.zeros(shape), np.zeros(count, np.int64), np.zeros(count))
    now = _candidates(plan, capacity, points, rows)
    roomy = capacity._replace(free_gb=np.full(len(points), np.inf))  # Another service may yet make way.
    starts = np.flatnonzero(np.diff(scene.station[rows], prepend=NONE, append=NONE))
    _weigh_all(now, later, forecast, scene, roomy, rows, starts, options)
    return options


def _candidates(plan: Plan, capacity: Capacity, points: Floats, rows: Ints) -> Nearby:
    """Where they are all full and a user is new or late, the last few give way to the nearest with room."""
    graph, search = plan.backhaul.graph, plan.backhaul.search
    stations = plan.station[rows]
    table = nearby(graph, search, points, stations, capacity.accepting, _CANDIDATES)
    spare_mips = plan.settings.servers.overload_threshold * capacity.mips - capacity.load_mips
    has_room = capacity.accepting & (capacity.free_gb >= capacity.memory_gb[rows].mean())
    has_room &= spare_mips >= capacity.demand_mips[rows].mean()
    pressed = stations[plan.communication_ms[rows] >= plan.max_delay_ms[rows]]
    crowded = pressed[(table.server[pressed, -1] != NONE) & ~has_room[table.server[pressed]].any(axis=1)]
    if len(crowded):
        spares = far_off(graph, search, points, crowded, has_room, _SPARES)
        table.server[crowded, -_SPARES:], table.ms[crowded, -_SPARES:] = (
            spares.server[crowded],
            spares.ms[crowded],
        )
    return table


@compiled
def _km(points: Floats, a: int, b: int) -> float:
    """The chord, which over a region is as good as the great circle."""
    x, y, z = points[a, 0] - points[b, 0], points[a, 1] - points[b, 1], points[a, 2] - points[b, 2]
    return math.sqrt(x * x + y * y + z * z) * (EARTH_RADIUS_M / 1000)


@compiled
def _lateness(ms: float, threshold_ms: float) -> float:
    """A ramp from 0 to 1 around the threshold, since delays drift."""
    return min(1.0, max(0.0, (ms / threshold_ms - 0.8) * 3.75))


@compiled
def _cost_later(ms: float, max_delay_ms: float) -> float:
    return _LATER_SHARE * ms + _LATE_LATER_MS * _lateness(ms, max_delay_ms)


@compiled
def _delay_later(usual: Nearby, scene: _Scene, place: int, servers: Ints, column: Ints, out: Floats) -> None:
    """To each server from that place. Beyond the table, it is guessed from distance."""
    out[:] = -1.0
    known, edge_ms, edge_km = 0, 0.0, 0.01
    while known < _USUAL and usual.server[place, known] != NONE:
        edge_ms = usual.ms[place, known]
        if column[usual.server[place, known]] != NONE:
            out[column[usual.server[place, known]]] = edge_ms
        known += 1
    for index in range(known // 2, known):
        edge_km += _km(scene.points, place, usual.server[place, index]) / (known - known // 2)
    if known < _USUAL:  # The table has all that can be reached.
        edge_ms = max(edge_ms, 2 * scene.threshold_ms)
    for index in range(len(out)):
        if out[index] < 0:
            further = max(1.05, math.sqrt(_km(scene.points, place, servers[index]) / edge_km))
            out[index] = edge_ms if scene.direct else edge_ms * further


@compiled
def _weigh_all(
    now: Nearby,
    usual: Nearby,
    forecast: Forecast,
    scene: _Scene,
    capacity: Capacity,
    users: Ints,
    starts: Ints,
    out: Options,
) -> None:
    """The users of one station share their candidates, and most of the places that they may go to."""
    points, (places, ticks) = scene.points, forecast
    column, row = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    servers, fitting = np.empty(len(points), np.int64), np.empty(_CANDIDATES, np.int64)
    column[:], row[:] = NONE, NONE
    for group in range(len(starts) - 1):
        members, here = range(starts[group], starts[group + 1]), scene.station[users[starts[group]]]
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
                    _delay_later(usual, scene, place, servers, column, later_ms[height])
                    for option in range(width):
                        later[height, option] = _cost_later(later_ms[height, option], scene.threshold_ms)
                    row[place], height = height, height + 1
                if scene.max_delay_ms[user] == scene.threshold_ms:
                    for option in range(width):
                        ahead[option] += ticks[member, index] * later[row[place], option]
                else:
                    for option in range(width):
                        cost = _cost_later(later_ms[row[place], option], scene.max_delay_ms[user])
                        ahead[option] += ticks[member, index] * cost
            for option in range(offered):
                fitting[option] = servers[option]
            count = keep_fitting(capacity, user, fitting, offered, ANY_LOAD)
            _rank(now.ms[here], ahead, column, fitting[:count], scene, user, capacity.host[user], out)
        for option in range(width):
            column[servers[option]] = NONE
        for member in members:
            for index in range(places.shape[1]):
                row[places[member, index]] = NONE


@compiled
def _rank(
    now_ms: Floats,
    ahead: Floats,
    column: Ints,
    servers: Ints,
    scene: _Scene,
    user: int,
    host: int,
    out: Options,
) -> None:
    radio_ms, ms, ranked, costs = (
        scene.radio_ms[user],
        scene.staying_ms[user],
        out.server[user],
        out.cost[user],
    )
    max_delay_ms, staying = scene.max_delay_ms[user], _UNSERVED_MS
    must_stay_on_time = scene.priority[user] > 0 and radio_ms + ms < max_delay_ms
    if ms < np.inf:
        staying = ms + _LATE_NOW_MS * _lateness(radio_ms + ms, max_delay_ms) + ahead[column[host]]
    out.staying[user], ranked[0], costs[0], count = staying, host, staying, 1
    for server in servers:
        if server == host:
            continue
        ms = now_ms[column[server]]
        if must_stay_on_time and radio_ms + ms >= max_delay_ms:
            continue
        cost = ms + _LATE_NOW_MS * _lateness(radio_ms + ms, max_delay_ms) + ahead[column[server]]
        if host != NONE:
            cost += scene.migration_ms + scene.ms_per_km * _km(scene.points, host, server)
        hole = count
        while hole and costs[hole - 1] > cost:
            costs[hole], ranked[hole], hole = costs[hole - 1], ranked[hole - 1], hole - 1
        costs[hole], ranked[hole], count = cost, server, count + 1
    out.length[user] = count
