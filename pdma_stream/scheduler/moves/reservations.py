"""Room that is being made for a service stays reserved for it, until it is used or the wait times out."""

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.scheduler.state.network import UP
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.view import TickView


def expire(state: State, view: TickView) -> None:
    """Drop the reservations that have timed out, or that their service no longer needs or can use."""
    users, network, costs = state.users, state.network, view.costs
    rows = np.flatnonzero(users.reserved_on != NONE)
    if not len(rows):
        return
    servers = users.reserved_on[rows]
    users.reservation_ticks[rows] -= 1
    is_waiting = (view.late[rows] | (users.host[rows] == NONE)) & (users.target[rows] == NONE)
    communication_ms = costs.radio_ms[rows] + costs.backhaul_ms(rows, servers)
    is_usable = (network.state[servers] == UP) & network.own[servers]
    is_usable &= ~costs.zones.outside(users.reserved_on)[rows] & (communication_ms < costs.max_delay_ms[rows])
    users.reserved_on[rows[~(is_waiting & is_usable & (users.reservation_ticks[rows] >= 0))]] = NONE


def renew(state: State, reservations: dict[int, int]) -> None:
    """Keep only those that this tick asked for. The others have been used, or are no longer needed."""
    users = state.users
    before, users.reserved_on = users.reserved_on, np.full(len(users), NONE)
    for user, server in reservations.items():
        users.reserved_on[user] = server
        if server != before[user]:
            users.reservation_ticks[user] = state.settings.acks.timeout_ticks
