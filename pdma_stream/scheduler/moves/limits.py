"""Which migrations the limits allow: those on what a tick starts, and those on what is under way."""

import numpy as np

from pdma_stream._kernels.limits import Allowance, admit
from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State


def within_limits(
    state: State, users: Ints, sources: Ints, targets: Ints, regions: Ints | None = None
) -> Mask:
    """For migrations in the order of their rank. Where several regions start them, each has its own count."""
    limits, network = state.settings.limits, state.network
    regions = np.zeros(len(users), np.int64) if regions is None else regions

    def allowance(in_region: int | None, on_server: int | None) -> Allowance:
        left = _left(in_region, len(network.regions)), _left(on_server, network.count)
        return Allowance(*left, regions.copy(), sources.copy(), targets.copy())

    starts = allowance(limits.migrations_per_tick, limits.migrations_per_server)
    flights = allowance(limits.moves_in_flight, limits.moves_in_flight_per_server)
    if limits.bound_flights:
        _count_flights(state, users, flights)
    admitted = np.zeros(len(users), bool)
    admit(starts, flights, admitted)
    return admitted


def _left(limit: int | None, count: int) -> Floats:
    return np.full(count, np.inf if limit is None else limit, float)


def _count_flights(state: State, movers: Ints, allowance: Allowance) -> None:
    """A move that has timed out may still be running, so it counts. Asking for it again adds nothing."""
    users, network = state.users, state.network
    is_running = network.state != DOWN
    doubts = np.array(state.flights.doubtful_places(), np.int64).reshape(-1, 2)
    doubts = doubts[is_running[doubts[:, 1]]]
    open_rows = np.flatnonzero((users.target != NONE) & (users.target != users.host))
    rows, targets = np.append(open_rows, doubts[:, 0]), np.append(users.target[open_rows], doubts[:, 1])
    copies = (users.host[rows] != NONE) & is_running[users.host[rows]]
    rows, targets = rows[copies], targets[copies]

    moving = np.unique(rows)
    busy_rows, busy_servers = np.append(rows, moving), np.append(targets, users.host[moving])
    allowance.left_in_region[:] -= len(moving)
    allowance.left_on_server[:] -= np.bincount(busy_servers, minlength=network.count)
    if len(doubts):
        allowance.region[np.isin(movers, moving)] = NONE
        for ends in (allowance.source, allowance.target):
            ends[np.isin(movers * network.count + ends, busy_rows * network.count + busy_servers)] = NONE
