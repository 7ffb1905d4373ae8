"""Moves that take time, a cloud and devices through Kafka, and what the person on call sees of them."""

from dataclasses import replace

import pytest

from pdma_stream import Settings, simulate
from pdma_stream.study.regions import with_regions
from pdma_stream.traces.write import write_table
from pdma_stream.wire.messages import event_rows
from tests.support.browser import chromium, missing_browser
from tests.support.command import pdma
from tests.support.fallbacks import fall_back
from tests.support.monitoring import Prometheus, queries, require_prometheus
from tests.support.service import wait_for
from tests.support.worlds import random_scenario, with_tiers

pytestmark = pytest.mark.apache_kafka

TICKS, REGIONS = 16, 3
MIGRATION = {"setup_s": 2.4, "s_per_gb": 30, "downtime_s_per_gb": 0.5}
SETTINGS = {"migration": MIGRATION, "limits": {"moves_in_flight": 4}, "lookahead": {"gb_per_user_hour": 20}}


def full_edge():
    scenario = random_scenario(4, ticks=TICKS, given_links=False)
    stations = with_regions(replace(scenario.stations, memory_gb=scenario.stations.memory_gb / 2), REGIONS)
    return with_tiers(replace(scenario, stations=stations), 4)


def test_acks_at_the_modelled_times_give_the_simulators_commands_through_kills(
    pytestconfig, deployment, tmp_path
):
    require_prometheus(pytestconfig)
    scenario = full_edge()
    expected = list(simulate(scenario, Settings(policy="lookahead", **SETTINGS)))
    commands = [command for tick in expected for command in tick.commands]
    assert {"return", "offload", "on_device", "forecast"} <= {command.reason for command in commands}
    write_table(scenario.stations, stations := tmp_path / "stations.csv")
    flags = {
        f"{section}__{name}": value for section, each in SETTINGS.items() for name, value in each.items()
    }

    def start():
        return deployment.worker(
            stations, policy="lookahead", acks__enabled=True, regions__patience_s=120, **flags
        )

    workers, since = [start() for _ in range(3)], 0
    wait_for(lambda: all(each.ready().metric("pdma_region_owned") for each in workers))
    for number, time in enumerate(sorted({tick.figures.time for tick in expected})):
        for events in filter(len, scenario.events()):
            if rows := event_rows(events[(events.time >= since) & (events.time < time)]):
                deployment.send(events.name, rows)
        deployment.send("positions", {"mark": (since := time)})
        if number in (4, 9):
            workers.pop(0).kill()
        deployment.await_tick(time, REGIONS)
        sent = [each for each in deployment.messages("commands") if each["time"] == time]
        acks = [{"id": each["id"], "status": "completed", "time": time + each["duration_s"]} for each in sent]
        if acks:
            deployment.send("acks", acks)
    assert set(deployment.commands()) == {command.to_json() for command in commands}

    [worker] = workers
    wait_for(lambda: worker.metric("pdma_ticks_total") == len(expected))
    moved_gb = sum(command.moved_gb for command in commands)
    assert worker.metric("pdma_moved_bytes_total") == pytest.approx(moved_gb * 1e9)
    assert worker.metric("pdma_downtime_seconds_total") == pytest.approx(moved_gb / 2)
    real_s = worker.metric("pdma_move_seconds_total")
    assert 0 < real_s == pytest.approx(worker.metric("pdma_estimated_move_seconds_total"))
    in_cloud = sum(tick.figures.in_cloud for tick in expected[-REGIONS:])
    assert worker.json("/page/overview")["in_cloud"] == in_cloud > 0
    assert "in the cloud" in pdma("status", "--http", worker.http).stdout
    assert "sky" not in {server["id"] for server in worker.json("/v1/servers")["servers"]}

    check_the_live_page(pytestconfig, worker, in_cloud)
    prometheus = Prometheus(worker.http, tmp_path)
    deployment.callback(prometheus.kill)
    prometheus.await_ticks(len(expected) // REGIONS)
    assert prometheus.values(queries()["Services off the edge"][0]) == [in_cloud]
    acked = worker.metric("pdma_acked_moves_total")
    deployment.send("positions", {"time": time, "user": "u0", "lat": 0, "lon": 0}, {"mark": time + 60})
    wait_for(lambda: worker.metric("pdma_acked_moves_total") > acked, "the last moves' acks", 60)
    real, estimate = queries()["Time of a move"]
    wait_for(lambda: prometheus.values(real), "the time of a move", 60)
    assert prometheus.values(real) == pytest.approx(prometheus.values(estimate))


def check_the_live_page(pytestconfig, worker, in_cloud):
    if cause := missing_browser():
        fall_back(pytestconfig, cause, "the live page was not opened in a browser")
        return
    with chromium() as browser:
        browser.get(f"http://{worker.http}/")
        wait_for(
            lambda: f"{in_cloud} in the cloud" in browser.find_element("id", "summary").text, timeout_s=30
        )
        trends = browser.find_element("id", "trends").text
        assert f"Services in the cloud\n{in_cloud}" in trends
        assert "Services on their device" in trends
        assert browser.get_log("browser") == []
