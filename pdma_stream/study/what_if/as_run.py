"""The figures of what really happened. The scheduler measures them as usual, and decides nothing."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pdma_stream.arrays import NONE, Floats
from pdma_stream.events import Acks, Placements
from pdma_stream.model.results import Command, SentTick, TickResult
from pdma_stream.model.transfer import transfer_of
from pdma_stream.scheduler.core import Scheduler
from pdma_stream.scheduler.plan import Plan, Policy
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.settings import Settings
from pdma_stream.study.what_if.moves import Moves, moves_of
from pdma_stream.study.what_if.recording import Recording
from pdma_stream.traces.scenario import COMMAND_FIELDS, SentCommands

_NO_MOVES: dict[str, Any] = {"migrations": 0, "migration_km": 0.0, "moved_gb": 0.0, "downtime_s": 0.0}


def as_run(recording: Recording, settings: Settings) -> Iterator[TickResult]:
    """The first region's result has each tick's migrations, and its starts and stops of servers."""
    rerun, moves, ticks = (
        _Rerun(recording, settings),
        moves_of(recording, settings.timeout_s),
        recording.ticks,
    )
    commands = _to_apply(recording)
    scenario = replace(recording.scenario, placements=_reports(recording.scenario.placements, commands))
    rerun.submit(*scenario.events(), _acks_of(commands, ticks))
    ends = commands.time.searchsorted(ticks, "right").tolist()
    for time, start, end in zip(ticks.astype(int).tolist(), [0, *ends], ends, strict=False):
        switches = rerun.follow(commands[start:end], time)
        first, *others = rerun.advance(time)
        rerun.submit(_outcomes(rerun.missed(commands[start:end], time)))
        migrations, figures = rerun.priced(moves.of_tick(time), time)
        yield replace(first, commands=migrations + switches, figures=replace(first.figures, **figures))
        for result in others:
            yield replace(result, commands=[], figures=replace(result.figures, **_NO_MOVES))


def _to_apply(recording: Recording) -> SentCommands:
    """The placements tell what came of earlier moves, but not which servers were stopped by the start."""
    commands = recording.commands
    is_early = commands.time <= recording.ticks[0] - recording.interval_s
    return SentCommands.concat([commands[is_early & ~commands.given("user")], recording.commands_in_period()])


def _outcomes(commands: SentCommands) -> Placements:
    """The placements that these commands and their acks led to, without the help of any report."""
    done = commands[
        commands.given("arrived") & ((commands.ack == "") | (commands.arrived == commands.ack_time))
    ]
    return Placements(done.arrived, done.user, done.target)


def _reports(placements: Placements, commands: SentCommands) -> Placements:
    """The other placements. A report holds room in its server's region, so no outcome may pass for one."""

    def rows(table: Placements) -> Iterator[tuple[float, str, str]]:
        return zip(table.time.tolist(), table.user.tolist(), table.server.tolist(), strict=True)

    outcomes, is_report = Counter(rows(_outcomes(commands))), np.ones(len(placements), bool)
    for number, row in enumerate(rows(placements)):
        if outcomes[row]:
            outcomes[row] -= 1
            is_report[number] = False
    return placements[is_report]


def _acks_of(commands: SentCommands, ticks: Floats) -> Acks:
    """A live feed has ticks without positions, whose commands wait for our next. So do their acks."""
    answered = commands[(commands.ack == "completed") | (commands.ack == "failed")]
    return Acks(
        answered.id, answered.ack, np.fmax(answered.ack_time, ticks[ticks.searchsorted(answered.time)])
    )


class _Idle(Policy):
    def decide(self, plan: Plan) -> None:
        pass


class _Rerun(Scheduler):
    """Applies recorded commands in the place of its own, as a worker does with an earlier release's."""

    def __init__(self, recording: Recording, settings: Settings) -> None:
        stations = recording.scenario.stations
        if not set(recording.commands.region.tolist()) <= set(stations.regions()):
            # The regions were others, so no region would know which commands are its own.
            stations = replace(stations, region=np.full(len(stations), "", object))
        super().__init__(stations, _Idle(), settings)
        self._regions = self._routers = [self._state]
        if self._all_regions:
            self._regions = [region.state for region in self._all_regions.regions.values()]
            self._routers = [router.state for router in self._all_regions.routers]
        self._change(shadow=True)

    def follow(self, commands: SentCommands, time: int) -> list[Command]:
        """Makes these the commands of the tick at this time. Returns those that start or stop a server."""
        if len(commands):
            self._change(shadow=False)
        if len(moves := commands[commands.given("user") & commands.given("target")]):
            self._change(acks=self._state.settings.acks.model_copy(update={"enabled": bool(moves.ack[-1])}))
        last = {(command.user, command.key): command for command in _as_commands(commands, time)}
        by_region: defaultdict[str, list[Command]] = defaultdict(list)
        for command in last.values():
            by_region[command.region if self._all_regions else self._state.region].append(command)
        for state in self._regions:
            state.sent = {time: SentTick(by_region[state.region], is_whole=True)}
            state.users.held_by[:] = ""  # Or a service would go on asking other regions for room.
        return [command for command in last.values() if not command.user]

    def missed(self, commands: SentCommands, time: int) -> SentCommands:
        """Of the last tick's commands, those that did not reach their user.

        On a live feed, a position may have counted at another tick than its stamp says. Its user is then
        not known yet, or is in another region.
        """
        is_applied = np.zeros(len(commands), bool)
        for state in self._regions:
            users, rows = state.users, state.users.find(commands.user)
            at = np.flatnonzero(
                (rows != NONE) & ((commands.region == state.region) | (not self._all_regions))
            )
            rows, targets = rows[at], state.network.renumbering(commands.target[at])[:-1]
            is_commanded = (users.command_time[rows] == time) & (users.command_target[rows] == targets)
            is_applied[at] = is_commanded & users.present[rows] & (targets != NONE)
        return commands[~is_applied]

    def _change(self, **changes: Any) -> None:
        """The deployment may have gone live, or turned acks on or off, within the recording."""
        settings = self._state.settings.model_copy(update=changes)
        for state in (self._state, *self._regions, *self._routers):
            state.settings = settings

    def priced(self, moves: Moves, time: int) -> tuple[list[Command], dict[str, Any]]:
        """These moves as commands, and their figures. The tick at this time must have run."""
        network, settings = self._routers[0].network, self._state.settings
        sources, targets = network.indices_or_none(moves.source), network.indices(moves.target)
        sizes = np.full(len(sources), float(settings.services.memory_gb))
        for router in self._routers:  # Each holds the sizes of its share of the users.
            rows = router.users.find(moves.user)
            sizes[rows != NONE] = router.users.copied_gb[rows[rows != NONE]]
        has_source = sources != NONE
        copies = has_source & ~network.is_in(DOWN, sources)
        transfer = transfer_of(np.where(np.isnan(moves.gb), sizes, moves.gb), copies, settings.migration)
        figures = {
            "migrations": len(sources),
            "migration_km": float(network.km_between(sources, targets)[has_source].sum()),
            "moved_gb": float(transfer.gb.sum()),
            "downtime_s": float(transfer.downtime_s.sum()),
        }
        shown = moves.where(np.flatnonzero(has_source))
        migrations = [
            _command(time, action="migrate", user=user, source=source, target=target)
            for user, source, target in zip(shown.user, shown.source, shown.target, strict=True)
        ]
        return migrations, figures


def _as_commands(commands: SentCommands, time: int) -> Iterator[Command]:
    names = [name for name in COMMAND_FIELDS if name != "time"]
    for row in zip(*(getattr(commands, name).tolist() for name in names), strict=True):
        given = {
            name: value for name, value in zip(names, row, strict=True) if value == value and value != ""
        }
        yield _command(time, **given)


def _command(time: int, **fields: Any) -> Command:
    blank: dict[str, Any] = {"id": "", "region": "", "seq": 0, "reason": ""}
    blank |= dict.fromkeys(("user", "source", "target", "delay_before_ms", "delay_after_ms", "distance_km"))
    return Command(time=time, **blank | fields)
