"""What holds in every seeded random world."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Scheduler, ServerStates, Settings, load_policy, load_scenario, simulate
from tests.support.transcription import Transcription
from tests.support.worlds import START, random_scenario

SEEDS = range(12)


def lines(ticks):
    return [([command.to_json() for command in tick.commands], tick.figures) for tick in ticks]


def with_maintenance(world, seed):
    rng = np.random.default_rng(seed)
    states = ServerStates.of(
        time=START + 120 * np.arange(12),
        server=rng.choice(world.stations.id, 12),
        state=rng.choice(["up", "draining", "down"], 12),
    )
    return replace(world, servers=states)


def assert_transcription_agrees(world, settings, ticks=math.inf):
    plain, reasons = Transcription(world, settings), Counter()
    for number, fast in enumerate(simulate(world, settings), 1):
        slow = plain.step()
        assert slow.time == fast.figures.time
        assert slow.commands == [(c.user, c.source, c.target, c.reason) for c in fast.commands]
        np.testing.assert_allclose(fast.delays_ms, slow.delays_ms, rtol=1e-6)
        reasons.update(command.reason for command in fast.commands)
        if number == ticks:
            return reasons
    assert plain.step() is None
    return reasons


@pytest.mark.parametrize("links", ["given", "geographic", "direct"])
def test_plain_loops_give_the_same_commands_and_delays_as_the_core(links):
    reasons, network = Counter(), {} if links == "given" else {"topology": links, "max_ms": 90}
    for seed in SEEDS:
        world = random_scenario(seed, given_links=links == "given")
        reasons += assert_transcription_agrees(world, Settings(seed=seed, network=network))
    assert min(reasons[reason] for reason in ("new", "delay", "overload", "departed")) >= 10


def test_plain_loops_agree_with_the_core_on_the_start_of_the_rush_hour(shared):
    rush = load_scenario(shared / "scenarios" / "rush", Settings())
    assert assert_transcription_agrees(rush, Settings(), ticks=8)["delay"] > 100


@pytest.mark.parametrize("limits", [{}, {"migrations_per_tick": 2}], ids=["unlimited", "limited"])
@pytest.mark.parametrize("seed", SEEDS)
def test_commands_in_order_start_where_the_service_is_and_never_overcommit_memory(seed, limits):
    world = with_maintenance(random_scenario(seed), seed)
    sizes = world.utilization[world.utilization.time < START]
    needs = dict(zip(sizes.user, sizes.memory_gb, strict=True))
    free = dict(zip(world.stations.id, world.stations.memory_gb, strict=True)) | {None: math.inf}
    host = {}
    for tick in simulate(world, Settings(seed=seed, limits=limits)):
        assert len({command.user for command in tick.commands}) == len(tick.commands)
        for command in tick.commands:
            assert host.get(command.user) == command.source != command.target
            free[command.target] -= needs[command.user]
            assert free[command.target] >= 0
            free[command.source] += needs[command.user]
            host[command.user] = command.target
    assert host


@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_of_events_and_of_stations_changes_nothing(seed):
    world, rng = (
        with_maintenance(random_scenario(seed, given_links=seed % 2), seed),
        np.random.default_rng(seed),
    )
    shuffled = replace(world, **{name: t[rng.permutation(len(t))] for name, t in vars(world).items()})
    assert lines(simulate(shuffled)) == lines(simulate(world))


@pytest.mark.parametrize("seed", SEEDS)
def test_submitting_in_pieces_equals_submitting_whole(seed):
    world, rng = with_maintenance(random_scenario(seed), seed), np.random.default_rng(seed)
    scheduler, ticks, since = Scheduler(world.stations, load_policy()), [], 0
    for until in [*sorted(rng.uniform(START, START + 1500, 40)), math.inf]:
        for table in (world.servers, world.links, world.utilization, world.positions):
            scheduler.submit(table[(table.time >= since) & (table.time < until)])
        ticks += scheduler.advance(until)
        since = until
    assert lines(ticks) == lines(simulate(world))


def test_another_seed_gives_other_commands():
    world = random_scenario(0)
    assert lines(simulate(world, Settings(seed=1))) != lines(simulate(world, Settings(seed=2)))
