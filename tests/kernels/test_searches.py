"""Guided and remembered searches give a plain search's delays and servers, to the last bit."""

from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Links, Stations, simulate
from pdma_stream._kernels.capacity import ANY_LOAD, Capacity, RoomBounds, try_moves
from pdma_stream._kernels.costs import CostArrays
from pdma_stream._kernels.measured.estimates import UNUSED
from pdma_stream._kernels.room import least_delay, other_fitting
from pdma_stream._kernels.search.workspace import LONG_WORK
from pdma_stream.arrays import NONE
from pdma_stream.model import pruning
from pdma_stream.model.backhaul import Backhaul
from pdma_stream.model.topology import neighbour_pairs
from tests.support.worlds import lines, random_scenario

STATIONS, USERS, THRESHOLD = 600, 400, 0.9
LINKS = {
    "drawn": lambda random, count: random.uniform(5, 50, count),
    "tenths, whose sums tie but for rounding": lambda random, count: random.integers(1, 4, count) * 10.1,
    "all alike": lambda random, count: np.full(count, 20.0),
    "some of no delay": lambda random, count: random.choice([0, 0.1, 30], count),
    "a few huge": lambda random, count: random.choice([0.3, 7.7, 1e9], count, p=[0.5, 0.4, 0.1]),
}


def guided_and_plain(random, links):
    """The same network twice. It has two large components, and some stations on their own."""
    lat, lon = random.uniform(0, 1, (2, STATIONS))
    a, b = neighbour_pairs(lat, lon)
    up = ((lon[a] < 0.3) == (lon[b] < 0.3)) & (a > 5)
    ms = LINKS[links](random, up.sum())
    guided, plain = (Backhaul(STATIONS, a[up], b[up], ms) for _ in range(2))
    guided.search.counts[LONG_WORK] = 2**40
    matrix = np.full((STATIONS, STATIONS), np.inf)
    for source in range(STATIONS):
        found, found_ms = plain.around(source)
        matrix[source, found] = found_ms
    return guided, matrix


@pytest.mark.parametrize("links", LINKS)
def test_delays_of_pairs(links):
    random = np.random.default_rng(0)
    backhaul, matrix = guided_and_plain(random, links)
    for count in (1000, 1000, 200_000, 1000):
        sources, targets = random.integers(STATIONS, size=(2, count))
        np.testing.assert_array_equal(backhaul.between(sources, targets), matrix[sources, targets])
    assert backhaul.search.landmarks.step_ms[0] > 0


def crowded(random, share_with_room):
    accepting, memory_gb = random.random(STATIONS) < 0.9, random.choice([1.0, 4.0], USERS)
    pairs = np.unique(random.integers(USERS * STATIONS, size=(USERS * STATIONS) // 100))
    reserved = pairs[::40] + 1
    return Capacity(
        accepting=accepting,
        mips=np.full(STATIONS, 100.0),
        load_mips=random.integers(50, 100, STATIONS).astype(float),
        free_gb=random.choice([1.0, 4.0], STATIONS) * (random.random(STATIONS) < share_with_room),
        services=np.full(STATIONS, 9.0),
        demand_mips=random.integers(0, 30, USERS).astype(float),
        memory_gb=memory_gb,
        host=np.where(random.random(USERS) < 0.2, NONE, random.integers(STATIONS, size=USERS)),
        avoided=pairs,
        reserved=reserved,
        has_reserved=np.isin(np.arange(USERS), reserved // STATIONS),
        task_ms=np.zeros(USERS),
        hosted_task_ms=np.zeros(STATIONS),
        zones_of_user=random.integers(2, size=USERS),
        zone_of_server=random.integers(2, size=STATIONS),
        is_unlinked=np.zeros(STATIONS, bool),
        station=np.zeros(USERS, np.int64),
        zones_listed=np.array([0]),
        first_zone_listed=np.array([0, 0, 1]),
        frees_source=True,
        bounds=RoomBounds.unknown(accepting, memory_gb, THRESHOLD),
    )


def fitting(capacity, user, max_utilization):
    """The rule for fitting, in plain array operations."""
    pairs, is_host = user * STATIONS + np.arange(STATIONS), np.arange(STATIONS) == capacity.host[user]
    needed_gb = np.where(np.isin(pairs, capacity.reserved), 0, capacity.memory_gb[user])
    has_memory = is_host | ((capacity.free_gb >= needed_gb) & ~np.isin(pairs, capacity.avoided))
    has_cpu = (capacity.load_mips + capacity.demand_mips[user]) / capacity.mips <= max_utilization
    is_in_zones = (capacity.zones_of_user[user] == 0) | (capacity.zone_of_server == 0)
    return np.flatnonzero(capacity.accepting & is_in_zones & has_cpu & has_memory)


@pytest.mark.parametrize("share_with_room", [0.02, 0.5])
@pytest.mark.parametrize("links", LINKS)
@pytest.mark.quick_cases(share_with_room=[0.02])
def test_the_server_with_room_and_the_least_delay(links, share_with_room):
    random = np.random.default_rng(1)
    backhaul, matrix = guided_and_plain(random, links)
    capacity, compared = crowded(random, share_with_room), 0
    stations, unused, points = random.integers(STATIONS, size=USERS), np.zeros(USERS), np.zeros((0, 3))
    costs = CostArrays(
        backhaul.graph,
        backhaul.whole_graph,
        backhaul.search,
        UNUSED,
        capacity,
        stations,
        *[unused] * 5,
        points,
        points,
    )
    for user, station in enumerate(stations):
        load, host = random.choice([0.8, THRESHOLD, ANY_LOAD]), capacity.host[user]
        below_ms = random.choice([np.inf, random.choice(matrix[station])])
        servers = fitting(capacity, user, load)
        np.testing.assert_array_equal(other_fitting(capacity, user, load), servers[servers != host])
        found, found_ms = least_delay(costs, user, capacity.accepting, below_ms, load)
        if (servers != host).any():  # With no room elsewhere, it need not name the service's own server.
            best = servers[matrix[station, servers].argmin()]
            assert found == (best if matrix[station, best] < below_ms else NONE)
            assert found_ms == min(matrix[station, best], below_ms)
            compared += found != NONE
        if found != NONE:
            try_moves(capacity, np.array([user]), np.array([found]), np.ones(USERS, bool))
    assert compared > 20


@pytest.mark.parametrize("policy", ["pdma", "lookahead", "chera", "mdp"])
def test_pruning_a_dense_mesh_changes_no_command_even_among_ties(monkeypatch, policy):
    def run():
        scenario, random = random_scenario(3, ticks=8), np.random.default_rng(0)
        lat, lon = 37.7 + random.uniform(0, 0.05, 60), -122.4 + random.uniform(0, 0.05, 60)
        stations, (a, b) = (
            Stations.of(id=np.arange(60), lat=lat, lon=lon, memory_gb=12),
            np.triu_indices(60, 1),
        )
        links = Links.of(a=stations.id[a], b=stations.id[b], ms=20 * random.integers(1, 12, len(a)))
        backhaul = Backhaul(60, a, b, links.ms)
        share = len(backhaul.graph.link_ms) / len(backhaul.whole_graph.link_ms)
        return share, lines(simulate(replace(scenario, stations=stations, links=links), policy=policy))

    _, whole = run()
    monkeypatch.setattr(pruning, "LEAST_LINKS", 0)
    monkeypatch.setattr(pruning, "LEAST_LINKS_A_STATION", 0)
    share, pruned = run()
    assert pruned == whole
    assert share < 0.5
