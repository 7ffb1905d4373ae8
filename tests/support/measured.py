"""Sites without towers, whose true delays the scheduler is never told."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pdma_stream import Latencies, Links, Scheduler, ServerStates, Settings
from pdma_stream.service.api.user_view import user_view
from pdma_stream.traces.time_order import by_time
from tests.support.worlds import START, brief, positions_at, stations_at

MOVES = {"lookahead": {"moves_per_user_hour": 6}}


def measured(max_age_s=3600, **settings):
    return Settings(network={"delays": "measured", "max_age_s": max_age_s}, **MOVES | settings)


class Sites:
    """A scheduler driven one tick at a time. Sites stand on the equator, so many km east.

    In each tick, every pair in `pings` is pinged and every user in `where` reports its position. A user with
    an entry in `truth` also measures its own server, and the sites in its entry of `probes`.
    """

    def __init__(self, km=None, pings=None, policy="pdma", stations=None, noise=0, seed=0, **settings):
        self.km = km or {"a": 0, "b": 10, "c": 20}
        self.pings = {"a-b": 20, "b-c": 20, "a-c": 30} if pings is None else pings
        stations = stations_at(self.km, **{"mips": 1e6, "memory_gb": 1e5} | (stations or {}))
        self.scheduler = Scheduler(stations, policy, measured(**settings))
        self.where, self.truth, self.probes, self.host = {}, {}, {}, {}
        self.now, self.results, self.moves = START, [], Counter()
        self._noise, self._random = noise, np.random.default_rng(seed)

    def add(self, users, km, truth=None, probes=""):
        """`users` are names with spaces between."""
        for user in users.split():
            self.where[user], self.probes[user] = self.km.get(km, km), list(probes)
            if truth:
                self.truth[user] = dict(truth)

    def leave(self, user):
        del self.where[user]

    def send(self, user, ms, server=None, seconds_ago=0):
        """By default, at the end of the interval."""
        time = self.now + 59 - seconds_ago
        self.scheduler.submit(Latencies.of(time=time, user=user, server=server, ms=ms))

    def set(self, **states):
        self.scheduler.submit(ServerStates.of(time=self.now, server=list(states), state=[*states.values()]))

    def _noisy(self, ms):
        """With noise, one sample in 30 is a spike, and one in 10 is lost. Returns them, and which came."""
        ms, random = np.array(ms, float), self._random
        if not self._noise:
            return ms, np.ones(len(ms), bool)
        ms *= random.lognormal(0, self._noise, len(ms)) * np.where(random.random(len(ms)) < 1 / 30, 6, 1)
        return ms, random.random(len(ms)) >= 0.1

    def _measure(self):
        ends, (ms, came) = [pair.split("-") for pair in self.pings], self._noisy(list(self.pings.values()))
        if ends:
            a, b = zip(*ends, strict=True)
            self.scheduler.submit(Links.of(time=self.now + 30, a=a, b=b, ms=ms)[came])
        samples = []
        for user in sorted(self.where.keys() & self.truth.keys()):
            if host := self.host.get(user):
                samples.append((user, None, self.truth[user][host]))
            samples += [(user, site, self.truth[user][site]) for site in self.probes[user]]
        if samples:
            users, servers, true_ms = zip(*samples, strict=True)
            ms, came = self._noisy(true_ms)
            self.scheduler.submit(Latencies.of(time=self.now + 59, user=users, server=servers, ms=ms)[came])

    def tick(self):
        """Run one tick, keep its `commands` and `figures`, and return the commands in brief."""
        self._measure()
        self.scheduler.submit(positions_at(self.now, self.where))
        self.now += 60
        results = self.scheduler.advance(self.now)
        self.results += results
        self.commands, self.figures = [c for result in results for c in result.commands], results[0].figures
        self.host |= {command.user: command.target for command in self.commands}
        self.moves.update(command.user for command in self.commands if command.action == "migrate")
        return brief(self.commands)

    def ticks(self, count):
        """All their commands in brief."""
        return [command for _ in range(count) for command in self.tick()]

    def states(self):
        regions = self.scheduler._all_regions
        return [region.state for region in regions.regions.values()] if regions else [self.scheduler._state]

    def view(self, user):
        views = [view for state in self.states() if (view := user_view(state, user))]
        return next(view for view in views if view["status"] != "absent")

    def round_trip_ms(self, user):
        return self.view(user)["delay_ms"]["backhaul"]


def crowd(count, name="u"):
    return " ".join(f"{name}{number}" for number in range(count))


def parked_fleet(policy, seed, users=120, clients="own", regions=1):
    """Twelve sites, of which a third have no server. Pings and samples have 20% noise, spikes and losses.

    `clients` is "silent", "own" if they measure their own server, or "probing" if two other sites as well.
    """
    random, names = np.random.default_rng(seed), "abcdefghijkl"
    plane = random.uniform(0, 40, (len(names), 2))
    ping_ms = 6 + np.linalg.norm(plane[:, None] - plane, axis=2) - 6 * np.eye(len(names))
    pings = {f"{names[a]}-{names[b]}": ping_ms[a, b] for a, b in np.transpose(np.triu_indices(len(names), 1))}
    numbers = np.arange(len(names))
    stations = {"mips": 1e6 * (numbers % 3 != 2), "region": numbers * regions // len(names)}
    km = {name: 5 * number for number, name in enumerate(names)}
    sites = Sites(km, pings, policy, stations, noise=0.2, seed=seed)
    for user in crowd(users).split():
        near = random.integers(len(names))
        truth = dict(zip(names, (ping_ms[near] + 15 + random.exponential(6)).tolist(), strict=True))
        probes = random.choice(list(names), 2 * (clients == "probing"), replace=False).tolist()
        sites.add(user, 5 * near + random.uniform(-2, 2), None if clients == "silent" else truth, probes)
    return sites


def slow_down(sites, site, ms):
    """For every ping and every client."""
    for pair in sites.pings:
        sites.pings[pair] += ms * (site in pair.split("-"))
    for truth in sites.truth.values():
        truth[site] += ms


def true_ms(sites, user):
    """Without clients' samples, a user's delay is taken to be the ping from its nearest site."""
    host = sites.host[user]
    if user in sites.truth:
        return sites.truth[user][host]
    near = min(sites.km, key=lambda site: abs(sites.km[site] - sites.where[user]))
    return 0 if near == host else sites.pings["-".join(sorted((near, host)))]


def with_measurements(scenario, seed, ticks=25):
    """A random world's links become noisy pings, and its users send samples. Some are late or wild."""
    random, ids, fixes = np.random.default_rng(seed), scenario.stations.id, scenario.positions
    a, b = np.tile(np.triu_indices(len(ids), 1), ticks)
    times = START + 60 * np.arange(ticks).repeat(len(a) // ticks) + random.integers(60, size=len(a))
    is_slow = (times >= START + 20 * ticks) & ((a == 0) | (b == 0))
    ms = (10 + (7 * a + 13 * b) % 60 + 60 * is_slow) * random.lognormal(0, 0.2, len(a))
    ms[random.random(len(a)) < 0.05] = np.nan
    pings = Links.of(time=times, a=ids[a], b=ids[b], ms=ms)[random.random(len(a)) < 0.7]

    at = np.append(np.arange(len(fixes)).repeat(2), np.full(400, len(fixes) // 2))
    sites = random.integers(len(ids), size=len(at))
    ms = (15 + (11 * sites + 300 * fixes.lat[at]) % 70) * random.lognormal(0, 0.15, len(at))
    samples = Latencies.of(
        time=fixes.time[at] - random.choice([0, 0, 0, 100, 400], len(at)) + random.random(len(at)),
        user=fixes.user[at],
        server=np.where(random.random(len(at)) < 0.5, ids[sites], ""),
        ms=np.where(random.random(len(at)) < 0.03, random.choice([0, 60_000], len(at)), ms),
    )
    return replace(scenario, links=by_time(pings), latencies=by_time(samples))
