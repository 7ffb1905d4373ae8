"""Brings a state up to date from the commands that were sent."""

from collections.abc import Iterator
from copy import copy
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.scheduler.apply import CommandTable, apply_commands
from pdma_stream.scheduler.state.placements import adopt_placements
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import NEVER

_MOVES = ("place", "migrate", "release")
_SWITCHES = ("start_server", "stop_server")


def adopt_commands(state: State, commands: list[dict[str, Any]]) -> int:
    """Apply the commands that the state has not seen, and return how many.

    With acks on, each move is in doubt until its ack is read again, or it is asked for again.
    """
    state.users.rows_for(
        np.array([each["user"] for each in commands if each.get("action") in _MOVES], object)
    )
    unseen = list(_unseen(state, commands))
    for time, of_one_tick in groupby(unseen, itemgetter("time")):
        apply_commands(state, CommandTable.read(state, time, list(of_one_tick)), is_past=True)
    return len(unseen)


def _unseen(state: State, commands: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Leave out repeats: the commands that are no later than the last one for their user or server."""
    users, index_of = state.users, state.network.index_of
    user_times, server_times = users.command_time.copy(), state.power.switched_time.copy()
    for command in commands:
        if command.get("action") in _MOVES:
            times, index = user_times, users.row_of.get(command["user"])
        elif command.get("action") in _SWITCHES:
            times, index = server_times, index_of.get(command["target"] or command["source"])
        else:
            continue
        if index is not None and command["time"] > times[index]:
            times[index] = command["time"]
            yield command


def presume_stopped(state: State) -> None:
    """Old commands have expired. An unused server that the rest do not name was stopped before them."""
    unknown = state.power.managed & np.isinf(state.power.switched_time)
    unknown[state.users.host[state.users.host != NONE]] = False
    unknown[state.users.target[state.users.target != NONE]] = False
    unknown[[flight.target for flight in state.flights.by_id.values()]] = False
    state.power.stopped |= unknown


def adopt_reports(state: State) -> None:
    """Salvaged placements are judged anew, against the commands. They show services that never had one."""
    state.users.is_report_waiting[:] = state.users.report_time > NEVER
    adopt_placements(state)


def hold_for_needs(state: State) -> int:
    """Hold every service whose needs were lost, until they come again. Returns how many are held."""
    users = state.users
    held = ((users.host != NONE) | state.among(state.flights.by_user.keys())) & ~users.has_needs()
    users.needs_lost_time[held] = state.closed
    return int(held.sum())


def share_out(whole: State, region: State, router: State, is_in_router: Mask) -> None:
    """Each service goes to the region of its server. Both states are new, and have the same stations."""
    users, everyone = whole.users, np.arange(whole.network.count)
    placed, network = users.host != NONE, region.network
    is_here = network.region_of[users.host] == network.regions.index(network.region)
    for state, rows in (
        (region, placed & is_here),
        (router, (placed | (users.told_time > NEVER)) & is_in_router),
    ):
        state.users.merge(users.rows(rows))
        state.power.fill(whole.power.columns(), everyone)
        state.network.set_states(whole.network.standing_states())
        state.closed, state.controls = whole.closed, copy(whole.controls)
    region.network.set_links(whole.network.standing_links())
