"""The short cuts that policies take among full servers change nothing."""

import numpy as np
import pytest

from pdma_stream import Positions, Scenario, Settings, Stations, Utilization, load_policy, simulate
from pdma_stream._kernels.policies.lookahead import local_search
from pdma_stream._kernels.policies.lookahead.nearby import far_off, nearby
from pdma_stream.model.backhaul import Backhaul
from pdma_stream.model.topology import neighbour_pairs
from tests.support.plain_policies import PLAIN
from tests.support.worlds import START, lines


def crowded(seed, stations=70, users=200, ticks=4):
    """Memory just suffices, and most users are in one corner. Some stations share a mast."""
    rng = np.random.default_rng(seed)
    lat, lon = rng.integers(0, 20, (2, stations)) / 200
    ids, names = [f"s{n}" for n in range(stations)], [f"u{n}" for n in range(users)]
    path = rng.random((2, 1, users)) ** 2 / 10 + rng.normal(0, 0.008, (2, ticks, users)).cumsum(axis=1)
    time = np.repeat(START + 60 * np.arange(ticks), users)
    memory_gb = rng.choice([4, 8, 12], users) if seed % 2 else 8
    return Scenario(
        Stations.of(id=ids, lat=lat, lon=lon, mips=rng.choice([3000, 6000], stations), memory_gb=24),
        Positions.of(time=time, user=names * ticks, lat=path[0].ravel(), lon=path[1].ravel()),
        Utilization.of(time=START, user=names, cpu=rng.choice([0.3, 0.5, 1], users), memory_gb=memory_gb),
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["nearest", "top-k"])
def test_skipping_full_servers_gives_the_plain_rules_commands(name, seed):
    world, settings = crowded(seed), Settings(acks={"enabled": seed > 1})
    fast = lines(simulate(world, settings, load_policy(name)))
    assert fast == lines(simulate(world, settings, PLAIN[name]()))
    assert sum(len(commands) for commands, _ in fast[1:]) > 10


@pytest.mark.parametrize("seed", range(4))
def test_lookahead_assigns_as_if_it_tried_every_push(seed, monkeypatch):
    world, settings = crowded(seed), Settings(policy="lookahead", acks={"enabled": seed > 1})
    fast, improve = lines(simulate(world, settings)), local_search._improve

    def try_everything(options, assignment, alternatives, *rest):
        """Every option counts as open and free of cost, and no change of a server says otherwise."""
        alternatives.with_memory[:], alternatives.first[:], assignment.least_pushed[:] = (
            2**options.length - 1,
            0,
            -np.inf,
        )
        improve(options, assignment, alternatives, *rest)

    monkeypatch.setattr(local_search, "_improve", try_everything)
    assert fast == lines(simulate(world, settings))
    assert sum(len(commands) for commands, _ in fast[1:]) > 10


@pytest.mark.parametrize("servers", [0, 2, 12])
@pytest.mark.parametrize("steps", [1, 5, 50, 10**9], ids=["all zero", "many ties", "some ties", "no ties"])
def test_one_search_from_far_servers_finds_what_each_stations_own_does(steps, servers):
    rng, count = np.random.default_rng(servers), 300
    a, b = neighbour_pairs(*rng.random((2, count)))
    up = rng.random(len(a)) < 0.7
    links = Backhaul(count, a[up], b[up], rng.integers(0, steps, up.sum()) / steps * 0.7)
    asked = (
        links.graph,
        links.search,
        np.zeros((count, 3)),
        np.arange(count),
        rng.permutation(count) < servers,
    )
    np.testing.assert_array_equal(far_off(asked[0], *asked, 4), nearby(*asked, 4))
