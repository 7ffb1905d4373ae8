"""Generated and given links, against networkx."""

import math
import random
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from pdma_stream import Links, Settings, Stations
from pdma_stream.scheduler.state.network import Network
from tests.support.worlds import START, Town, stations_at


def scattered(seed, count=40, **network):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(0, 0.1, (2, count))
    stations = Stations.of(id=[f"s{index:02}" for index in range(count)], lat=lat, lon=lon)
    return Network(stations, Settings(seed=seed, network=network))


def matrix(backhaul, count=40):
    return backhaul.between(*np.indices((count, count))).reshape(count, count)


def assert_paths_match(backhaul, links, count=40):
    graph = nx.empty_graph(count)
    graph.add_weighted_edges_from(links)
    np.testing.assert_allclose(matrix(backhaul, count), nx.floyd_warshall_numpy(graph))
    for source in range(count):
        found, ms = backhaul.around(source, 60)
        near = nx.single_source_dijkstra_path_length(graph, source, cutoff=60)
        assert dict(zip(found, ms, strict=True)) == pytest.approx(near)
        assert list(ms) == sorted(ms)


def linked(stations):
    backhaul = Network(stations, Settings()).backhaul(START)
    ids = sorted(stations.id)
    return {f"{ids[a]}-{ids[b]}" for a, b in zip(backhaul.a, backhaul.b, strict=True)}


@pytest.mark.parametrize("seed", range(4))
def test_geographic_delays_are_shortest_paths_over_a_connected_planar_mesh(seed):
    backhaul = scattered(seed).backhaul(START)
    mesh = nx.Graph(zip(backhaul.a.tolist(), backhaul.b.tolist(), strict=True))
    assert (len(mesh), nx.is_connected(mesh), nx.is_planar(mesh)) == (40, True, True)
    assert_paths_match(backhaul, zip(backhaul.a, backhaul.b, backhaul.ms, strict=True))


def test_geographic_links_take_the_short_diagonal_of_a_rhombus():
    rhombus = Stations.of(id=["e", "n", "s", "w"], lat=[0, 0.01, -0.01, 0], lon=[0.03, 0, 0, -0.03])
    assert linked(rhombus) == {"e-n", "e-s", "n-s", "n-w", "s-w"}


@pytest.mark.parametrize(
    ("km", "links"),
    [({"a": 0}, set()), ({"a": 0, "b": 0}, {"a-b"}), ({"a": 0, "b": 9, "c": 4}, {"a-c", "b-c"})],
)
def test_stations_that_form_no_triangle_are_chained(km, links):
    assert linked(stations_at(km)) == links


def test_a_station_on_the_same_spot_as_another_is_linked():
    stations = Stations.of(id=list("abcd"), lat=[0, 0, 0.01, 0.01], lon=[0, 0.01, 0, 0])
    assert "c-d" in linked(stations)


def test_geographic_links_are_uniform_from_5_to_50_ms_and_drawn_anew_each_tick():
    network = scattered(0)
    ms = np.array([network.backhaul(START + 60 * tick).ms for tick in range(100)])
    assert np.percentile(ms, [0, 25, 50, 75, 100]) == pytest.approx([5, 16.25, 27.5, 38.75, 50], abs=0.8)
    assert (ms[0] != ms[1]).all()
    assert (ms[0] == network.backhaul(START).ms).all()


def test_direct_links_join_every_pair_and_take_no_shortcut():
    network = scattered(0, topology="direct")
    ms, apart = matrix(network.backhaul(START)), ~np.eye(40, dtype=bool)
    assert (ms == ms.T).all()
    assert not ms.diagonal().any()
    assert np.percentile(ms[apart], [0, 50, 100]) == pytest.approx([5, 27.5, 50], abs=2)
    assert (nx.floyd_warshall_numpy(nx.from_numpy_array(ms)) < ms).any()
    assert (matrix(network.backhaul(START + 60)) != ms)[apart].all()
    assert set(network.backhaul(START).around(3, 20)[0]) == set(np.flatnonzero(ms[3] <= 20))


@pytest.mark.parametrize("seed", range(4))
def test_given_links_replace_generated_ones_and_may_change_or_go_down(seed):
    network, rng, standing = scattered(seed), random.Random(seed), {}
    pairs = rng.sample(list(combinations(range(40), 2)), 70)
    for time in range(3):
        for a, b in rng.sample(pairs, 40):
            standing[a, b] = rng.choice([None, 0, rng.uniform(1, 50), rng.uniform(1, 50)])
            ends = rng.sample([f"s{a:02}", f"s{b:02}"], 2)
            network.set_links(Links.of(time=time, a=ends[0], b=ends[1], ms=standing[a, b]))
        backhaul = network.backhaul(START)
        assert_paths_match(backhaul, [(*pair, ms) for pair, ms in standing.items() if ms is not None])
        assert matrix(backhaul).max() == math.inf


def test_a_user_cut_off_from_its_service_is_unserved_until_a_path_returns():
    town = Town(mips=[0, 10_000, 10_000])
    town.tick(ann="a")
    town.link({"a-b": None})
    assert (town.tick(), town.figures.unserved) == ([], 1)
    town.link({"a-c": 10, "b-c": None})
    assert (town.tick(), town.figures.unserved) == (["ann b>c delay"], 0)
    assert town.commands[0].delay_before_ms is None
