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


def moves_of(recording: Recording, timeout_s: float) -> Moves:
    """As in a run's own figures, a commanded move counts even if it then failed."""
    commands, ticks = recording.commands_in_period(), recording.ticks
    sent = commands[commands.action == "migrate"]
    commanded = Moves(
        ticks[ticks.searchsorted(sent.time)], sent.user, sent.source, sent.target, sent.moved_gb
    )
    moves = Moves._make(
        map(np.concatenate, zip(commanded, reported_moves(recording, timeout_s), strict=True))
    )
    return moves.where(np.argsort(moves.tick, kind="stable"))


def reported_moves(recording: Recording, timeout_s: float) -> Moves:
    """Those that no command explains."""
    commands, placements, ticks = recording.commands, recording.scenario.placements, recording.ticks
    outcomes = zip(commands.user.tolist(), commands.arrived.tolist(), commands.target.tolist(), strict=True)
    source_of_outcome = dict(zip(outcomes, commands.source.tolist(), strict=True))
    moments = list(zip(placements.user.tolist(), placements.time.tolist(), strict=True))
    last_rows = set({moment: row for row, moment in enumerate(moments)}.values())
    hosts: dict[str, str] = {}
    commanded: dict[str, tuple[float, set[str]]] = {}
    rows, sources = [], []
    for row, ((user, time), target) in enumerate(zip(moments, placements.server.tolist(), strict=True)):
        if (user, time, target) in source_of_outcome:
            commanded[user] = time, {source_of_outcome[user, time, target], target}
        if row not in last_rows:  # Of a user's placements with one time, only the last ever stood.
            continue
        source, hosts[user] = hosts.get(user), target
        # A report that lags behind a commanded move, or says that it failed, is no further move.
        arrived, ends = commanded.get(user, (-np.inf, set()))
        is_commanded = time <= arrived + timeout_s and target in ends
        if source and target and source != target and not is_commanded and ticks[0] <= time < ticks[-1]:
            rows.append(row)
            sources.append(source)
    moved = placements[np.array(rows, np.int64)]
    tick = ticks[ticks.searchsorted(moved.time, "right")]
    return Moves(tick, moved.user, np.array(sources, object), moved.server, np.full(len(moved), np.nan))
