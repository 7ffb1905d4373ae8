"""What regions write to the topic of routes, with the logs and the topic in memory."""

import json
import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from pdma_stream import Acks, Controls, Placements, Positions, Services, TickResult
from pdma_stream.service.worker.region_routes import RegionRoutes, Written
from tests.support.logs import Logs
from tests.support.worlds import links_of, stations_at

IDS = [f"s{number}" for number in range(8)]


class RoutedLogs(Logs):
    """A region that is `away` writes nothing, as while it catches up or its topic is in trouble."""

    def __init__(self, regions, **settings):
        stations = stations_at(
            {name: 3 * number for number, name in enumerate(IDS)},
            memory_gb=1000,
            region=[f"r{number // 2 % regions}" for number in range(len(IDS))],
            address=[*(f"{name}.example:80" for name in IDS[:-1]), ""],
        )
        self.names, self.topic, self.away, self._writers, self._read = stations.regions(), [], set(), {}, {}
        super().__init__(stations, time={"presence_s": 120}, **settings)
        for number in range(regions):
            self.restart(number)
        self.send(links_of({f"s{number}-s{number + 1}": 40 for number in range(len(IDS) - 1)}))

    def restart(self, number):
        self._writers[number], self._read[number] = RegionRoutes(self.names[number], self.names), None
        self._writers[number].update(self.regions[number])

    def _pass_on(self, result):
        super()._pass_on(result)
        if isinstance(result, TickResult):
            number = self.names.index(result.figures.region)
            self._writers[number].update(self.regions[number], result)
            self.sync(number)

    def sync(self, number, now=0):
        if number in self.away:
            return
        writer = self._writers[number]
        if self._read[number] is None:
            writer.start_over()
        self._show(number)
        due = writer.due(now)
        self.topic += [
            Written(user, route.value(user), writer.name, route.time) for user, route in due.items()
        ]
        self._show(number)

    def _show(self, number):
        start, self._read[number] = self._read[number], len(self.topic)
        for written in self.topic[start:]:
            self._writers[number].see(written, 0, is_first_read=start is None)

    def sync_all(self, now=0):
        for number in range(self.count):
            self.sync(number, now)

    def routes(self):
        last = {written.user: written.value for written in self.topic}
        return {user: json.loads(value) for user, value in last.items() if value}

    def servers(self):
        return {user: route["server"] for user, route in self.routes().items()}


def roam(rng, places):
    """Users leave, return, step and jump."""
    for user in (f"u{number}" for number in range(15)):
        if rng.random() < 0.15:
            places[user] = rng.choice([None, *IDS])
        elif places.get(user) and rng.random() < 0.4:
            places[user] = IDS[np.clip(IDS.index(places[user]) + rng.choice([-1, 1]), 0, len(IDS) - 1)]
    return {user: place for user, place in places.items() if place}


@pytest.mark.parametrize("regions", [1, 4])
def test_without_acks_each_route_comes_with_its_command_and_a_hand_over_only_repeats_it(regions):
    logs, rng, places, wanted, allowed = RoutedLogs(regions), Random(regions), {}, {}, set()
    for _ in range(30):
        for command in logs.tick(roam(rng, places)):
            address = None if command.target == IDS[-1] else f"{command.target}.example:80"
            route = {"user": command.user, "server": command.target, "address": address, "time": command.time}
            wanted[command.user] = command.target and route
            allowed.add((command.user, command.time))
        assert logs.routes() == {user: route for user, route in wanted.items() if route}
    assert {(written.user, written.time) for written in logs.topic} == allowed
    assert any(written.value is None for written in logs.topic)
    assert (len(logs.topic) > len(allowed)) == (regions > 1)


def test_a_move_that_takes_time_changes_the_route_when_it_has_ended():
    logs = RoutedLogs(1, policy="nearest", migration={"setup_s": 100})
    logs.tick({"ann": "s0"})
    [move] = logs.tick({"ann": "s3"})
    logs.tick({"ann": "s3"})
    assert logs.servers() == {"ann": "s0"}
    logs.tick({"ann": "s3"})
    assert (logs.servers(), logs.routes()["ann"]["time"]) == ({"ann": move.target}, logs.now)


def test_in_shadow_only_reports_give_routes_and_a_forget_removes_one():
    logs = RoutedLogs(1, shadow=True)
    logs.send(Placements.of(time=logs.now, user="ann", server="s5"))
    assert len(logs.tick({"ann": "s0", "bob": "s0"})) == 2
    assert logs.servers() == {"ann": "s5"}
    logs.send(Controls.of(time=logs.now, action="forget", user="ann"))
    logs.tick({"bob": "s0"})
    assert logs.servers() == {}


def test_a_new_address_is_written_without_a_tick_and_for_its_server_alone():
    logs = RoutedLogs(1)
    logs.tick({"ann": "s0", "bob": "s4"})
    logs.stations = replace(logs.stations, address=np.array(["new", *logs.stations.address[1:]], object))
    logs.append(logs.configuration())
    logs.settle()
    logs._writers[0].update(logs.regions[0])
    logs.sync(0)
    assert [json.loads(written.value)["address"] for written in logs.topic[2:]] == ["new"]


@pytest.mark.parametrize("regions", [1, 4])
def test_what_another_run_has_left_is_replaced_or_removed_whatever_its_time(regions):
    logs = RoutedLogs(regions, policy="nearest")
    logs.away = set(range(regions))
    logs.tick({"ann": "s2"})
    logs.topic += [Written(user, b'{"server": "old"}', None, 4e9) for user in ("ann", "gone")]
    logs.away = set()
    logs.sync_all()
    logs.sync_all(math.inf)
    assert logs.servers() == {"ann": "s2"}


def test_a_forgotten_users_route_goes_at_once_whoever_wrote_it():
    logs = RoutedLogs(4, policy="nearest")
    logs.tick({"ann": "s0", "bob": "s0"})
    logs.away, [first] = {1}, [written for written in logs.topic if written.user == "ann"]
    for _ in range(3):
        logs.tick({"ann": "s2", "bob": "s0"})
    logs.send(Controls.of(time=logs.now, action="forget", user="ann"))
    logs.tick({"bob": "s0"})
    logs.restart(1)
    logs.away = set()
    logs.sync_all()
    assert logs.servers() == {"bob": "s0"}
    logs.topic.append(first)
    logs.sync_all()
    assert logs.servers() == {"bob": "s0"}


def test_the_route_of_a_service_that_is_back_on_its_device_is_removed():
    logs = RoutedLogs(1)
    logs.send(Services.of(time=logs.now, user="ann", device_mips=10))
    logs.tick({"ann": "s0"})
    assert logs.servers().keys() == {"ann"}
    logs.send(Positions.of(time=logs.now, user="ann", lat=9, lon=9))
    assert ([command.reason for command in logs.tick()], logs.servers()) == (["on_device"], {})


def test_removing_the_last_address_is_pointed_out():
    logs = RoutedLogs(1)
    logs.stations = replace(logs.stations, address=np.full(len(IDS), "", object))
    assert "will go out of date" in logs.regions[0].differences(logs.configuration())[-1]


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("seed", range(16))
def test_the_last_route_is_where_the_service_runs_through_every_fault(seed):
    """Moves fail, acks are lost, users are forgotten, writers restart or lag, and a hung one wakes."""
    rng, places, running = Random(seed), {}, {}
    logs = RoutedLogs(4 if seed % 4 else 1, acks={"enabled": True, "timeout_ticks": 2, "avoid_ticks": 1})

    def tick(present, mishap):
        for command in logs.tick(present):
            fails = command.target and rng.random() < mishap
            if not fails:
                running[command.user] = command.target
            if command.target and rng.random() >= mishap:
                logs.send(Acks.of(id=command.id, status="failed" if fails else "completed"))

    for _ in range(30):
        number = rng.randrange(logs.count)
        logs.away = {each for each in range(logs.count) if rng.random() < 0.3}
        if rng.random() < 0.3:
            logs.restart(number)
        if rng.random() < 0.3:
            logs.topic += rng.sample(logs.topic, min(3, len(logs.topic)))
        if rng.random() < 0.2:
            places[user := f"u{rng.randrange(15)}"] = None
            logs.send(Controls.of(time=logs.now, action="forget", user=user))
        tick(present := roam(rng, places), 0.2)
    logs.away = set()
    for _ in range(8):
        tick(present, 0)
    logs.sync_all()
    running = {user: server for user, server in running.items() if server}
    assert logs.servers().items() >= running.items()
    logs.sync_all(math.inf)
    assert logs.servers() == running
    written = len(logs.topic)
    logs.sync_all(math.inf)
    assert len(logs.topic) == written, "regions go on writing over each other"
