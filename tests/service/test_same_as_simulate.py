"""The replay through the service gives exactly the simulator's commands."""

from functools import cache

import pytest

from pdma_stream import Settings, load_scenario, simulate, summarize
from pdma_stream.demo.ports import LOOPBACK, free_port
from pdma_stream.traces.city import generate_city
from pdma_stream.traces.write import write_scenario
from pdma_stream.wire.topics import CLOCK_INPUTS
from tests.support.agent import commands_of
from tests.support.service import Deployment


@cache
def simulated(folder):
    return list(simulate(load_scenario(folder, Settings())))


@pytest.mark.apache_kafka
@pytest.mark.parametrize("partitions", [1, 3])
@pytest.mark.parametrize("first", ["service", "replay"])
@pytest.mark.parametrize("speed", ["2400", "max"])
def test_rush(shared, deployment, speed, first, partitions):
    rush = shared / "scenarios" / "rush"
    deployment.create_topics([*CLOCK_INPUTS, "servers", "acks"], partitions)
    if first == "service":
        worker = deployment.worker(rush / "stations.csv").ready()
    replay = deployment.replay(rush, speed=speed)
    if first == "replay":
        if speed == "max":
            replay.wait()
        worker = deployment.worker(rush / "stations.csv")
    expected = simulated(rush)
    deployment.await_tick(expected[-1].figures.time)
    assert replay.wait() == 0
    assert deployment.commands() == commands_of(expected)
    assert [tick["commands"] for tick in deployment.messages("ticks")] == [len(t.commands) for t in expected]
    assert deployment.messages("rejected") == []
    records = worker.ready().metric("pdma_log_records_total")
    assert worker.metric("pdma_log_records_total", via="agent") >= 0.95 * records > 0


def test_a_generated_city_one_event_a_message_and_its_metrics(deployment, tmp_path):
    city = tmp_path / "city"
    write_scenario(generate_city(0), city)
    expected = simulated(city)
    worker = deployment.worker(city / "stations.csv", clock__read_ahead_events=100)
    deployment.replay(city, "--batch", 1)
    deployment.await_tick(expected[-1].figures.time)
    assert deployment.commands() == commands_of(expected)

    summary = summarize(expected)
    assert worker.get("/healthz")[0] == worker.get("/readyz")[0] == 200
    assert worker.metric("pdma_migrations_total") == summary["migrations"]
    assert worker.metric("pdma_migration_distance_meters_total") == pytest.approx(
        1000 * summary["migration_km"]
    )
    mean_s = worker.metric("pdma_delay_seconds_sum") / worker.metric("pdma_delay_seconds_count")
    assert 1000 * mean_s == pytest.approx(summary["delay_ms"])
    assert worker.metric("pdma_overloaded_servers") == expected[-1].figures.overloaded_servers
    assert worker.metric("pdma_rejected_events_total") == worker.metric("pdma_late_events_total") == 0

    assert worker.terminate() == 0
    assert '"level":"error"' not in worker.log


@pytest.mark.server  # It starts a worker.
def test_an_unreachable_broker_is_named(tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon\ns,0,0\n")
    with Deployment(f"{LOOPBACK}:{free_port()}", "pdma", tmp_path) as nowhere:
        worker = nowhere.worker(tmp_path / "stations.csv", kafka__connect_timeout_s=1)
        assert worker.wait() == 1
    assert f"pdma: error: cannot reach Kafka at {nowhere.broker}" in worker.log.splitlines()[-1]
    assert "Traceback" not in worker.log


def test_no_broken_station_is_skipped(tmp_path):
    rows = "".join(f"s{number},1,{number}\n" for number in range(100))
    (tmp_path / "stations.csv").write_text(f"id,lat,lon\n{rows}last,north,0\n")
    with Deployment(f"{LOOPBACK}:{free_port()}", "pdma", tmp_path) as nowhere:
        worker = nowhere.worker(tmp_path / "stations.csv")
        assert worker.wait() == 2
    assert "102" in worker.log.splitlines()[-1]
