"""The migrations that really happened: those commanded, and those that only a placement shows."""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import Floats, Ints, Texts
from pdma_stream.study.what_if.recording import Recording


class Moves(NamedTuple):
    tick: Floats
    """The time of the tick in whose figures each counts. It ascends."""
    user: Texts
    source: Texts
    target: Texts
    gb: Floats
    """NaN unless the command gave it."""

    def where(self, rows: slice | Ints) -> "Moves":
        return Moves._make(column[rows] for column in self)

    def of_tick(self, time: float) -> "Moves":
        return self.where(slice(self.tick.searchsorted(time), self.tick.searchsorted(time, "right")))


def moves_of(recording: Recording) -> Moves:
    """As in a run's own figures, a commanded move counts even if it then failed."""
    commands, ticks = recording.commands_in_period(), recording.ticks
    sent = commands[commands.action == "migrate"]
    commanded = Moves(
        ticks[ticks.searchsorted(sent.time)], sent.user, sent.source, sent.target, sent.moved_gb
    )
    moves = Moves._make(map(np.concatenate, zip(commanded, _reported(recording), strict=True)))
    return moves.where(np.argsort(moves.tick, kind="stable"))


def _reported(recording: Recording) -> Moves:
    commands, placements, ticks = recording.commands, recording.scenario.placements, recording.ticks
    commanded = set(
        zip(commands.user.tolist(), commands.arrived.tolist(), commands.target.tolist(), strict=True)
    )
    # Of a user's placements with one time, only the last ever stood.
    moments = zip(placements.user.tolist(), placements.time.tolist(), strict=True)
    hosts: dict[str, str] = {}
    rows, sources = [], []
    for (user, time), row in {moment: row for row, moment in enumerate(moments)}.items():
        source, target = hosts.get(user), placements.server[row]
        hosts[user] = target
        is_move = source and target and source != target and (user, time, target) not in commanded
        if is_move and ticks[0] <= time < ticks[-1]:
            rows.append(row)
            sources.append(source)
    moved = placements[np.array(rows, np.int64)]
    tick = ticks[ticks.searchsorted(moved.time, "right")]
    return Moves(tick, moved.user, np.array(sources, object), moved.server, np.full(len(moved), np.nan))
