"""The generated city as an operator without towers knows it: a few sites, their pings, and clients' probes.

Each district reaches each site by a route of its own, so the nearest site is often not the fastest. One site
is slow for a quarter of an hour. The scenario holds only noisy samples of all that.
"""

from dataclasses import replace

import numpy as np

from pdma_stream.arrays import Floats, Ints
from pdma_stream.events import Latencies, Links, Positions
from pdma_stream.model.geography import NearestSite, points_of
from pdma_stream.model.stations import Stations
from pdma_stream.settings import Settings
from pdma_stream.traces.city import DURATION_S, FIX_EVERY_S, START, generate_city
from pdma_stream.traces.scenario import Scenario

SITES, DISTRICTS, PROBES = 8, 25, 3
SAMPLE_EVERY_S = 60
SLOW_FROM_S, SLOW_UNTIL_S, SLOWER_MS = 1200, 2100, 60
_SLOW_SITE = 0


def city_for(settings: Settings) -> Scenario:
    """The form that suits `network.delays`."""
    return (generate_measured_city if settings.network.is_measured else generate_city)(settings.seed)


def generate_measured_city(seed: int) -> Scenario:
    city, random = generate_city(seed), np.random.default_rng([seed, 1])
    towers = city.stations
    chosen = towers[np.linspace(0, 0.7 * len(towers), SITES).astype(int)]
    ids = [f"site-{number}" for number in range(SITES)]
    sites = Stations.of(id=ids, lat=chosen.lat, lon=chosen.lon, mips=500_000, memory_gb=1600)
    districts = towers[random.choice(len(towers), DISTRICTS, replace=False)]
    probes = _probes(random, sites, districts, city.positions)
    return replace(city, stations=sites, links=_pings(random, sites), latencies=probes)


def _pings(random: np.random.Generator, sites: Stations) -> Links:
    a, b = np.triu_indices(SITES, 1)
    times = np.arange(0, DURATION_S, SAMPLE_EVERY_S)
    usual_ms = np.tile(random.uniform(8, 40, len(a)), len(times))
    a, b, times = np.tile(a, len(times)), np.tile(b, len(times)), times.repeat(len(a))
    ms = _noisy(random, usual_ms + _slowing_ms(times, a) + _slowing_ms(times, b))
    return Links(START + times.astype(float), sites.id[a], sites.id[b], ms)


def _probes(random: np.random.Generator, sites: Stations, districts: Stations, fixes: Positions) -> Latencies:
    """Each vehicle measures a few sites a minute. A file cannot know which of them a policy will choose."""
    fixes = fixes[(fixes.time - START) % SAMPLE_EVERY_S >= SAMPLE_EVERY_S - FIX_EVERY_S]
    nearest = NearestSite(points_of(districts.lat, districts.lon), np.ones(DISTRICTS, bool))
    district = nearest(points_of(fixes.lat, fixes.lon)).repeat(PROBES)
    site = random.random((len(fixes), SITES)).argsort(axis=1)[:, :PROBES].ravel()
    times, users = fixes.time.repeat(PROBES), fixes.user.repeat(PROBES)
    names, vehicle = np.unique(users, return_inverse=True)
    route_ms, modem_ms = random.uniform(15, 70, (DISTRICTS, SITES)), random.exponential(6, len(names))
    true_ms = route_ms[district, site] + modem_ms[vehicle] + _slowing_ms(times - START, site)
    return Latencies(times, users, sites.id[site], _noisy(random, true_ms))


def _slowing_ms(seconds: Floats | Ints, sites: Ints) -> Ints:
    return np.asarray(
        SLOWER_MS * ((sites == _SLOW_SITE) & (seconds >= SLOW_FROM_S) & (seconds < SLOW_UNTIL_S))
    )


def _noisy(random: np.random.Generator, ms: Floats) -> Floats:
    """One sample in a hundred is a spike."""
    spikes = np.where(random.random(len(ms)) < 0.01, 5, 1)
    return np.asarray(ms * random.lognormal(0, 0.1, len(ms)) * spikes).round(1)
