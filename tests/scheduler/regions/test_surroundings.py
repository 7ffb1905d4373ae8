"""In a large network, a region holds only its surroundings, and the distant stations that it needs."""

from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Links, Positions, Scheduler, Settings, Stations, simulate
from pdma_stream.scheduler.regions import held_stations
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.log.records import Close, Configuration
from pdma_stream.study.regions import with_regions
from tests.support.logs import Logs
from tests.support.seeds import seeds
from tests.support.stranding import small_surroundings
from tests.support.worlds import START, Town, random_scenario, with_maintenance, with_needs

NAMES = [f"s{number:02}" for number in range(40)]


@pytest.fixture(autouse=True)
def _small_surroundings():
    with small_surroundings(2):
        yield


def road(links=None, **more):
    """Forty stations, 3 km and 10 ms apart, in ten regions."""
    chain = {f"{NAMES[at]}-{NAMES[at + 1]}": 10 for at in range(39)}
    km, regions = {name: 3 * at for at, name in enumerate(NAMES)}, [f"r{at // 4}" for at in range(40)]
    return Town(km, chain if links is None else links, region=regions, **more)


def held(town, region):
    return town.scheduler._all_regions.regions[region].state.network.stations.id.tolist()


def backhaul_ms(town, region):
    return next(each.figures.backhaul_ms for each in reversed(town.results) if each.figures.region == region)


def only_room_on(*numbers):
    return [8 * (at in numbers) for at in range(40)]


def test_a_region_holds_its_own_stations_and_the_nearest_others():
    town = road()
    town.tick(ann="s17")
    town.tick()
    assert (held(town, "r0"), held(town, "r4")) == (NAMES[:8], NAMES[14:22])


def test_a_distant_server_comes_with_its_path_and_goes_when_the_service_does():
    town = road(memory_gb=only_room_on(0, 30))
    town.set(s00="down")
    assert [town.tick(ann="s00"), town.tick()] == [[], ["ann >s30 new"]]
    assert (held(town, "r0"), backhaul_ms(town, "r0")) == (NAMES[:31], 300)
    town.link({"s20-s21": 110})
    town.ticks(2)
    assert backhaul_ms(town, "r0") == 400
    town.set(s00="up")
    assert town.tick() == ["ann s30>s00 delay"]
    town.ticks(2)
    assert held(town, "r0") == [*NAMES[:8], "s30"]  # Its last command still names that.


@pytest.mark.parametrize(("state", "reason"), [("down", "server_down"), ("draining", "drain")])
def test_a_distant_server_is_emptied_too(state, reason):
    town = road(memory_gb=only_room_on(30, 39))
    assert [town.tick(ann="s00"), town.tick()] == [[], ["ann >s30 new"]]
    town.set(s30=state)
    assert town.ticks(3) == [[], [], [f"ann s30>s39 {reason}"]]


def test_a_user_who_jumps_across_the_network_is_followed():
    town = road()
    town.tick(ann="s00")
    assert [town.tick(ann="s39"), town.tick()] == [[], ["ann s00>s36 delay"]]
    assert town.commands[0].delay_before_ms - town.commands[0].delay_after_ms == pytest.approx(360)


def test_a_service_whose_zone_is_far_away_borrows_a_server_there():
    town = road(zone=["x"] * 39 + ["y"])
    town.need("ann", zones="y")
    assert [town.tick(ann="s00"), town.tick()] == [[], ["ann >s39 new"]]
    assert [town.tick(ann=name) for name in ("s03", "s04", "s05")] == [[]] * 3
    assert backhaul_ms(town, "r1") == 340


@pytest.mark.parametrize("hops", [1, 2])
def test_stations_that_are_joined_only_through_a_distant_core_still_reach_each_other(hops):
    spokes = {f"{name}-s20": 10 for name in NAMES[:2]} | {f"{name}-s30": 10 for name in NAMES[2:4]}
    core = {"s20-s30": 20} if hops == 1 else {"s20-s39": 10, "s30-s39": 10}
    town = road(spokes | core, memory_gb=only_room_on(3))
    assert [move for moves in [town.tick(ann="s00"), *town.ticks(3)] for move in moves] == ["ann >s03 new"]
    assert backhaul_ms(town, "r0") == 40


def test_a_region_that_gets_no_link_generates_none_while_others_have_some():
    town = road({"s38-s39": 10}, memory_gb=only_room_on(1))
    assert [town.tick(ann="s00"), *town.ticks(2)] == [[]] * 3


def test_generated_links_are_those_of_the_whole_network():
    rng = np.random.default_rng(0)
    stations = Stations.of(id=np.arange(300), lat=rng.random(300) / 5, lon=rng.random(300) / 5)
    scheduler = Scheduler(with_regions(stations, 12))
    scheduler.submit(Positions.of(time=START, user="ann", station="0"))
    scheduler.advance()

    def delays(network):
        backhaul, ids = network.backhaul(START), network.stations.id
        return dict(zip(zip(ids[backhaul.a], ids[backhaul.b], strict=True), backhaul.ms, strict=True))

    whole = delays(scheduler._state.network)
    for region in scheduler._all_regions.regions.values():
        ids = region.state.network.working_ids
        assert len(ids) == 50
        assert delays(region.state.network) == {pair: ms for pair, ms in whole.items() if ids >= set(pair)}


@pytest.mark.parametrize("seed", seeds(12, quick=range(3)))
def test_the_logs_give_the_commands_of_a_simulation_though_every_machine_restarts_at_every_record(seed):
    scenario = with_needs(random_scenario(seed, ticks=12, given_links=seed % 2), seed, 12, regions=4)
    scenario = with_maintenance(scenario, seed)
    with small_surroundings(1.3):
        expected = [command for tick in simulate(scenario) for command in tick.commands]
        logs = Logs(scenario.stations, restarts_at=lambda offset: True)
        for events in scenario.events():
            logs.send(events)
        for tick in range(1, 14, 1 + seed % 3):
            for ingress in range(logs.count):
                logs.append(Close(START + 60 * tick, ingress))
        assert set(logs.settle()) == set(expected)
        assert any(region.state.network.part for region in logs.regions)


def test_a_change_of_stations_keeps_distant_services_and_the_links_file():
    stations = Stations.of(
        id=NAMES, lat=0, lon=np.arange(40) / 40, memory_gb=only_room_on(30), region=np.arange(40) // 4
    )
    chain, logs = Links.of(a=NAMES[:-1], b=NAMES[1:], ms=10), Logs(stations)

    def change_to(stations):
        for number in range(logs.count):
            logs.propose(Configuration(stations, Settings(), chain), number)

    def moves(count):
        return [(c.source, c.target) for _ in range(count) for c in logs.tick({"ann": "s00"})]

    change_to(stations)
    assert moves(3) == [(None, "s30")]
    change_to(replace(stations, memory_gb=np.array(only_room_on(30, 39), float))[np.arange(40) != 39])
    assert moves(1) == []
    assert logs.explain("ann")["delay_ms"]["backhaul"] == 300
    change_to(replace(stations, memory_gb=np.array(only_room_on(29), float))[np.arange(40) != 30])
    assert moves(3) == [("s30", "s29")]


def test_a_station_that_is_retired_already_costs_no_new_network():
    stations = Stations.of(id=["a", "b"], lat=0, lon=[0, 1], mips=1000)
    state = State(network := Network(stations[:1], Settings(), retired=stations[1:]), Settings())
    assert held_stations.retire_unknown(state, stations).mips.tolist() == [1000, 0]
    assert state.network is network


@pytest.mark.parametrize("times_a_region", [1, 100], ids=["parts", "whole"])
@pytest.mark.parametrize("ticks_before", [0, 1], ids=["handed after", "on its way"])
def test_a_service_whose_station_is_removed_while_it_is_handed_over_is_migrated(times_a_region, ticks_before):
    memory_gb, regions = np.array(only_room_on(3, 20), float), np.arange(40) // 4
    stations = Stations.of(id=NAMES, lat=0, lon=np.arange(40) / 40, memory_gb=memory_gb, region=regions)
    with small_surroundings(times_a_region):
        logs = Logs(stations)
        assert [command.target for command in logs.tick({"ann": "s03"})] == ["s03"]
        commands = [command for _ in range(ticks_before) for command in logs.tick({"ann": "s04"})]
        for number in range(logs.count):
            logs.propose(Configuration(stations[np.arange(40) != 3], Settings(), Links.empty()), number)
        commands += [command for _ in range(5) for command in logs.tick({"ann": "s04"})]
    assert [(each.source, each.target, each.reason) for each in commands] == [("s03", "s20", "server_down")]


@pytest.mark.parametrize("has_links", [True, False])
def test_a_distant_region_uses_the_cloud_and_hands_its_service_on(has_links):
    town = road(None if has_links else {"s39-sky": 5}, memory_gb=0, cloud={})
    assert town.tick(ann="s30") == ["ann >sky new"]
    for at in range(31, 40):
        assert town.tick(ann=NAMES[at]) == []
        assert town.total("in_cloud") == 1
    assert backhaul_ms(town, "r9") == (150 if has_links else 5)
    assert "s00" not in held(town, "r9")
