"""What this configuration would change in the running deployment."""

import asyncio
from collections import Counter
from dataclasses import replace

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.model.results import TickResult
from pdma_stream.notation import counted, listed
from pdma_stream.scheduler.state.controls import ControlState
from pdma_stream.scheduler.state.presence import LiveInterval
from pdma_stream.scheduler.tick import run_tick
from pdma_stream.service.check.report import Report
from pdma_stream.service.log.packing import unpack
from pdma_stream.service.log.records import Configuration
from pdma_stream.service.log.single_region import SingleRegionMachine
from pdma_stream.service.recovery.salvage import Salvage
from pdma_stream.service.removal.guard import refuse_mass_removal
from pdma_stream.service.removal.stored import Stored
from pdma_stream.service.setup import Setup
from pdma_stream.settings.decisions import Limits


async def check_change(setup: Setup, report: Report) -> None:
    new = setup.configuration
    async with setup.connection.producer() as producer, setup.connection.consumer() as reader:
        stored = Stored(setup, producer, reader)
        if not (old := await stored.configuration()):
            report.say("No worker has stored a configuration, so this would be a new deployment.")
            return
        (running := SingleRegionMachine()).configure(old)
        differences = running.differences(new)
        report.say(
            "What would differ from the running deployment:" if differences else "Nothing would differ."
        )
        report.lines += [f"  {each}" for each in differences]
        running.check_regions(new)
        if differences:
            if len(setup.regions) == 1:
                whole = SingleRegionMachine(await stored.checkpoint(0))
            else:
                (whole := SingleRegionMachine()).configure(_undivided(old))
                assert whole.state is not None
                await (salvage := Salvage(whole.state, old.links)).read(setup, producer, reader)
                whole.state.closed = salvage.closed
            await asyncio.to_thread(_compare_ticks, whole.save(), old, new, report)
    await refuse_mass_removal(setup)


def _undivided(configuration: Configuration) -> Configuration:
    stations = configuration.stations
    return replace(configuration, stations=replace(stations, region=np.full(len(stations), "", object)))


def _compare_ticks(packed: bytes, old: Configuration, new: Configuration, report: Report) -> None:
    """Some services would move anyway. So the next tick is tried under both configurations."""
    machines = [SingleRegionMachine(unpack(packed)) for _ in range(2)]
    state = machines[0].state
    if not (state and (services := int(np.count_nonzero(state.users.host != NONE)))):
        report.say("No service runs, so none would move.")
        return
    is_divided = len(new.stations.regions()) > 1
    before, after = (
        _next_tick(machine, _undivided(each) if is_divided else each)
        for machine, each in zip(machines, (old, new), strict=True)
    )
    anyway, moves = _moves(before), _moves(after)
    caused = Counter(reason for user, reason in moves.items() if user not in anyway)
    reasons = ", ".join(f"{count:,} for {reason}" for reason, count in caused.most_common())
    report.say(
        f"That would move {caused.total():,} of {counted(services, 'service')}"
        + (f": {reasons}." if caused else ".")
        + f" Of the rest, {len(moves) - caused.total():,} would move anyway."
    )
    for name in ("unserved", "uncovered"):
        was, would_be = (getattr(tick.figures, name) for tick in (before, after))
        if would_be > was:
            report.warn(f"{name} users would go from {was:,} to {would_be:,}")
    assert machines[1].state is not None
    network = machines[1].state.network
    if unlinked := network.stations.id[machines[1].state.unlinked()].tolist():
        report.say(
            f"No link names {listed(unlinked)} yet. Such a station serves only users whom no other covers."
        )


def _next_tick(machine: SingleRegionMachine, configuration: Configuration) -> TickResult:
    """Without a freeze or limits, which only put moves off. Nobody moves or departs meanwhile."""
    settings = configuration.settings
    unhindered = {"limits": Limits(), "acks": settings.acks.model_copy(update={"enabled": False})}
    machine.configure(replace(configuration, settings=settings.model_copy(update=unhindered)))
    state = machine.state
    assert state is not None
    state.take_in(time := int(state.next_open))
    state.controls, state.heard_position = ControlState(), False
    return run_tick(state, machine.policy, time, live=LiveInterval())


def _moves(tick: TickResult) -> dict[str | None, str]:
    """By user, the reason."""
    commands = () if tick.is_advice else tick.commands
    return {
        each.user: each.reason for each in commands if each.user and each.source and each.reason != "departed"
    }
