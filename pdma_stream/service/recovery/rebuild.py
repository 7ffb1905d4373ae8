"""Brings a state up to date from the commands that were sent."""

from typing import Any

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.scheduler.state.flights import Flight
from pdma_stream.scheduler.state.placements import adopt_placements
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import NEVER

_MOVES = ("place", "migrate", "release")
_SWITCHES = ("start_server", "stop_server")


def adopt_switches(state: State, commands: list[dict[str, Any]]) -> int:
    power, count = state.power, 0
    for command in (command for command in commands if command.get("action") in _SWITCHES):
        server = state.network.index_of.get(command["target"] or command["source"])
        if server is not None and command["time"] > power.switched_time[server]:
            power.switch(server, command["time"], on=command["action"] == "start_server")
            count += 1
    return count


def presume_stopped(state: State) -> None:
    """Old commands have expired. An unused server that the rest do not name was stopped before them."""
    unknown = state.power.managed & np.isinf(state.power.switched_time)
    unknown[state.users.host[state.users.host != NONE]] = False
    unknown[[flight.target for flight in state.flights.by_id.values()]] = False
    state.power.stopped |= unknown


def adopt_moves(state: State, commands: list[dict[str, Any]]) -> int:
    """With acks on, each move is in doubt until its ack is read again, or it is asked for again."""
    users, flights, index_of = state.users, state.flights, state.network.index_of
    moves = [command for command in commands if command.get("action") in _MOVES]
    rows, count = users.rows_for(np.array([move["user"] for move in moves], object)).tolist(), 0
    for row, move in zip(rows, moves, strict=True):
        if move["time"] <= users.command_time[row]:
            continue  # A repeat.
        count += 1
        source, target = index_of.get(move["source"], NONE), index_of.get(move["target"], NONE)
        users.command_time[row], users.command_reason[row] = move["time"], move["reason"]
        users.command_end_time[row] = move["time"]
        users.command_source[row], users.command_target[row] = source, target
        if target == NONE or not state.settings.acks.enabled:
            flights.forget(move["user"])
            users.host[row] = target
        else:
            flights.add(Flight(move["id"], move["user"], target, move["reason"], state.tick_number, False))
    return count


def adopt_reports(state: State) -> None:
    """Salvaged placements are judged anew, against the commands. They show services that never had one."""
    state.users.is_report_waiting[:] = state.users.report_time > NEVER
    adopt_placements(state)


def hold_for_needs(state: State) -> int:
    """Of every service whose needs we do not have. Returns how many."""
    users = state.users
    held = ((users.host != NONE) | state.among(state.flights.by_user.keys())) & ~users.has_needs()
    users.needs_lost_time[held] = state.closed
    return int(held.sum())


def share_out(whole: State, region: State, router: State, is_in_router: Mask) -> None:
    """Each service goes to the region of its server. Both states are new, and have the same stations."""
    users, everyone = whole.users, np.arange(whole.network.count)
    placed = users.host != NONE
    for state, rows in (
        (region, placed & region.network.own[users.host]),
        (router, (placed | (users.told_time > NEVER)) & is_in_router),
    ):
        state.users.merge({name: column[rows] for name, column in users.columns().items()})
        state.power.fill(whole.power.columns(), everyone)
        state.closed = whole.closed
