"""Seeded worlds with tight memory and many mishaps, and a check that nobody is left waiting once they end.

The check knows only the input and the commands. `python -m benchmarks.stranding` runs it on many worlds.
"""

import random
from collections import Counter, defaultdict
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import networkx

from pdma_stream import (
    Acks,
    Links,
    Positions,
    Scheduler,
    ServerStates,
    Services,
    Settings,
    Stations,
    Utilization,
    load_policy,
)
from pdma_stream.model import surroundings
from pdma_stream.policies import BUILT_IN
from pdma_stream.study.regions import with_regions
from tests.support.worlds import START

MOST_TICKS_WAITING = 3
ROUGH_TICKS, TIMEOUT_TICKS, PRESENCE_TICKS = 20, 2, 3
SETTLED_AT = ROUGH_TICKS + TIMEOUT_TICKS + 1
"""The last answer that was lost has timed out by then, and its move has been asked for again."""
LAST_TICK = SETTLED_AT + 25


class World:
    """The input is the same for any number of regions, apart from which answers are lost."""

    def __init__(self, seed, regions):
        rng = self.rng = random.Random(seed)
        ids = self.ids = [f"s{number}" for number in range(rng.randint(5, 16))]
        self.memory_gb = {name: rng.choice([8, 16, 16, 24, 48]) for name in ids}
        self.zone = {name: rng.choice("xyz") for name in ids}
        self.state = {name: "up" if name == "s0" or rng.random() < 0.8 else "none" for name in ids}
        stations = Stations.of(
            id=ids,
            lat=[45 + rng.uniform(0, 0.05) for _ in ids],
            lon=[10 + rng.uniform(0, 0.05) for _ in ids],
            mips=[0 if self.state[name] == "none" else rng.choice([4000, 16000]) for name in ids],
            memory_gb=list(self.memory_gb.values()),
            zone=list(self.zone.values()),
        )
        self.limits = rng.choice([{}, {}, {"migrations_per_tick": 2}, {"migrations_per_server": 1}])
        self.limits |= {"cooldown_ticks": rng.choice([0, 0, 2])}
        self.settings = Settings(
            policy=list(BUILT_IN)[seed % len(BUILT_IN)],
            limits=self.limits,
            acks={"enabled": rng.random() < 0.5, "timeout_ticks": TIMEOUT_TICKS},
            time={"presence_s": 60 * PRESENCE_TICKS},
        )
        self.scheduler = Scheduler(
            with_regions(stations, regions), load_policy(self.settings.policy), self.settings
        )
        self.graph, self.other_gb, self.zones, self.size_gb = networkx.empty_graph(ids), Counter(), {}, {}
        pairs = {tuple(sorted((name, rng.choice(ids[:at])))) for at, name in enumerate(ids) if at}
        self.pairs = sorted(pairs | {tuple(sorted(rng.sample(ids, 2))) for _ in range(len(ids) // 2)})
        for pair in self.pairs:
            self._link(START, pair, rng.uniform(5, 60))
        room_gb = rng.uniform(0.5, 1.1) * sum(
            self.memory_gb[name] for name in ids if self.state[name] == "up"
        )
        while sum(self.size_gb.values()) < room_gb:
            self.size_gb[f"u{len(self.size_gb)}"] = rng.choice([2, 4, 8, 8, 12, 32])
        users, sizes = list(self.size_gb), list(self.size_gb.values())
        self.scheduler.submit(Utilization.of(time=START, user=users, cpu=0.5, memory_gb=sizes))
        self.station = {user: rng.choice(ids) for user in users if rng.random() < 0.8}

    def _link(self, time, pair, ms):
        self.scheduler.submit(Links.of(time=time, a=[pair[0]], b=[pair[1]], ms=[ms]))
        self.graph.add_edge(*pair)
        if ms is None:
            self.graph.remove_edge(*pair)

    def stir(self, time):
        rng, submit = self.rng, self.scheduler.submit
        for user in self.size_gb:
            if rng.random() < 0.2:
                self.station[user] = rng.choice(self.ids)
            if rng.random() < 0.04:
                self.station.pop(user, None)
            if rng.random() < 0.02:
                self.zones[user] = {self.zone[rng.choice(self.ids)] for _ in range(rng.randint(1, 2))}
                submit(Services.of(time=time, user=user, zones=" ".join(sorted(self.zones[user]))))
        for server in (name for name in self.ids if self.state[name] != "none"):
            if rng.random() < 0.08:
                self.state[server] = rng.choice(["up", "up", "up", "cordoned", "draining", "down"])
                submit(ServerStates.of(time=time, server=server, state=self.state[server]))
            if rng.random() < 0.02:
                self.other_gb[server] = rng.choice([0, 4, 8])
                submit(ServerStates.of(time=time, server=server, state=None, other_gb=self.other_gb[server]))
        if rng.random() < 0.3:
            self._link(time, rng.choice(self.pairs), rng.choice([None, rng.uniform(5, 60)]))

    def tick(self, number):
        """The commands of all regions. One user never leaves, or the ticks would stop."""
        time = START + 60 * number
        if number < ROUGH_TICKS:
            self.stir(time)
        self.station["u0"] = self.station.get("u0", "s0")
        self.scheduler.submit(
            Positions.of(time=time, user=list(self.station), station=list(self.station.values()))
        )
        self.results = self.scheduler.advance(time + 60)
        return [command for result in self.results for command in result.commands]


class Watch:
    """It carries each command out at once. In the rough ticks, some answers and commands are lost."""

    def __init__(self, world, seed):
        self.world, self.rng = world, random.Random(seed)
        self.host, self.moved_at, self.faults = {}, defaultdict(lambda: -99), []
        self._waited, self._room_for = Counter(), Counter()
        self._in_doubt = defaultdict(set)
        """Where a service may be, for all that a scheduler can know. That room is not free."""

    def run(self):
        for number in range(LAST_TICK):
            commands = self.world.tick(number)
            had_room = {user: set(self._servers_for(user)) for user in self.world.station}
            self._carry_out(number, commands)
            self._check_releases(number, commands, had_room)
            if number >= SETTLED_AT:
                self._check_waiting(number, commands)
        self.faults += [
            f"{user} has left, and was not released" for user in self.host.keys() - self.world.station
        ]
        counted, unserved = sum(each.figures.unserved for each in self.world.results), self._unserved()
        unanswered = sum(each.figures.in_flight for each in self.world.results) + len(self._in_doubt)
        if abs(counted - len(unserved)) > unanswered:
            self.faults.append(f"{counted} count as unserved, and these are: {unserved}")
        return self.faults

    def _unserved(self):
        world, hosts = self.world, {user: self.host.get(user) for user in self.world.station}
        return [
            user
            for user, host in hosts.items()
            if not (
                host
                and world.state[host] != "down"
                and networkx.has_path(world.graph, world.station[user], host)
            )
        ]

    def _carry_out(self, number, commands):
        world = self.world
        may_lose = world.settings.acks.enabled and number < ROUGH_TICKS
        for command in commands:
            user, is_lost = command.user, may_lose and self.rng.random() < 0.05
            if not command.target:
                self.host.pop(user, None)
                self._in_doubt.pop(user, None)
                continue
            self._in_doubt[user] |= {self.host.get(user), command.target}
            if not is_lost:
                self.host[user], self.moved_at[user] = command.target, number
            if not (is_lost or (may_lose and self.rng.random() < 0.15)):
                world.scheduler.submit(Acks.of(id=[command.id], status="completed"))
                del self._in_doubt[user]
        for server in {command.target for command in commands} - {None}:
            used_gb = sum(world.size_gb[user] for user, host in self.host.items() if host == server)
            if used_gb > world.memory_gb[server]:
                self.faults.append(f"tick {number}: {server} is overcommitted")

    def _servers_for(self, user):
        """Those that are up, in its zones and in reach of its user, and have the memory."""
        world, used_gb = self.world, Counter(self.world.other_gb)
        for other in self.host.keys() | self._in_doubt.keys():
            for server in {self.host.get(other), *self._in_doubt.get(other, ())}:
                used_gb[server] += world.size_gb[other]
        return [
            server
            for server in networkx.node_connected_component(world.graph, world.station[user])
            if world.state[server] == "up"
            and world.zone[server] in world.zones.get(user, "xyz")
            and used_gb[server] + world.size_gb[user] <= world.memory_gb[server]
        ]

    def _check_releases(self, number, commands, had_room):
        """Room that has only just come free cannot be known yet, and a lost answer keeps room in doubt."""
        is_certain = number >= SETTLED_AT or not self.world.settings.acks.enabled
        released = {
            command.user for command in commands if command.reason == "server_down" and not command.target
        }
        had_room = {
            user for user, servers in had_room.items() if servers.intersection(self._servers_for(user))
        }
        self._room_for = Counter({user: self._room_for[user] + 1 for user in had_room})
        for user in released if is_certain else ():
            if self._room_for[user] > MOST_TICKS_WAITING:
                self.faults.append(f"tick {number}: {user} is released, though a server has room")

    def _check_waiting(self, number, commands):
        waiting = [user for user in self.world.station if self._waits_needlessly(user, number, commands)]
        self._waited = Counter({user: self._waited[user] + 1 for user in waiting})
        for user in waiting:
            if self._waited[user] == MOST_TICKS_WAITING + 1:
                where = f"{user} on {self.host.get(user)} at {self.world.station[user]}"
                self.faults.append(
                    f"tick {number}: {where} still waits, though {self._servers_for(user)} have room"
                )

    def _waits_needlessly(self, user, number, commands):
        world, host = self.world, self.host.get(user)
        servers = self._servers_for(user)
        if host is None or world.state[host] == "down":
            return bool(servers)
        must_leave = world.state[host] == "draining" or world.zone[host] not in world.zones.get(user, "xyz")
        is_limited = len(world.limits) > 1 and any(command.action == "migrate" for command in commands)
        is_resting = number <= self.moved_at[user] + world.limits["cooldown_ticks"]
        return bool(servers) and must_leave and not (is_limited or is_resting)


@contextmanager
def small_surroundings(times_a_region=1.3):
    """Even in a small world, each region then holds only a part of the network."""
    with patch.multiple(surroundings, TIMES_A_REGION=times_a_region, LEAST_STATIONS=0):
        yield


def faults_of(seed, regions):
    """Every third world is cut into parts, as a large network is."""
    with small_surroundings() if seed % 3 == 0 else nullcontext():
        return Watch(World(seed, regions), seed).run()


def regions_for(seed):
    return 2 + seed // len(BUILT_IN) % 4
