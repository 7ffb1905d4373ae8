"""Small worlds for tests: stations along the equator, a town to script, and seeded random ones."""

import math
import random
from dataclasses import replace

import numpy as np

from pdma_stream import (
    Acks,
    Controls,
    Links,
    Placements,
    Positions,
    Scenario,
    Scheduler,
    ServerStates,
    Services,
    Settings,
    Stations,
    Utilization,
    load_policy,
)
from pdma_stream.study.regions import with_regions

START = 1_200_000_000
"""A multiple of 60, so the first tick is at START + 60."""
KM_PER_DEGREE = 6371.0088 * math.pi / 180


def stations_at(km, mips=10_000, memory_gb=80, **more):
    """Stations on the equator, from a mapping of each id to how many km east it stands."""
    lon = [east / KM_PER_DEGREE for east in km.values()]
    return Stations.of(id=list(km), lat=0, lon=lon, mips=mips, memory_gb=memory_gb, **more)


def with_cloud(stations, **columns):
    usual = {"id": "sky", "lat": None, "lon": None, "tier": "cloud", "delay_ms": 150}
    return Stations.concat([stations, Stations.of(**usual | columns)])


def positions_at(time, km):
    return Positions.of(time=time, user=list(km), lat=0, lon=[east / KM_PER_DEGREE for east in km.values()])


def links_of(ms, time=None):
    """From a mapping such as {"a-b": 10}."""
    ends = [pair.split("-") for pair in ms]
    return Links.of(time=time, a=[a for a, _ in ends], b=[b for _, b in ends], ms=list(ms.values()))


def brief(commands):
    """Each command as in "ann a>b delay"."""
    return [f"{c.user} {c.source or ''}>{c.target or ''} {c.reason}" for c in commands]


class Town:
    """A scheduler driven one tick at a time. Users report from where they last were until they `leave`.

    By default stations a, b and c stand 10 km apart, with 100 ms from each to the next. So a user
    at one of them has only its server in reach.
    """

    def __init__(
        self,
        km=None,
        links=None,
        mips=10_000,
        memory_gb=80,
        policy=None,
        zone=None,
        region=None,
        cloud=None,
        **settings,
    ):
        """`cloud` has the columns of one more station, as `with_cloud` takes them."""
        self.km = km or {"a": 0, "b": 10, "c": 20}
        stations = stations_at(self.km, mips, memory_gb, zone=zone, region=region)
        stations = stations if cloud is None else with_cloud(stations, **cloud)
        self.scheduler = Scheduler(stations, policy or load_policy(), Settings(**settings))
        if links is None:
            names = list(self.km)
            links = {f"{names[i]}-{names[i + 1]}": 100 for i in range(len(names) - 1)}
        self.scheduler.submit(links_of(links))
        self.now, self.where, self.commands, self.results = START, {}, [], []

    def go(self, **places):
        """Put users at a station, or so many km east."""
        self.where |= {user: self.km.get(place, place) for user, place in places.items()}

    def leave(self, user):
        del self.where[user]

    def use(self, user, cpu, mips=1000, memory_gb=None):
        self.scheduler.submit(
            Utilization.of(time=self.now, user=user, cpu=cpu, mips=mips, memory_gb=memory_gb)
        )

    def link(self, ms):
        self.scheduler.submit(links_of(ms, self.now))

    def set(self, **states):
        self.scheduler.submit(ServerStates.of(time=self.now, server=list(states), state=[*states.values()]))

    def need(self, user, **needs):
        self.scheduler.submit(Services.of(time=self.now, user=user, **needs))

    def control(self, action, user=None, server=None, minutes=None, by=None):
        until = minutes and self.now + 60 * minutes
        self.scheduler.submit(
            Controls.of(time=self.now, action=action, user=user, server=server, until=until, by=by)
        )

    @property
    def refusals(self):
        """For each answer to a control in the last tick: the cause of its refusal, or None."""
        last = [result for result in self.results if result.figures.time == self.now]
        return [outcome.refusal for result in last for outcome in result.outcomes]

    def report(self, seconds_ago=0, **servers):
        """Where these users' services really run."""
        self.scheduler.submit(
            Placements.of(time=self.now - seconds_ago, user=list(servers), server=[*servers.values()])
        )

    def ack(self, status="completed", commands=None, time=None):
        """Answer these commands, or those of the last tick."""
        ids = [command.id for command in (self.commands if commands is None else commands)]
        self.scheduler.submit(Acks.of(id=ids, status=status, time=time))

    def tick(self, **places):
        """Run one tick, keep its `commands` and `figures`, and return the commands in brief."""
        self.go(**places)
        self.scheduler.submit(positions_at(self.now, self.where))
        self.now += 60
        results = self.scheduler.advance(self.now)
        assert len({result.figures.time for result in results}) == 1
        self.results += results
        self.commands, self.figures = [c for result in results for c in result.commands], results[0].figures
        return brief(self.commands)

    def total(self, figure):
        """Over the last tick's regions."""
        return sum(getattr(each.figures, figure) for each in self.results if each.figures.time == self.now)

    def ticks(self, count):
        return [self.tick() for _ in range(count)]


def random_scenario(seed, ticks=25, given_links=True):
    """A cramped world: users roam, vanish and leave coverage, the feed pauses, and links come and go.

    A user has at most one event of a kind for each time, so their order is free.
    """
    rng = random.Random(seed)
    ids = [f"s{index}" for index in range(rng.randint(4, 14))]
    stations = Stations.of(
        id=ids,
        lat=[37.7 + rng.uniform(0, 0.05) for _ in ids],
        lon=[-122.4 + rng.uniform(0, 0.05) for _ in ids],
        mips=[6000] + [rng.choice([0, 3000, 6000, 9000, None]) for _ in ids[1:]],
        memory_gb=[rng.choice([16, 24, 40]) for _ in ids],
    )
    times = [START + 60 * tick for tick in range(ticks) if tick == 0 or rng.random() > 0.1]
    fixes, reports, links = [], [], []
    for user in (f"u{index}" for index in range(rng.randint(10, 40))):
        lat, lon, memory_gb = rng.uniform(0, 0.05), rng.uniform(0, 0.05), rng.choice([2, 4, 8, 12])
        away = range(first := rng.randint(-10, 2 * ticks), first + 13)
        reports.append((START - 1, user, rng.uniform(0, 1), None, memory_gb))
        for index, time in enumerate(times):
            lat, lon = (min(max(x + rng.gauss(0, 0.008), -0.02), 0.07) for x in (lat, lon))
            for second in rng.sample(range(60), 0 if index in away else rng.randint(0, 2)):
                fixes.append((time + second, user, 37.7 + lat, -122.4 + lon))
            if rng.random() < 0.4:
                size = rng.choice([None, None, 800, 3000])
                reports.append((time + rng.randrange(60), user, rng.uniform(0, 1.6), size, None))
    pairs = [(a, b) for a in ids for b in ids if a < b]
    for a, b in rng.sample(pairs, min(len(pairs), 2 * len(ids))) if given_links else ():
        links.append((START - 1, a, b, rng.uniform(5, 70)))
        links += [(t, a, b, rng.choice([None, rng.uniform(5, 70)])) for t in times if rng.random() < 0.15]
    return Scenario(stations, _table(Positions, fixes), _table(Utilization, reports), _table(Links, links))


def with_needs(scenario, seed, ticks=25, regions=1):
    """The stations get zones, and most users needs, some of which change on the way."""
    rng, stations = random.Random(seed), scenario.stations
    zones = [rng.choice("xyz") for _ in stations.id]
    stations = replace(with_regions(stations, regions), zone=np.array(zones, object))
    needs = []
    for user in sorted(set(scenario.positions.user)):
        for time in [START - 1, *rng.sample(range(START, START + 60 * ticks), rng.randint(0, 3))]:
            needs.append(
                (
                    time,
                    user,
                    rng.choice([None, None, 20, 40, 150]),
                    rng.choice([None, -1, 0, 1, 5]),
                    rng.choice([None, None, False, False, True]),
                    rng.choice([None, "*", " ".join(rng.sample(zones, 2)), rng.choice(zones)]),
                    rng.choice([None] * 8 + ["open", "closed"]),
                )
            )
    return replace(scenario, stations=stations, services=_table(Services, needs))


def with_tiers(scenario, seed, **cloud):
    """A cloud, states from 50 MB to 8 GB, and a device for a third of the users."""
    rng, users = np.random.default_rng(seed), sorted(set(scenario.positions.user))
    needs = Services.of(
        time=START - 2,
        user=users,
        state_gb=np.exp(rng.uniform(np.log(0.05), np.log(8), len(users))),
        device_mips=rng.choice([0, 0, 0, 0, 200, 900], len(users)),
    )
    stations = with_cloud(scenario.stations, **cloud)
    return replace(scenario, stations=stations, services=Services.concat([needs, scenario.services]))


def _table(kind, rows):
    columns = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
    return kind.of(**dict(zip(kind.column_names(), columns, strict=False))) if rows else kind.empty()


def lines(ticks):
    """Each tick's commands and figures, in a form that can be compared between runs."""
    return [([command.to_json() for command in tick.commands], tick.figures) for tick in ticks]


def with_maintenance(world, seed):
    rng = np.random.default_rng(seed)
    states = ServerStates.of(
        time=START + 120 * np.arange(12),
        server=rng.choice(world.stations.id, 12),
        state=rng.choice(["up", "cordoned", "draining", "down"], 12),
    )
    return replace(world, servers=states)


def with_controls(world, seed, ticks=25):
    """A few freezes, and many moves and forgets, of which some name nobody."""
    rng, rows = random.Random(seed), []
    users, servers = [*sorted(set(world.positions.user)), "nobody"], world.stations.id.tolist()
    for time in rng.sample(range(START, START + 60 * ticks), 2 * ticks):
        action = rng.choices(["freeze", "resume", "move", "forget"], [1, 1.5, 10, 3])[0]
        user = rng.choice(users) if action in ("move", "forget") else None
        until = rng.choice([None, time + rng.randint(1, 400)]) if action in ("move", "freeze") else None
        rows.append((time, action, user, rng.choice(servers) if action == "move" else None, until, "kim"))
    return replace(world, controls=_table(Controls, rows))


class Line:
    """Stations a, b and c, each a region, with 100 ms from each to the next."""

    def __init__(self, km=(0, 10, 20), memory_gb=80, **settings):
        stations = stations_at(dict(zip("abc", km, strict=True)), memory_gb=memory_gb)
        stations = replace(stations, region=np.array(["A", "B", "C"], object))
        self.scheduler, self.now = Scheduler(stations, load_policy(), Settings(**settings)), START
        self.scheduler.submit(links_of({"a-b": 100, "b-c": 100}))

    def tick(self, **km):
        self.scheduler.submit(positions_at(self.now, km))
        self.now += 60
        self.results = self.scheduler.advance(self.now)
        assert [result.figures.region for result in self.results] == ["A", "B", "C"]
        self.commands = [command for result in self.results for command in result.commands]
        return brief(self.commands)

    def ack(self, commands, status="completed"):
        self.scheduler.submit(Acks.of(id=[command.id for command in commands], status=status))

    def total(self, figure):
        return sum(getattr(result.figures, figure) for result in self.results)
