"""Which migrations the limits allow: those on what a tick starts, and those on what is under way."""

import numpy as np

from pdma_stream._kernels.limits import Allowance, admit
from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State

_TIMEOUTS_UNTIL_STUCK = 3
_FIRST, _LAST = 0, -1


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


def is_stuck(state: State) -> Mask:
    """The services whose moves have long gone unanswered. They must not keep others waiting for ever."""
    return _long_unanswered(state, _FIRST)


def _long_unanswered(state: State, flight: int) -> Mask:
    oldest = state.tick_number - _TIMEOUTS_UNTIL_STUCK * state.settings.acks.timeout_ticks
    by_user = state.flights.by_user if state.settings.limits.bound_flights else {}
    return state.among({user for user, flights in by_user.items() if flights[flight].tick_number <= oldest})


def _left(limit: int | None, count: int) -> Floats:
    return np.full(count, np.inf if limit is None else limit, float)


def _count_flights(state: State, movers: Ints, allowance: Allowance) -> None:
    """A move that has timed out may still be running, so it counts for a while.

    Asking for it again adds nothing, until the service is stuck. Then that waits its turn.
    """
    users, network = state.users, state.network
    is_running = network.state != DOWN
    doubts = np.array(state.flights.doubtful_places(), np.int64).reshape(-1, 2)
    doubts = doubts[is_running[doubts[:, 1]] & ~_long_unanswered(state, _LAST)[doubts[:, 0]]]
    open_rows = np.flatnonzero((users.target != NONE) & (users.target != users.host))
    rows, targets = np.append(open_rows, doubts[:, 0]), np.append(users.target[open_rows], doubts[:, 1])
    copies = (users.host[rows] != NONE) & is_running[users.host[rows]]
    rows, targets = rows[copies], targets[copies]

    moving = np.unique(rows)
    busy_rows, busy_servers = np.append(rows, moving), np.append(targets, users.host[moving])
    allowance.left_in_region[:] -= len(moving)
    allowance.left_on_server[:] -= np.bincount(busy_servers, minlength=network.count)
    if len(doubts):
        repeats = np.isin(movers, moving) & ~is_stuck(state)[movers]
        allowance.region[repeats] = NONE
        for ends in (allowance.source, allowance.target):
            is_counted = np.isin(movers * network.count + ends, busy_rows * network.count + busy_servers)
            ends[repeats & is_counted] = NONE
