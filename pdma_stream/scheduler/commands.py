"""Writes a tick's moves, starts and stops as commands."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.collector import collector_paused
from pdma_stream.model.results import Command
from pdma_stream.model.transfer import transfer_of
from pdma_stream.scheduler.apply import CommandTable
from pdma_stream.scheduler.moves.gate import Move
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.view import TickView


class MoveCosts(NamedTuple):
    """What the cost model says of each move of a `CommandTable`."""

    backhaul_ms: Floats
    """The delay from the user's station to the target."""
    km: Floats
    """NaN unless the move has both a source and a target."""

    @classmethod
    def of(cls, view: TickView, table: CommandTable) -> Self:
        is_migration = (table.sources != NONE) & (table.targets != NONE)
        km = np.where(is_migration, view.costs.move_km(table.sources, table.targets), np.nan)
        return cls(view.costs.backhaul_ms(table.users, table.targets), km)


def write_commands(
    view: TickView, moves: list[Move], started: Ints, stopped: Ints
) -> tuple[list[Command], CommandTable, MoveCosts]:
    """Starts come first and stops last, so that a server is on whenever a move needs it."""
    id_start, first_seq = _command_id(view.network.region, view.time, ""), len(started)
    rows, sources, targets = (
        np.array([move.user for move in moves], np.int64),
        np.array([move.source for move in moves], np.int64),
        np.array([move.target for move in moves], np.int64),
    )
    copies = (sources != NONE) & (targets != NONE) & ~view.network.is_in(DOWN, sources)
    table = CommandTable(
        time=view.time,
        ids=[f"{id_start}{seq}" for seq in range(first_seq, first_seq + len(moves))],
        users=rows,
        sources=sources,
        targets=targets,
        reasons=[move.reason for move in moves],
        transfer=transfer_of(view.users.copied_gb[rows], copies, view.settings.migration),
        started=started,
        stopped=stopped,
    )
    move_costs = MoveCosts.of(view, table)
    commands = _power_commands(view, started, 0, on=True)
    with collector_paused():
        commands += _move_commands(view, table, move_costs, first_seq)
    commands += _power_commands(view, stopped, len(commands), on=False)
    return commands, table, move_costs


def _power_commands(view: TickView, servers: Ints, first_seq: int, *, on: bool) -> list[Command]:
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


def _move_commands(
    view: TickView, moves: CommandTable, move_costs: MoveCosts, first_seq: int
) -> list[Command]:
    region, time, server_ids = view.network.region, view.time, view.network.stations.id
    details = zip(
        range(first_seq, first_seq + len(moves.ids)),
        moves.ids,
        view.users.id[moves.users].tolist(),
        _or_none(server_ids[moves.sources], moves.sources != NONE),
        _or_none(server_ids[moves.targets], moves.targets != NONE),
        moves.reasons,
        _rounded(view.communication_ms[moves.users], 3),
        _rounded(view.costs.radio_ms[moves.users] + move_costs.backhaul_ms, 3),
        _rounded(move_costs.km, 4),
        strict=True,
    )
    version, command_of = Command.v, Command._of
    commands = [
        command_of(
            {
                "v": version,
                "id": command_id,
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
        for seq, command_id, user, source, target, reason, before_ms, after_ms, km in details
    ]
    # Where neither sizes nor times are given, a command has only the fields that it always had.
    are_given = view.settings.migration.is_given or view.settings.lookahead.gb_per_user_hour is not None
    sized = np.flatnonzero(are_given | ~np.isnan(view.users.state_gb[moves.users]))
    sizes = zip(
        sized.tolist(), moves.transfer.gb[sized].tolist(), moves.transfer.seconds[sized].tolist(), strict=True
    )
    for at, gb, seconds in sizes:
        fields = vars(commands[at])
        fields["moved_gb"], fields["duration_s"] = gb, seconds
    return commands


def _command_id(region: str, time: int, seq: int | str) -> str:
    return f"{region}-{time}-{seq}"


def _rounded(values: Floats, decimals: int) -> list[Any]:
    return _or_none(values.round(decimals), np.isfinite(values))


def _or_none(values: NDArray[Any], known: Mask) -> list[Any]:
    objects = values.astype(object)
    objects[~known] = None
    return list(objects.tolist())
