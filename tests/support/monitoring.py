"""Prometheus and promtool as processes, and the dashboards' queries as Grafana would send them."""

import json
import shutil
import subprocess
import urllib.parse
import urllib.request
from pathlib import Path
from string import Template

import pytest

from pdma_stream.demo.ports import LOOPBACK, free_port
from tests.support.fallbacks import fall_back
from tests.support.service import Program, wait_for

ROOT = Path(__file__).resolve().parents[2]
GRAFANA = ROOT / "grafana"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def require_prometheus(config):
    if not (shutil.which("prometheus") and shutil.which("promtool")):
        fall_back(config, "Prometheus is not installed", "the queries and alert rules were not run")
        pytest.skip("needs prometheus and promtool")


def promtool(*arguments, given=None):
    done = subprocess.run(["promtool", *arguments], input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def panels():
    files = sorted((GRAFANA / "dashboards").glob("*.json"))
    return [p for file in files for p in json.loads(file.read_text())["panels"] if p["type"] != "row"]


def queries(region=".+", window_s=300, range_s=3600):
    """By the panel's title."""
    variables = {"region": region, "window": window_s, "__range_s": range_s}
    return {
        panel["title"]: [Template(target["expr"]).substitute(variables) for target in panel["targets"]]
        for panel in panels()
    }


class Prometheus(Program):
    def __init__(self, target, folder, job="pdma", more_targets=()):
        self.address = f"{LOOPBACK}:{free_port()}"
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(GRAFANA / "alerts.yaml")],
            "scrape_configs": [{"job_name": job, "static_configs": [{"targets": [target, *more_targets]}]}],
        }
        (folder / "prometheus.yaml").write_text(json.dumps(config))
        flags = [
            f"--config.file={folder / 'prometheus.yaml'}",
            f"--storage.tsdb.path={folder / 'tsdb'}",
            f"--web.listen-address={self.address}",
        ]
        super().__init__(["prometheus", *flags], folder / "prometheus.log")

    def get(self, path, **parameters):
        url = f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        with _DIRECT.open(url, timeout=30) as response:
            return json.load(response)["data"]

    def values(self, query, **parameters):
        return [
            float(series["value"][1]) for series in self.get("query", query=query, **parameters)["result"]
        ]

    def await_ticks(self, count):
        """The time of a scrape that found so many."""
        wait_for(lambda: self.process.poll() is not None or "Server is ready" in self.log, "Prometheus")
        assert self.process.poll() is None, self.log
        query = f"timestamp(pdma_ticks_total) and pdma_ticks_total == {count}"
        return wait_for(lambda: self.values(query), f"a scrape after {count} ticks")[0]
