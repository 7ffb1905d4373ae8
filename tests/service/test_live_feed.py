"""Feeds that are stamped by the wall clock and have no marks, through real workers."""

import asyncio
import json
import time
from itertools import pairwise

import pytest

from pdma_stream.cli.status import status_lines
from tests.support.fleet import Fleet, write_stations
from tests.support.service import wait_for

LIVE = {"time__interval_s": 1, "time__presence_s": 10, "clock__allowance_s": 0.5}


@pytest.fixture
def stations(tmp_path):
    return write_stations(tmp_path / "stations.csv")


def await_ticks(fleet, count):
    wanted = len(fleet.messages("ticks")) + count
    wait_for(lambda: len(fleet.messages("ticks")) >= wanted, f"{count} ticks")


def releases(fleet):
    return [command["user"] for command in fleet.messages("commands") if command["action"] == "release"]


def test_wrong_clocks_an_outage_and_a_worker_that_is_down(deployment, stations):
    settings = LIVE | {"acks__enabled": "true", "acks__timeout_ticks": 10}
    worker = deployment.worker(stations, **settings).ready()
    fleet = Fleet(deployment, 12)
    for name, error_s in {"d0": 240, "d1": 240, "d2": -3600}.items():
        fleet.devices[name].clock_error_s = error_s
    with fleet:
        await_ticks(fleet, 3)
        assert worker.metric("pdma_feed_live") == 1
        assert worker.json("/v1/users/d2")["clock_behind_s"] == pytest.approx(3600, abs=30)

        for device in list(fleet.devices.values())[3:]:
            device.is_cut_off = True
        wait_for(lambda: worker.metric("pdma_held_releases") == 9, "releases to be held")
        assert any("9 releases wait" in line for line in list(status_lines(worker.json("/v1/servers")))[:2])
        for device in fleet.devices.values():
            device.is_cut_off = False
        wait_for(lambda: worker.metric("pdma_held_releases") == 0, "the hold to end")

        assert worker.terminate() == 0
        stopped = time.time()
        time.sleep(12)
        restarted = time.time()
        deployment.worker(stations, **settings)
        await_ticks(fleet, 3)
        ticks = fleet.messages("ticks")
    assert not [
        tick for tick in ticks if stopped < tick["time"] < restarted - 2 or tick["time"] > time.time()
    ]
    assert sum(tick["timed_out"] for tick in ticks) == 0
    assert (releases(fleet), ticks[-1]["users"]) == ([], 12)


@pytest.mark.parametrize("regions", [1, 2])
def test_a_first_start_reads_a_week_and_ticks_only_from_the_present(deployment, tmp_path, regions):
    now, week = time.time(), 7 * 86_400
    deployment.send("servers", {"time": now - week, "server": "s0", "state": "draining"})
    deployment.send("utilization", {"time": now - week, "user": "u", "cpu": 0.5, "mips": 123})
    history = [
        {"time": now - age, "user": f"gone-{age % 7}", "station": "s4"} for age in range(week, 900, -600)
    ]
    deployment.send("positions", *history, {"time": now, "user": "u", "station": "s0"})
    stations = write_stations(tmp_path / "stations.csv", regions)
    worker = deployment.worker(stations, **LIVE | {"time__presence_s": 600})
    assert deployment.await_tick(0, regions)["time"] >= now - 1
    wait_for(lambda: deployment.messages("commands"))
    [command] = deployment.messages("commands")
    assert (command["user"], command["action"]) == ("u", "place")
    assert command["target"] != "s0"
    assert worker.ready().json("/v1/users/u")["mips"] == 123

    deployment.send("servers", {"time": time.time(), "server": command["target"], "state": "down"})
    assert wait_for(lambda: deployment.messages("commands")[1:])[0]["reason"] == "server_down"
    wait_for(
        lambda: "ticks have stalled" in next(status_lines(worker.json("/v1/servers"))), "a stall to show"
    )


def test_marks_rule_a_feed_that_ends_in_the_present(deployment, stations):
    first = int(time.time()) // 60 * 60 - 3600
    for minute in range(first, first + 3600, 600):
        deployment.send("positions", {"time": minute, "user": "u", "station": "s0"}, {"mark": minute + 60})
    deployment.send("positions", *[{"time": first + 3600, "user": "u", "station": "s0"}] * 300)
    worker = deployment.worker(stations)
    deployment.await_tick(first + 3060)
    assert [tick["time"] for tick in deployment.messages("ticks")][:6] == list(
        range(first + 60, first + 3600, 600)
    )
    assert worker.ready().metric("pdma_feed_live") == 0


@pytest.mark.apache_kafka
def test_an_open_transaction_is_a_backlog(deployment, stations):
    deployment.create_topics(["positions"], 2)
    worker = deployment.worker(stations, **LIVE).ready()

    async def leave_open():
        async with deployment.connection.producer(transactional_id=deployment.prefix) as producer:
            await producer.begin_transaction()
            fix = {"time": time.time(), "user": "never", "station": "s0"}
            await producer.send_and_wait(deployment.topic("positions"), json.dumps(fix).encode(), partition=1)

            def blocked_s():
                return worker.metric("pdma_input_open_transaction_seconds", input="positions")

            await asyncio.to_thread(wait_for, lambda: blocked_s() > 13)
            assert worker.metric("pdma_input_lag_messages", input="positions") > 10
            problems = worker.json("/v1/servers")["problems"]
            assert any("a transaction that has been open on positions/1" in each for each in problems)
            await producer.abort_transaction()

    with Fleet(deployment, 12) as fleet:
        await_ticks(fleet, 2)
        asyncio.run(leave_open())
        await_ticks(fleet, 3)
    ticks = fleet.messages("ticks")
    assert max(later["time"] - tick["time"] for tick, later in pairwise(ticks)) > 10
    assert (releases(fleet), ticks[-1]["users"]) == ([], 12)
    assert f"a transaction has been open on {deployment.topic('positions')}-1" in worker.log


@pytest.mark.apache_kafka
def test_a_worker_with_another_configuration_waits_until_the_old_ones_have_left(deployment, tmp_path):
    stations = write_stations(tmp_path / "stations.csv", regions=2)
    old = deployment.worker(stations, **LIVE).ready()
    with Fleet(deployment, 12) as fleet:
        await_ticks(fleet, 4)
        new = deployment.worker(stations, **LIVE | {"time__interval_s": 3})
        hopeless = deployment.worker(write_stations(tmp_path / "one.csv"), **LIVE)
        assert (new.ready().is_owner, old.metric("pdma_region_owned")) == (False, 2)
        assert "time.interval_s from 1 to 3" in new.log
        answer = new.json("/v1/servers")
        assert len(answer["servers"]) == 12
        assert any("this worker waits" in each for each in answer["problems"])
        assert hopeless.wait() == 1
        assert "not in the regions that they were stored in" in hopeless.log

        assert old.terminate() == 0
        wait_for(lambda: new.metric("pdma_interval_seconds") == 6, "the change in both regions")
        await_ticks(fleet, 4)
    changes = [
        json.loads(line)["message"] for line in new.log.splitlines() if "configuration changed" in line
    ]
    assert len(changes) == 2
    assert len({change.partition(" after ")[2] for change in changes}) == 1
    assert releases(fleet) == []
