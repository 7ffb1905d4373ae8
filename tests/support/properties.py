"""What the default policy, whichever it is, must keep to in a seeded random world."""

import math
from dataclasses import replace

import numpy as np

from pdma_stream import Scheduler, Settings, load_policy, simulate
from tests.support.worlds import START, lines, random_scenario, with_maintenance


def assert_commands_follow_on_and_fit_in_memory(seed, limits):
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


def assert_order_changes_nothing(seed):
    world, rng = (
        with_maintenance(random_scenario(seed, given_links=seed % 2), seed),
        np.random.default_rng(seed),
    )
    shuffled = replace(world, **{name: t[rng.permutation(len(t))] for name, t in vars(world).items()})
    assert lines(simulate(shuffled)) == lines(simulate(world))


def assert_pieces_equal_the_whole(seed):
    world, rng = with_maintenance(random_scenario(seed), seed), np.random.default_rng(seed)
    scheduler, ticks, since = Scheduler(world.stations, load_policy()), [], 0
    for until in [*sorted(rng.uniform(START, START + 1500, 40)), math.inf]:
        for table in (world.servers, world.links, world.utilization, world.positions):
            scheduler.submit(table[(table.time >= since) & (table.time < until)])
        ticks += scheduler.advance(until)
        since = until
    assert lines(ticks) == lines(simulate(world))
