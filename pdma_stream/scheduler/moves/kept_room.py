"""Room that is being made for a service is kept for it from tick to tick, until it is used or times out."""

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.scheduler.state.network import UP
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.view import TickView


def give_up_unwanted(state: State, view: TickView) -> None:
    users, network = state.users, state.network
    rows = np.flatnonzero(users.kept_room != NONE)
    if not len(rows):
        return
    servers = users.kept_room[rows]
    users.kept_room_ticks[rows] -= 1
    is_waiting = (view.late[rows] | (users.host[rows] == NONE)) & (users.target[rows] == NONE)
    is_in_reach = view.radio_ms[rows] + view.backhaul_ms_to(rows, servers) < view.max_delay_ms[rows]
    is_usable = (
        (network.state[servers] == UP) & network.own[servers] & ~view.zones.outside(users.kept_room)[rows]
    )
    users.kept_room[rows[~(is_waiting & is_in_reach & is_usable & (users.kept_room_ticks[rows] >= 0))]] = NONE


def note_kept(state: State, kept_rooms: dict[int, int]) -> None:
    """Those that this tick did not keep have been used, or are no longer needed."""
    users = state.users
    before, users.kept_room = users.kept_room, np.full(len(users), NONE)
    for user, server in kept_rooms.items():
        users.kept_room[user] = server
        if server != before[user]:
            users.kept_room_ticks[user] = state.settings.acks.timeout_ticks
