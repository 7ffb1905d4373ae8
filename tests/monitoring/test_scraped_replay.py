"""A real Prometheus scrapes a real worker during the rush hour."""

import json
import math
import re
import subprocess
import sys

import pytest

from tests.support.monitoring import GRAFANA, ROOT, Prometheus, promtool, queries, require_prometheus
from tests.support.service import wait_for


def names_in(text):
    return set(re.findall(r"\bpdma_\w+", text))


def test_the_dashboards_show_the_rush_hour(pytestconfig, shared, deployment, tmp_path):
    require_prometheus(pytestconfig)
    rush = shared / "scenarios" / "rush"
    worker = deployment.worker(rush / "stations.csv")
    prometheus = Prometheus(worker.http, tmp_path)
    deployment.callback(prometheus.kill)
    subprocess.run(
        [sys.executable, "-m", "pdma_stream", "simulate", rush, "--out", tmp_path / "run"], check=True
    )
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())

    start = prometheus.await_ticks(0)
    assert deployment.replay(rush).wait() == 0
    # A rate looks for the first sample in steps of 5 s, and a fast machine plays the whole rush in less.
    wait_for(lambda: prometheus.await_ticks(summary["ticks"]) > start + 7, "scrapes that span a step")
    end = prometheus.await_ticks(summary["ticks"])

    def shown(region):
        return {
            title: [prometheus.values(query, time=end) for query in targets]
            for title, targets in queries(region).items()
            if "pdma_kube_" not in targets[0]  # Those are tried in tests/kube.
            and title != "Measured round trips"  # That is tried in tests/service/test_measured_delays.py.
            and title != "Time of a move"  # That is tried in tests/service/test_heavy_state.py.
        }

    panels = shown(".+")
    for title, targets in panels.items():
        assert all(values and all(map(math.isfinite, values)) for values in targets), title
    assert panels["Mean delay"] == [[pytest.approx(summary["delay_ms"] / 1000)]]
    assert panels["Migration cost"] == [[pytest.approx(summary["migration_km"])]]
    assert panels["Overloaded servers"] == [[pytest.approx(summary["overloaded_servers"])]]
    bucket_s = 0.01
    assert panels["95th percentile of delay"] == [
        [pytest.approx(summary["delay_p95_ms"] / 1000, abs=bucket_s)]
    ]
    assert (
        len(panels["Servers by utilization"][0]) == len((rush / "stations.csv").read_text().splitlines()) - 1
    )
    assert panels["Regions without an owner"] == [[0]]

    assert prometheus.get("label/region/values") == ["main"]
    assert shown("main")["Mean delay"] == panels["Mean delay"]
    assert shown("elsewhere")["Mean delay"] == [[]]

    (group,) = prometheus.get("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
    exposition = worker.get("/metrics")[1]
    promtool("check", "metrics", given=exposition)
    exported = set(re.findall(r"^# TYPE (pdma_\w+)", exposition, re.MULTILINE))
    assert names_in((GRAFANA / "alerts.yaml").read_text()) <= exported
    assert names_in((ROOT / "docs" / "monitoring.md").read_text()) == exported


def test_the_series_of_each_server_can_be_turned_off(deployment, tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon\ns,0,0\n")
    worker = deployment.worker(tmp_path / "stations.csv", metrics__per_server="false")
    wait_for(lambda: worker.is_owner, "the worker to own the region")
    exposition = worker.get("/metrics")[1]
    assert "pdma_ticks_total{" in exposition
    assert "pdma_server_" not in exposition
