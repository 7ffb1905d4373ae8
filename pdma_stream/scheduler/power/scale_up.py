"""Finds the servers that users cannot do without, by trying out where their services could go."""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.compiled import compiled
from pdma_stream.model.paths import Graph, Search
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, Capacity, keep_fitting, lift, put
from pdma_stream.scheduler.moves.room_search import least_delay
from pdma_stream.scheduler.state.network import UP
from pdma_stream.scheduler.state.users import sum_by_server
from pdma_stream.scheduler.state.view import TickView

OPEN, WARM, ASLEEP, KEPT_OFF = range(4)
"""How readily a server is called on. A warm one is on, but starting or closed."""


class _Needs(NamedTuple):
    station: Ints
    reach_ms: Floats
    """The backhaul delay below which a server is in reach."""
    staying_ms: Floats
    must_move: Mask
    without_server: Mask
    fit_threshold: float


def needed_servers(view: TickView, capacity: Capacity, movable: Mask, readiness: Ints) -> tuple[Ints, Ints]:
    """The users whose service needs another server, and one for each, calling on as few as will do."""
    users, network, settings = view.users, view.network, view.settings
    new = view.covered & (users.host == NONE)
    must_move = new | view.outside_zones | ((users.host != NONE) & ~network.is_in(UP, users.host))
    needs = _Needs(
        users.station,
        view.max_delay_ms - view.radio_ms,
        view.backhaul_ms,
        must_move,
        new | view.on_down,
        float(settings.pdma.fit_threshold),
    )
    pressed = movable & (must_move | view.late)
    rows = np.flatnonzero(pressed)
    rows = view.by_priority(rows[np.argsort(-view.communication_ms[rows], kind="stable")])
    rows = np.concatenate([rows, _excess(view, movable & view.judged & ~pressed, pressed)])
    offers = capacity.accepting & (readiness <= np.arange(KEPT_OFF + 1)[:, None])
    trial, backhaul = capacity.scratch()._replace(accepting=offers[OPEN]), view.backhaul
    _try_all(backhaul.graph, backhaul.search, trial, offers, readiness, needs, rows)
    rows = rows[trial.host[rows] != capacity.host[rows]]
    return rows, trial.host[rows]


def _excess(view: TickView, candidates: Mask, leaving: Mask) -> Ints:
    """The services, lowest priority and largest first, without which no server would be overloaded."""
    users, mips = view.users, view.network.stations.mips
    demand = users.demand_mips
    staying = (users.host != NONE) & (users.target == NONE) & ~leaving
    over = sum_by_server(users.host[staying], demand[staying], len(mips))
    over += view.network.workload_mips
    over -= view.settings.servers.overload_threshold * mips
    rows, excess = np.flatnonzero(candidates & (over[users.host] > 0)), []
    for user in rows[np.lexsort((-demand[rows], users.priority[rows]))].tolist():
        if over[users.host[user]] > 0:
            over[users.host[user]] -= demand[user]
            excess.append(user)
    return np.array(excess, np.int64)


@compiled
def _try_all(
    graph: Graph,
    search: Search,
    capacity: Capacity,
    offers: Mask,
    readiness: Ints,
    needs: _Needs,
    users: Ints,
) -> None:
    """Row n of `offers` has the servers of readiness n or better. Row 0 is the capacity's own `accepting`."""
    for user in users:
        lift(capacity, user)
    for user in users:
        server = _choose(graph, search, capacity, offers, needs, user)
        if server != NONE and readiness[server] != OPEN:
            for level in range(len(offers)):
                offers[level, server] = True
        put(capacity, user, capacity.host[user] if server == NONE else server)


@compiled
def _choose(graph: Graph, search: Search, capacity: Capacity, offers: Mask, needs: _Needs, user: int) -> int:
    """In reach if possible; else nearer than now; else, for a service that cannot stay, anywhere."""
    station, staying_ms, reach_ms = needs.station[user], needs.staying_ms[user], needs.reach_ms[user]
    levels = KEPT_OFF + 1 if needs.without_server[user] else KEPT_OFF
    if station != NONE:
        for level in range(KEPT_OFF):
            offer = _offering(capacity, offers[level])
            server = least_delay(graph, search, offer, user, station, reach_ms, needs.fit_threshold)
            if server != NONE:
                return server
        if staying_ms >= reach_ms:
            offer = _offering(capacity, offers[ASLEEP])
            server = least_delay(graph, search, offer, user, station, staying_ms, needs.fit_threshold)
            if server != NONE:
                return server
        for level in range(levels if needs.must_move[user] else 0):
            offer = _offering(capacity, offers[level])
            server = least_delay(graph, search, offer, user, station, np.inf, ANY_LOAD)
            if server != NONE:
                return server
    if needs.must_move[user] and capacity.host[user] != NONE and staying_ms == np.inf:
        for level in range(levels):
            servers = np.arange(len(capacity.mips))
            if keep_fitting(_offering(capacity, offers[level]), user, servers, len(servers), ANY_LOAD):
                return int(servers[0])
    return NONE


@compiled
def _offering(capacity: Capacity, accepting: Mask) -> Capacity:
    """Compiled code has no `_replace`."""
    return Capacity(accepting, *capacity[1:])
