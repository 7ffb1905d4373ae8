"""Seeded worlds with controls. What is checked comes from the input, the commands and the answers alone."""

import math
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from itertools import groupby
from unittest.mock import patch

import numpy as np
import pytest

from pdma_stream import Settings, simulate
from pdma_stream.model import surroundings
from pdma_stream.policies import BUILT_IN
from pdma_stream.service.log.records import Close
from tests.support.logs import Logs
from tests.support.seeds import seeds
from tests.support.worlds import (
    START,
    lines,
    random_scenario,
    with_controls,
    with_maintenance,
    with_needs,
    with_tiers,
)

POLICIES = list(BUILT_IN)
MEMORY_GB = 8


def world(seed, regions, ticks=25):
    scenario = with_needs(random_scenario(seed, ticks, given_links=seed % 3 > 0), seed, ticks, regions)
    scenario = with_maintenance(with_tiers(scenario, seed, zone="x") if seed % 4 == 0 else scenario, seed)
    # A forgotten user comes back with the default size, so all have that.
    sizes = np.full(len(scenario.utilization), float(MEMORY_GB))
    return with_controls(
        replace(scenario, utilization=replace(scenario.utilization, memory_gb=sizes)), seed, ticks
    )


def settings_for(seed):
    return {
        "policy": POLICIES[seed % 8],
        "seed": seed,
        "acks": {"enabled": seed % 5 == 1},
        "migration": {"setup_s": 100 * (seed % 7 == 2)},
        "power": {"enabled": seed % 3 == 1, "startup_s": 90 * (seed % 2), "min_on_s": 0},
        "limits": {"migrations_per_tick": 4 if seed % 2 else None},
        "servers": {"max_down_share": 0.2 if seed % 5 == 3 else None},
    }


def holding_parts(seed):
    """For some seeds, each region holds only a part of even a small network."""
    return (
        patch.multiple(surroundings, LEAST_STATIONS=2, TIMES_A_REGION=1.5) if seed % 6 == 5 else nullcontext()
    )


def is_frozen(controls, time, ticks):
    """One that is over before a tick sees it counts for nothing."""
    told = controls[~controls.given("user") & (controls.time < time)]
    times = np.unique([tick.figures.time for tick in ticks])
    told = told[~(told.until <= times[np.searchsorted(times, told.time, side="right")])]
    return bool(len(told)) and told.action[-1] == "freeze" and not told.until[-1] <= time


@pytest.mark.parametrize("regions", [1, 4])
@pytest.mark.parametrize("seed", seeds(48, quick=(1, 4, 5, 9)))
def test_every_invariant_holds_with_controls(seed, regions):
    scenario, settings = world(seed, regions), Settings(**settings_for(seed))
    with holding_parts(seed):
        ticks = list(simulate(scenario, settings))
    slots = dict(zip(scenario.stations.id, scenario.stations.memory_gb / MEMORY_GB, strict=True))
    hosts, kept, stopped, answered = {}, {}, set(), Counter()
    for time, of_regions in groupby(ticks, lambda tick: tick.figures.time):
        results, frozen = list(of_regions), is_frozen(scenario.controls, time, ticks)
        commands = [command for result in results for command in result.commands]
        told = scenario.servers[scenario.servers.time < time]
        states = dict(zip(told.server, told.state, strict=True))
        assert {result.is_frozen for result in results} == {frozen}
        assert max(Counter(command.user for command in commands if command.user).values(), default=1) == 1
        for result in results:
            limited = [c for c in result.commands if c.action == "migrate" and states.get(c.source) != "down"]
            assert len(limited) <= (settings.limits.migrations_per_tick or math.inf)
        stopped -= {command.target for command in commands if command.action == "start_server"}
        for command in commands:
            if command.reason not in ("manual", "forget"):
                assert not frozen or command.action in ("place", "start_server"), command
                server, until = kept.get(command.user, (None, 0))
                is_held = command.source == server and time < until and states.get(server) != "down"
                assert not (is_held and command.action == "migrate"), command
            if command.user:
                # With moves that take time, a target that goes down leaves the service where it was.
                assert hosts.get(command.user) == command.source or settings.migration.takes_time, command
                # A region that holds a part hears a tick late of a distant server.
                is_unheard = seed % 6 == 5 and command.target in told.server[told.time >= time - 60]
                assert is_unheard or states.get(command.target, "up") == "up", command
                assert command.target not in stopped, command
                hosts[command.user] = command.target
                kept.pop(command.user, None)
        stopped |= {command.source for command in commands if command.action == "stop_server"}
        counts = Counter(filter(None, hosts.values()))
        assert settings.migration.takes_time or not [each for each in counts if counts[each] > slots[each]]
        for outcome in (outcome for result in results for outcome in result.outcomes):
            answered[outcome.time] += outcome.action == "move" or not answered[outcome.time]
            if outcome.action == "forget":
                assert hosts.get(outcome.user) is None
                kept.pop(outcome.user, None)
            elif outcome.action == "move" and not outcome.refusal:
                assert hosts[outcome.user] == outcome.server or settings.migration.takes_time
                [until] = scenario.controls.until[scenario.controls.time == outcome.time]
                kept[outcome.user] = outcome.server, until
    due = scenario.controls.time[scenario.controls.time < ticks[-1].figures.time - 15 * 60]
    assert [answered[time] for time in due] == [1] * len(due)
    assert any(command.reason == "forget" for tick in ticks for command in tick.commands)


@pytest.mark.parametrize("regions", [1, 4])
@pytest.mark.parametrize("seed", seeds(4, quick=(2,)))
def test_the_order_of_the_input_changes_nothing(seed, regions):
    scenario, rng, settings = (
        world(seed, regions),
        np.random.default_rng(seed),
        Settings(**settings_for(seed)),
    )
    tables = {name: getattr(scenario, name) for name in ("controls", "links", "servers", "positions")}
    shuffled = replace(scenario, **{name: t[rng.permutation(len(t))] for name, t in tables.items()})
    assert lines(simulate(shuffled, settings)) == lines(simulate(scenario, settings))


@pytest.mark.parametrize("regions", [1, 4])
@pytest.mark.parametrize("seed", seeds(12, quick=(5,)))
def test_the_logs_give_the_simulators_commands_and_answers_through_restarts(seed, regions):
    scenario, settings = world(seed, regions, ticks=15), settings_for(seed) | {"acks": {}}
    with holding_parts(seed):
        expected = list(simulate(scenario, Settings(**settings)))
        logs = Logs(scenario.stations, **settings)
        for events in scenario.events():
            logs.send(events)
        for time in [*range(START + 60, START + 15 * 60, 60 * (1 + seed % 3)), START + 15 * 60]:
            for number in range(logs.count):
                logs.append(Close(time, number))
            logs.settle()
    ticks = sorted(logs.ticks, key=lambda tick: (tick.figures.time, tick.figures.region))
    assert [(tick.commands, tick.outcomes) for tick in ticks] == [(t.commands, t.outcomes) for t in expected]
