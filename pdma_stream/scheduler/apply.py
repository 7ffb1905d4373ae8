"""The one place where commands change the state, whether they were just decided or are read back."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pdma_stream.arrays import NONE, Ints
from pdma_stream.scheduler.state.columns import NEVER
from pdma_stream.scheduler.state.flights import Flight
from pdma_stream.scheduler.state.state import State


class CommandTable(NamedTuple):
    """One tick's commands, with users and servers as indices. A user has at most one."""

    time: int
    # Each placement, migration and release has one entry in each of these.
    ids: Sequence[str]
    users: Ints
    sources: Ints
    targets: Ints
    reasons: Sequence[str]
    # These are the servers that are switched on and off.
    started: Ints
    stopped: Ints

    @classmethod
    def read(cls, state: State, time: int, commands: Sequence[dict[str, Any]]) -> Self:
        """From the commands' fields. Those for a user or a switch for a server that we lack are left out."""
        row_of, index_of = state.users.row_of, state.network.index_of
        moves = [command for command in commands if command.get("user") in row_of]

        def servers(selected: Sequence[dict[str, Any]], field: str) -> Ints:
            return np.array([index_of.get(command[field], NONE) for command in selected], np.int64)

        def switched(action: str, field: str) -> Ints:
            named = servers([command for command in commands if command["action"] == action], field)
            return np.asarray(named[named != NONE])

        return cls(
            time=time,
            ids=[move["id"] for move in moves],
            users=np.array([row_of[move["user"]] for move in moves], np.int64),
            sources=servers(moves, "source"),
            targets=servers(moves, "target"),
            reasons=[move["reason"] for move in moves],
            started=switched("start_server", "target"),
            stopped=switched("stop_server", "source"),
        )


def apply_commands(state: State, commands: CommandTable, *, is_past: bool = False) -> None:
    """With acks on the moves are now in flight, and otherwise they count as done.

    Commands that `is_past` were sent some unknown number of ticks ago. So a move starts no cooldown, and
    with acks on it is in doubt at once.
    """
    users, flights, time = state.users, state.flights, commands.time
    rows, targets = commands.users, commands.targets
    state.power.switch(commands.started, time, on=True)
    state.power.switch(commands.stopped, time, on=False)
    users.command_source[rows], users.command_target[rows] = commands.sources, targets
    users.command_time[rows] = users.command_end_time[rows] = time
    users.command_reason[rows] = commands.reasons

    released, arriving = rows[targets == NONE], targets != NONE
    users.host[released], users.first_report_time[released] = NONE, NEVER
    users.unreported_release_time[released] = time
    for user in users.id[released].tolist():
        flights.forget(user)

    if state.settings.acks.enabled:
        moves = zip(commands.ids, users.id[rows].tolist(), targets.tolist(), commands.reasons, strict=True)
        for command_id, user, target, reason in moves:
            if target != NONE:
                flights.add(Flight(command_id, user, target, reason, state.tick_number, open=not is_past))
    elif is_past:
        users.host[rows[arriving]] = targets[arriving]
    else:
        users.arrive(rows[arriving], targets[arriving], state.tick_number)
