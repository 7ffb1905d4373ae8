"""Deciding changes no state, and commands that are read back change it as they did when they were decided."""

import random
from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Acks, Scheduler, ServerStates, Settings
from pdma_stream.policies import BUILT_IN
from pdma_stream.scheduler import tick
from pdma_stream.scheduler.apply import CommandTable, apply_commands
from pdma_stream.scheduler.decide import decide
from pdma_stream.scheduler.state import snapshot
from pdma_stream.service.log.packing import pack, unpack
from pdma_stream.service.recovery.rebuild import adopt_commands
from tests.support.worlds import START, Town, random_scenario, with_needs

ACTIONS = {"place", "migrate", "release", "start_server", "stop_server"}


def stored(state):
    return pack(snapshot.save(state))


def eventful_run(policy, seed, regions):
    """A run with needs, drains, failures, power, limits and, for odd seeds, lost acks. Gives its actions."""
    rng, world = random.Random(seed), with_needs(random_scenario(seed), seed, regions=regions)
    states = ServerStates.of(
        time=START + 180 * np.arange(8),
        server=rng.choices(world.stations.id, k=8),
        state=rng.choices(["up", "draining", "down"], k=8),
    )
    settings = Settings(
        acks={"enabled": seed % 2 == 1, "timeout_ticks": 2},
        limits={"migrations_per_tick": 4},
        power={"enabled": True, "idle_ticks": 1, "min_on_s": 0, "min_off_s": 0},
        time={"presence_s": 120},
    )
    roomy = replace(world.stations, memory_gb=2 * world.stations.memory_gb)
    scheduler, actions = Scheduler(roomy, policy, settings), set()
    scheduler.submit(*world.events(), states)
    while result := scheduler.step():
        actions.update(command.action for command in result.commands)
        scheduler.submit(
            Acks.of(id=[c.id for c in result.commands if rng.random() < 0.8], status="completed")
        )
    return actions


@pytest.mark.parametrize("policy", BUILT_IN)
@pytest.mark.quick_cases(policy=["pdma", "lookahead"])
def test_deciding_changes_no_state(policy, monkeypatch):
    def checked(state, view, policy):
        before = stored(state)
        decision = decide(state, view, policy)
        assert stored(state) == before
        return decision

    monkeypatch.setattr(tick, "decide", checked)
    assert eventful_run(policy, 0, regions=1) | eventful_run(policy, 5, regions=2) == ACTIONS


def test_commands_that_are_read_back_change_the_state_alike(monkeypatch):
    def checked(state, view, policy):
        decision, saved = decide(state, view, policy), stored(state)
        ours, adopting = snapshot.restore(unpack(saved)), snapshot.restore(unpack(saved))
        apply_commands(ours, decision.table)
        apply_commands(adopting, CommandTable.read(adopting, view.time, list(map(vars, decision.commands))))
        assert stored(adopting) == stored(ours)
        return decision

    monkeypatch.setattr(tick, "decide", checked)
    assert eventful_run("pdma", 0, regions=1) | eventful_run("pdma", 5, regions=2) == ACTIONS


@pytest.mark.parametrize("has_acks", [False, True])
def test_recovery_skips_repeats_and_starts_no_cooldown(has_acks):
    settings = {"acks": {"enabled": has_acks}, "limits": {"cooldown_ticks": 1}}
    first, sent = Town(**settings), []
    for place in "ab":
        first.tick(ann=place)
        first.ack()
        sent += map(vars, first.commands)
    second = Town(**settings)
    assert adopt_commands(second.scheduler._state, [*sent, *sent]) == 2
    second.now = first.now
    if has_acks:
        assert [flight.open for flight in second.scheduler._state.flights.by_id.values()] == [False, False]
    else:
        assert second.tick(ann="c") == ["ann b>c delay"]
