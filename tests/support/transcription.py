"""PDMA and a whole tick in plain loops, to check and to time the fast core against.

It shares only the random draws with the core. It knows nothing of acks, limits, server states or
positions given as a station, and takes a scenario's events in time order.

    plain = Transcription(scenario, settings)
    while (tick := plain.step()) is not None: ...
"""

import heapq
import math
from collections import deque
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

from scipy.spatial import Delaunay

from pdma_stream.model import draws


class Tick(NamedTuple):
    time: int
    commands: list
    """Each is (user, source, target, reason)."""
    delays_ms: list


@dataclass
class User:
    key: int
    mips: float
    memory_gb: float
    cpu: float
    place: tuple | None = None
    age_s: float = math.inf
    station: str | None = None
    host: str | None = None

    @property
    def demand(self):
        return self.cpu * self.mips


def metres(a, b):
    lat_a, lon_a, lat_b, lon_b = map(math.radians, (*a, *b))
    north, east = math.sin((lat_b - lat_a) / 2), math.sin((lon_b - lon_a) / 2)
    return 2 * 6_371_008.8 * math.asin(math.sqrt(north**2 + math.cos(lat_a) * math.cos(lat_b) * east**2))


def _mix(key):
    """The core's hash on Python's integers, since a call into numpy for each draw would be slow."""
    key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    key = (key ^ key >> 27) * 0x94D049BB133111EB % 2**64
    return key ^ key >> 31


def _uniform(first, second):
    return (_mix(first ^ second) >> 11) / 2**53


def _key(name):
    return int(draws.keys_of([name])[0])


def _rows(table):
    return deque(zip(*(column.tolist() for column in table.columns().values()), strict=True))


class Transcription:
    def __init__(self, scenario, settings):
        self.settings, self.time, self.users, self.links = settings, 0, {}, {}
        self.site, self.key, self.mips, self.memory_gb = {}, {}, {}, {}
        for name, lat, lon, mips, memory_gb, *_ in sorted(_rows(scenario.stations)):
            self.site[name], self.key[name] = (lat, lon), _key(name)
            if math.isnan(mips):
                mips = settings.servers.cores * self._pick(settings.servers.core_mips, name, "server size")
            if mips > 0:
                self.mips[name] = mips
                self.memory_gb[name] = settings.servers.memory_gb if math.isnan(memory_gb) else memory_gb
        self._positions, self._reports = _rows(scenario.positions), _rows(scenario.utilization)
        self._link_events = _rows(scenario.links)

    def step(self):
        """The next tick, or None after the last."""
        if not self._positions:
            return None
        interval = self.settings.time.interval_s
        self.time = int(self._positions[0][0] // interval + 1) * interval
        self._read_events()
        self._lay_links()
        self.commands, self.moved = [], set()
        for name, user in self.users.items():
            self._attach(user)
            if user.host and user.age_s > self.settings.time.presence_s:
                self.commands.append((name, user.host, None, "departed"))
                user.host = None
        self._migrate()
        return Tick(self.time, self.commands, self._delays())

    # The world

    def _salt(self, purpose, time):
        return int(draws.salt(self.settings.seed, purpose, time))

    def _pick(self, options, name, purpose):
        return options[int(_uniform(_key(name), self._salt(purpose, 0)) * len(options))]

    def _user(self, name):
        if name not in self.users:
            services = self.settings.services
            mips = self._pick(services.mips, name, "service size")
            self.users[name] = User(_key(name), mips, services.memory_gb, services.initial_cpu)
        return self.users[name]

    def _due(self, events):
        while events and not events[0][0] >= self.time:  # A link without a time is due at once.
            yield events.popleft()

    def _read_events(self):
        for user in self.users.values():
            user.age_s += self.settings.time.interval_s
        for time, name, lat, lon, _ in self._due(self._positions):
            user = self._user(name)
            user.place, user.age_s = (lat, lon), self.time - time
        for _, name, cpu, mips, memory_gb in self._due(self._reports):
            user = self._user(name)
            user.cpu = cpu
            user.mips = user.mips if math.isnan(mips) else mips
            user.memory_gb = user.memory_gb if math.isnan(memory_gb) else memory_gb
        for _, a, b, ms in self._due(self._link_events):
            self.links[min(a, b), max(a, b)] = ms
        self.users = dict(sorted(self.users.items()))

    def _lay_links(self):
        network, links, salt = self.settings.network, self.links, self._salt("links", self.time)
        self.direct = not links and network.topology == "direct"
        if not links:
            keys = {name: _mix(key ^ salt) for name, key in self.key.items()}
            pairs = combinations(self.site, 2) if self.direct else self._neighbours()
            spread = network.max_ms - network.min_ms
            links = {(a, b): network.min_ms + spread * _uniform(keys[a], keys[b]) for a, b in pairs}
        self.next_to, self.paths = {name: {} for name in self.site}, {}
        for (a, b), ms in links.items():
            if not math.isnan(ms):
                self.next_to[a][b] = self.next_to[b][a] = ms

    def _neighbours(self):
        names = list(self.site)
        squeeze = math.cos(math.radians(sum(lat for lat, _ in self.site.values()) / len(names)))
        lat_0, lon_0 = self.site[names[0]]
        mesh = Delaunay([((lon - lon_0) * squeeze, lat - lat_0) for lat, lon in self.site.values()])
        return [(names[a], names[b]) for corners in mesh.simplices for a, b in combinations(corners, 2)]

    def _backhaul_from(self, station):
        if self.direct:
            return self.next_to[station] | {station: 0}
        if station not in self.paths:
            found, queue = {}, [(0, station)]
            while queue:
                ms, here = heapq.heappop(queue)
                if here not in found:
                    found[here] = ms
                    for there, link_ms in self.next_to[here].items():
                        if there not in found:
                            heapq.heappush(queue, (ms + link_ms, there))
            self.paths[station] = found
        return self.paths[station]

    def _attach(self, user):
        radio = self.settings.radio
        if user.age_s > self.settings.time.presence_s:
            user.station = None
            return
        away = {name: metres(user.place, site) for name, site in self.site.items()}
        if min(away.values()) > radio.coverage_m:
            user.station = None
        elif user.station is None or away[user.station] > radio.distance_threshold_m:
            user.station = min(away, key=away.get)

    def _communication_ms(self, user):
        """Eq. 1 and 2, for each server."""
        radio = self.settings.radio
        km = max(metres(user.place, self.site[user.station]), radio.min_distance_m) / 1000
        loss_db = radio.loss_at_1km_db + radio.loss_per_decade_db * math.log10(km)
        rate = radio.bandwidth_hz * math.log2(1 + radio.power_w / (10 ** (loss_db / 10) * radio.noise_w))
        radio_ms, backhaul = 1000 * self.settings.delay.task_bits / rate, self._backhaul_from(user.station)
        return {server: radio_ms + backhaul.get(server, math.inf) for server in self.mips}

    def _delays(self):
        delay, delays = self.settings.delay, []
        for name, user in self.users.items():
            if user.station and user.host and (ms := self.ms[name][user.host]) < math.inf:
                granted_mips = user.mips / max(1, self._utilization(user.host))
                ms += 1000 * delay.task_million_instructions / granted_mips
                delays.append(ms + (delay.migration_ms if name in self.migrated else 0))
        return delays

    # The two algorithms

    def _utilization(self, server, more=0):
        return (sum(self.running[server].values()) + more) / self.mips[server]

    def _migrate(self):
        """Algorithm 2."""
        users, settings = self.users, self.settings
        self.ms = {name: self._communication_ms(user) for name, user in users.items() if user.station}
        self.running = {server: {} for server in self.mips}
        self.free_gb, self.migrated = dict(self.memory_gb), set()
        for name, user in users.items():
            if user.host:
                self.running[user.host][name] = user.demand
                self.free_gb[user.host] -= user.memory_gb

        felt = {name: ms[users[name].host] for name, ms in self.ms.items() if users[name].host}
        late = [name for name in felt if felt[name] >= settings.delay.threshold_ms]
        new = [name for name in self.ms if not users[name].host]
        for name in late:
            del self.running[users[name].host][name]
        self._assign_each(sorted(late, key=lambda name: -felt[name]) + new, "delay")

        given_up, threshold = [], settings.servers.overload_threshold
        for server, running in self.running.items():
            if (x := self._utilization(server)) <= threshold:
                continue
            chance = min(1, (1 + (x - 1) / (1 - threshold)) ** settings.pdma.beta)
            if _uniform(self.key[server], self._salt("overload", self.time)) >= chance:
                continue
            for name in sorted(running, key=lambda name: (-users[name].demand, name)):
                movable = users[name].station and name not in self.moved and users[name].demand > 0
                if movable and self._utilization(server) > threshold:
                    del running[name]
                    given_up.append(name)
        self._assign_each(sorted(given_up, key=lambda name: (-users[name].demand, name)), "overload")

    def _assign_each(self, names, reason):
        salt = self._salt(f"assign {reason}", self.time)
        for name in names:
            user = self.users[name]
            server = self._assign(user, self.ms[name], _mix(user.key ^ salt))
            if server:
                self.running[server][name] = user.demand
            if server != user.host:
                self.commands.append((name, user.host, server, reason if user.host else "new"))
                self.moved.add(name)
                self.free_gb[server] -= user.memory_gb
                if user.host:
                    self.free_gb[user.host] += user.memory_gb
                    self.migrated.add(name)
                user.host = server

    def _assign(self, user, ms, trial_key):
        """Algorithm 1."""
        reach_ms, pdma = self.settings.delay.threshold_ms, self.settings.pdma
        p, full = pdma.p, pdma.fit_threshold
        with_memory = [s for s in self.mips if s == user.host or self.free_gb[s] >= user.memory_gb]
        fitting = [s for s in with_memory if self._utilization(s, user.demand) <= full]
        origin = self.site[user.host] if user.host else user.place
        in_reach = sorted(
            (s for s in fitting if ms[s] < reach_ms), key=lambda s: metres(origin, self.site[s])
        )

        peak = p**p * full ** (p + 1) / (p + 1) ** (p + 1)
        for server in in_reach:
            x = self._utilization(server)
            if _uniform(trial_key, self.key[server]) < x**p * (full - x) / peak:
                return server
        for server in in_reach:
            if not self.running[server]:
                return server
        if in_reach:
            return in_reach[0]
        staying_ms = ms[user.host] if user.host else math.inf
        if staying_ms >= reach_ms and fitting and ms[best := min(fitting, key=ms.get)] < staying_ms:
            return best
        if not user.host and with_memory and ms[best := min(with_memory, key=ms.get)] < math.inf:
            return best
        return user.host
