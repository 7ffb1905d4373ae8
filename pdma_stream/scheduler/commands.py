"""Turns a tick's moves into commands, and notes in the state that they were issued."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.collector import collector_paused
from pdma_stream.model.results import Command
from pdma_stream.scheduler.moves.gate import Move, Urgency
from pdma_stream.scheduler.state.flights import Flight
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import NEVER
from pdma_stream.scheduler.state.view import TickView


class MoveColumns(NamedTuple):
    users: Ints
    sources: Ints
    targets: Ints
    reasons: list[str]
    backhaul_ms: Floats
    """From the user's station to the target."""
    km: Floats
    """NaN unless the move has both a source and a target."""

    @classmethod
    def of(cls, moves: list[Move], view: TickView) -> Self:
        users = np.array([move.user for move in moves], np.int64)
        sources = np.array([move.source for move in moves], np.int64)
        targets = np.array([move.target for move in moves], np.int64)
        is_migration = (sources != NONE) & (targets != NONE)
        km = np.where(is_migration, view.network.km_between(sources, targets), np.nan)
        reasons = [move.reason for move in moves]
        return cls(users, sources, targets, reasons, view.backhaul_ms_to(users, targets), km)


def issue_moves(state: State, view: TickView, moves: MoveColumns, first_seq: int) -> list[Command]:
    with collector_paused():
        commands = _move_commands(view, moves, first_seq)
    _note_issued(state, view.time, moves, commands)
    return commands


def adopt_commands(state: State, view: TickView, commands: list[Command]) -> MoveColumns:
    """As if we had issued them."""
    users, index_of = state.users, state.network.index_of
    known, moves = [], []
    for command in commands:
        source, target = index_of.get(command.source or "", NONE), index_of.get(command.target or "", NONE)
        if command.user is None:
            state.power.switch(max(source, target), view.time, on=command.action == "start_server")
        elif (row := users.row_of.get(command.user)) is not None:
            known.append(command)
            moves.append(Move(row, source, target, command.reason, Urgency.UNLIMITED))
            if target == NONE:
                state.flights.forget(command.user)
                users.host[row] = NONE
    columns = MoveColumns.of(moves, view)
    _note_issued(state, view.time, columns, known)
    return columns


def _note_issued(state: State, time: int, moves: MoveColumns, commands: list[Command]) -> None:
    """With acks on the moves are now in flight, and otherwise they count as done."""
    users = state.users
    users.command_source[moves.users], users.command_target[moves.users] = moves.sources, moves.targets
    users.command_time[moves.users] = users.command_end_time[moves.users] = time
    users.command_reason[moves.users] = moves.reasons
    users.first_report_time[moves.users[moves.targets == NONE]] = NEVER
    if state.settings.acks.enabled:
        for command, target in zip(commands, moves.targets.tolist(), strict=True):
            if target != NONE:
                state.flights.add(Flight(command.id, command.key, target, command.reason, state.tick_number))
    else:
        arriving = moves.targets != NONE
        users.arrive(moves.users[arriving], moves.targets[arriving], state.tick_number)


def power_commands(view: TickView, servers: Ints, first_seq: int, *, on: bool) -> list[Command]:
    region, time = view.network.region, view.time
    return [
        Command(
            id=_command_id(region, time, seq),
            region=region,
            time=time,
            seq=seq,
            action="start_server" if on else "stop_server",
            user=None,
            source=None if on else server,
            target=server if on else None,
            reason="scale_up" if on else "idle",
            delay_before_ms=None,
            delay_after_ms=None,
            distance_km=None,
        )
        for seq, server in enumerate(view.network.stations.id[servers].tolist(), first_seq)
    ]


def _move_commands(view: TickView, moves: MoveColumns, first_seq: int) -> list[Command]:
    region, time, server_ids = view.network.region, view.time, view.network.stations.id
    details = zip(
        view.users.id[moves.users].tolist(),
        _or_none(server_ids[moves.sources], moves.sources != NONE),
        _or_none(server_ids[moves.targets], moves.targets != NONE),
        moves.reasons,
        _rounded(view.communication_ms[moves.users], 3),
        _rounded(view.radio_ms[moves.users] + moves.backhaul_ms, 3),
        _rounded(moves.km, 4),
        strict=True,
    )
    id_start, version, command_of = _command_id(region, time, ""), Command.v, Command._of
    return [
        command_of(
            {
                "v": version,
                "id": f"{id_start}{seq}",
                "region": region,
                "time": time,
                "seq": seq,
                "action": "release" if target is None else "place" if source is None else "migrate",
                "user": user,
                "source": source,
                "target": target,
                "reason": reason,
                "delay_before_ms": before_ms,
                "delay_after_ms": after_ms,
                "distance_km": km,
            }
        )
        for seq, (user, source, target, reason, before_ms, after_ms, km) in enumerate(details, first_seq)
    ]


def _command_id(region: str, time: int, seq: int | str) -> str:
    return f"{region}-{time}-{seq}"


def _rounded(values: Floats, decimals: int) -> list[Any]:
    return _or_none(values.round(decimals), np.isfinite(values))


def _or_none(values: NDArray[Any], known: Mask) -> list[Any]:
    objects = values.astype(object)
    objects[~known] = None
    return list(objects.tolist())
