"""Seeded worlds in which moves fail, answers go missing and servers come and go."""

import random
from collections import Counter

import pytest

from pdma_stream import Positions, Scheduler, ServerStates, Settings, load_policy
from tests.support.orchestrator import Orchestrator
from tests.support.seeds import seeds
from tests.support.worlds import START, random_scenario

ROUGH_TICKS, CALM_TICKS = 40, 30
LIMITS = {
    "unlimited": {},
    "limited": {"migrations_per_tick": 3, "migrations_per_server": 2, "cooldown_ticks": 2},
}


def believed_hosts(scheduler):
    users, network = scheduler._state.users, scheduler._state.network
    return {user: network.name(host) for user, host in zip(users.id, users.host, strict=True) if host >= 0}


def check_rules(commands, hosts, states, limits):
    for command in (c for c in commands if c.target and states[c.target] != "up"):
        # Only a service that may have left for a server that went down is called back to a draining one.
        assert (states[command.source], states[command.target]) == ("down", "draining")
        assert hosts[command.user] == command.target
    assert len({c.user for c in commands}) == len(commands)
    limited = [c for c in commands if c.action == "migrate" and c.reason != "server_down"]
    if limits:
        assert len(limited) <= limits["migrations_per_tick"]
        busy = Counter(server for c in limited for server in (c.source, c.target))
        assert max(busy.values(), default=0) <= limits["migrations_per_server"]


@pytest.mark.parametrize("reports", [False, True], ids=["acks alone", "with reports"])
@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
@pytest.mark.parametrize("seed", seeds(15, quick=range(2)))
def test_real_memory_is_never_overcommitted_and_both_pictures_agree_in_the_end(seed, limits, reports):
    rng, world = random.Random(seed), random_scenario(seed, ROUGH_TICKS)
    acks = {"enabled": True, "timeout_ticks": 3, "avoid_ticks": 3, "remember_ticks": 10}
    scheduler = Scheduler(world.stations, load_policy(), Settings(seed=seed, acks=acks, limits=limits))
    scheduler.submit(world.positions, world.utilization, world.links)
    sizes = world.utilization[world.utilization.time < START]
    orchestrator = Orchestrator(
        seed,
        dict(zip(world.stations.id, world.stations.memory_gb, strict=True)),
        dict(zip(sizes.user, sizes.memory_gb, strict=True)),
    )
    states, last = dict.fromkeys(world.stations.id, "up"), world.positions[-60:]

    for tick in range(ROUGH_TICKS + CALM_TICKS):
        now, orchestrator.reliable = START + 60 * tick, tick >= ROUGH_TICKS
        if orchestrator.reliable:
            scheduler.submit(Positions.of(time=now, user=last.user, lat=last.lat, lon=last.lon))
        elif rng.random() < 0.5:
            server = rng.choice(list(states))
            states[server] = rng.choice(["up", "up", "draining", "down"])
            scheduler.submit(ServerStates.of(time=now, server=server, state=states[server]))
        for result in scheduler.advance(now + 60):
            check_rules(result.commands, believed_hosts(scheduler), states, limits)
            orchestrator.receive(result.commands)
        down = {server for server, state in states.items() if state == "down"}
        scheduler.submit(orchestrator.work(down, now + 61 if reports else None))
        if reports:
            scheduler.submit(orchestrator.placements(now + 62))

    assert min(orchestrator.mishaps[kind] for kind in ("failure", "lost", "late")) > 0
    assert (result.commands, result.figures.in_flight) == ([], 0)
    assert believed_hosts(scheduler) == orchestrator.host
    assert not down & set(orchestrator.host.values())
