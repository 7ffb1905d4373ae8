"""A site that is added before its links exist."""

import pytest

from pdma_stream import Links, Settings, load_policy
from pdma_stream.policies import BUILT_IN
from pdma_stream.service.log.records import Configuration
from tests.support.logs import Logs
from tests.support.worlds import Town, brief, links_of, positions_at, stations_at

KM = {"a": 0, "b": 10, "new": 1.5}
LAYOUTS = [None, list("AAB"), list("ABB")]


@pytest.mark.parametrize("region", LAYOUTS)
@pytest.mark.parametrize("policy", BUILT_IN)
def test_it_draws_and_hosts_only_the_users_whom_no_linked_station_covers(policy, region):
    town = Town(KM, {"a-b": 5}, policy=load_policy(policy), region=region, top_k={"share": 1})
    town.tick(near=1.5, uncovered=50, **{f"u{number}": 1.4 for number in range(8)})
    town.ticks(2)
    assert {c.target for result in town.results for c in result.commands} <= {"a", "b"}
    assert [result.figures.unserved for result in town.results] == [0] * len(town.results)
    if policy != "top-k":  # That one draws a server blindly.
        assert "own >new new" in town.tick(own=3)


def test_a_service_is_not_sent_there_when_its_own_server_fails():
    town = Town(KM, {"a-b": 5}, memory_gb=[8, 0, 8])
    town.tick(ann=1.5)
    town.set(a="down")
    assert town.ticks(2) == [["ann a> server_down"], []]


@pytest.mark.parametrize("region", LAYOUTS)
def test_its_first_link_makes_it_a_station_like_any_other(region):
    town = Town(KM, {"a-b": 5}, region=region)
    town.tick(ann=1.5)
    town.link({"a-new": 100})
    assert [move for moves in town.ticks(2) for move in moves] == ["ann a>new delay"]


def test_a_station_whose_link_is_down_still_draws_users():
    assert Town(KM, {"a-b": 5, "a-new": None}).tick(ann=1.5) == ["ann >new new"]


@pytest.mark.parametrize(("links", "delays"), [({}, "model"), ({"a-b": 5}, "measured")])
def test_generated_links_and_measured_delays_need_none(links, delays):
    assert Town(KM, links, policy="nearest", network={"delays": delays}).tick(ann=1.5) == ["ann >new new"]


@pytest.mark.parametrize("is_in_a_file", [False, True])
def test_routers_send_nobody_to_the_region_of_a_site_that_was_just_added(is_in_a_file):
    stations, links = stations_at(KM, region=list("ABB")), links_of({"a-b": 5})
    logs = Logs(stations[:2], policy="nearest")
    logs.send(Links.empty() if is_in_a_file else links)

    def change_to(sites):
        configuration = Configuration(
            sites, Settings(policy="nearest"), links if is_in_a_file else Links.empty()
        )
        for number in range(logs.count):
            logs.propose(configuration, number)

    def tick():
        logs.send(positions_at(logs.now, {"ann": 1.5}))
        return brief(logs.tick())

    change_to(stations[:2])
    assert tick() == ["ann >a new"]
    change_to(stations)
    assert [tick(), tick(), logs.explain("ann")["region"]] == [[], [], "A"]
    logs.send(links_of({"a-new": 5}, logs.now))
    assert [tick(), tick()] == [[], ["ann a>new distance"]]
