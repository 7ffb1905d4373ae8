"""Seeded worlds with heavy state, a cloud and devices. What is checked comes from the commands alone."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from pdma_stream import Acks, Scheduler, Settings, simulate
from pdma_stream.policies import BUILT_IN
from pdma_stream.service.log.records import Close
from pdma_stream.study.regions import with_regions
from tests.support.logs import Logs
from tests.support.seeds import seeds
from tests.support.worlds import START, random_scenario, with_maintenance, with_needs, with_tiers

CRIU = {"setup_s": 2.4, "s_per_gb": 30}
POLICIES = list(BUILT_IN)


def world(seed, regions=1, **cloud):
    scenario = random_scenario(seed, ticks=40, given_links=seed % 2 == 0)
    return with_tiers(replace(scenario, stations=with_regions(scenario.stations, regions)), seed, **cloud)


class Orchestrator:
    """It carries out each user's commands in order, slowly. Some fail, and some answers are lost."""

    def __init__(self, scenario, seed, is_reliable):
        self._rng, self._is_reliable = random.Random(seed), is_reliable
        reports = scenario.utilization[scenario.utilization.given("memory_gb")]
        self._gb = dict(zip(reports.user, reports.memory_gb, strict=True))
        self._hosts, self._running, self._broken = {}, [], set()

    def take(self, commands):
        acks = []
        for command in commands:
            if command.action == "release":
                self._hosts.pop(command.user, None)
                self._running = [each for each in self._running if each[1].user != command.user]
            elif command.user:
                seconds = command.duration_s * (1 if self._is_reliable else self._rng.uniform(0.5, 2))
                earlier = [end for end, each, _ in self._running if each.user == command.user]
                end, luck = max([command.time + seconds, *earlier]), self._rng.random() + self._is_reliable
                self._running.append((end, command, luck >= 0.15))
                if not 0.1 <= luck < 0.25:
                    acks.append(
                        Acks.of(id=command.id, status="failed" if luck < 0.15 else "completed", time=end)
                    )
        return acks

    def finish(self, time):
        for end, command, succeeds in self._running:
            if end <= time and succeeds:
                self._hosts[command.user] = command.target
        self._running = [each for each in self._running if each[0] > time]

    def used_gb(self):
        used = Counter()
        for user, server in {
            *self._hosts.items(),
            *((each.user, each.target) for _, each, _ in self._running),
        }:
            used[server] += self._gb[user]
        return used

    def migrations(self, down):
        """For each user, the servers that its copies keep busy. A copy stops when either end goes down."""
        self._broken |= {each.id for _, each, _ in self._running if down & {each.source, each.target}}
        busy = {}
        for _, command, _ in self._running:
            is_repeat = self._hosts.get(command.user) == command.target
            if command.moved_gb and not is_repeat and command.id not in self._broken:
                busy.setdefault((command.region, command.user), set()).update(
                    (command.source, command.target)
                )
        return busy


@pytest.mark.parametrize("has_acks", [False, True])
@pytest.mark.parametrize("regions", [1, 3])
@pytest.mark.parametrize("seed", seeds(16, quick=(0, 13)))
def test_memory_and_the_limits_on_flights_hold(seed, regions, has_acks):
    scenario = world(seed, regions, memory_gb=60)
    if has_acks:
        scenario = with_maintenance(scenario, seed)
    limits = {"moves_in_flight": 3, "moves_in_flight_per_server": 2}
    settings = Settings(policy=POLICIES[seed % 8], migration=CRIU, limits=limits, acks={"enabled": has_acks})
    scheduler, orchestrator = (
        Scheduler(scenario.stations, settings=settings),
        Orchestrator(scenario, seed, not has_acks),
    )
    scheduler.submit(*scenario.events())
    memory_gb, most_at_once = dict(zip(scenario.stations.id, scenario.stations.memory_gb, strict=True)), 0
    for time in range(START + 60, START + 41 * 60, 60):
        commands = [command for result in scheduler.advance(time) for command in result.commands]
        orchestrator.finish(time)
        scheduler.submit(*orchestrator.take(commands))
        assert not [server for server, gb in orchestrator.used_gb().items() if gb > memory_gb[server]]
        told = scenario.servers[scenario.servers.time < time]
        states = dict(zip(told.server, told.state, strict=True))
        busy = orchestrator.migrations({server for server, state in states.items() if state == "down"})
        most_at_once = max([most_at_once, *Counter(region for region, _ in busy).values()])
        by_server = Counter((region, server) for (region, _), servers in busy.items() for server in servers)
        assert max(by_server.values(), default=0) <= 2
    assert most_at_once <= 3


@pytest.mark.parametrize("regions", [1, 4])
@pytest.mark.parametrize("seed", seeds(16, quick=(0, 5)))
def test_with_a_cloud_nobody_is_unserved(seed, regions):
    scenario = with_maintenance(world(seed, regions), seed)
    scenario = replace(scenario, servers=scenario.servers[scenario.servers.server != "sky"])
    ticks = list(simulate(scenario, Settings(policy=POLICIES[seed % 8], power={"enabled": seed % 3 == 0})))
    assert sum(tick.figures.unserved for tick in ticks) == 0
    assert all(each.users == each.served + each.uncovered for each in (tick.figures for tick in ticks))
    assert sum(tick.figures.on_device + tick.figures.in_cloud for tick in ticks) > 0


@pytest.mark.parametrize("regions", [1, 3])
@pytest.mark.parametrize("seed", seeds(16, quick=(0, 5)))
def test_acks_at_the_modelled_times_give_the_commands_of_a_run_without(seed, regions):
    scenario = world(seed, regions)
    settings = {
        "policy": POLICIES[seed % 8],
        "migration": CRIU,
        "limits": {"moves_in_flight": 4, "cooldown_ticks": seed % 3},
    }
    without, acked = (
        [tick.commands for tick in simulate(scenario, Settings(**settings, acks={"enabled": has_acks}))]
        for has_acks in (False, True)
    )
    assert without == acked
    assert any(without)


@pytest.mark.parametrize("regions", [1, 3])
@pytest.mark.parametrize("seed", seeds(4, quick=(1,)))
def test_a_restart_after_every_record_changes_nothing(seed, regions):
    scenario = with_needs(random_scenario(seed, ticks=15), seed, 15, regions)
    scenario = with_maintenance(with_tiers(scenario, seed, memory_gb=60, zone="x"), seed)
    settings = {"policy": "lookahead", "migration": CRIU, "lookahead": {"gb_per_user_hour": 20}}
    settings["network"] = {"delays": "measured" if seed % 2 else "model"}
    logs = Logs(scenario.stations, **settings)
    for events in scenario.events():
        logs.send(events)
    for number in range(regions):
        logs.append(Close(START + 15 * 60, number))
    expected = [command for tick in simulate(scenario, Settings(**settings)) for command in tick.commands]
    assert sorted(logs.settle(), key=lambda each: (each.time, each.region)) == expected
