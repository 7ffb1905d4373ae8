"""Ticks depend on Faust's agent, and what is shown of servers on its table."""

import json
import os
import sys
import time

import pytest

from pdma_stream.cli.status import status_lines
from pdma_stream.service.topics import CHECKPOINTS, SERVER_TABLE
from tests.support.service import drive, wait_for

pytestmark = pytest.mark.apache_kafka

# A policy's module is a way to run code in the worker. Each part fails while its file exists.
SABOTAGE = """
import time
from pathlib import Path
from pdma_stream.policies.pdma import Pdma
from pdma_stream.service.log.agent_queue import AgentQueue
from pdma_stream.service.worker.server_table import ServerTable

def unless(name, method):
    return lambda *given, **named: Path(__file__).with_name(name).exists() or method(*given, **named)

AgentQueue.put = unless("no-agent", AgentQueue.put)
ServerTable.update = unless("no-table", ServerTable.update)

class Policy(Pdma):
    def decide(self, plan):
        while Path(__file__).with_name("stuck").exists():
            time.sleep(0.1)
        super().decide(plan)
"""


@pytest.fixture
def start(deployment, tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,0,0\nb,0,0.1\n")
    (tmp_path / "sabotage.py").write_text(SABOTAGE)
    variables = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    return lambda: deployment.worker(tmp_path / "stations.csv", policy="sabotage:Policy", variables=variables)


def services(servers):
    return [(server["id"], server["time"], server["services"]) for server in servers]


def changelog(deployment):
    latest = {record.key: record.value for record in deployment.records(SERVER_TABLE)}
    return [json.loads(latest[key]) for key in sorted(latest) if latest[key]]


def test_without_the_agent_no_tick_runs_and_the_gap_that_it_left_is_filled(deployment, start, tmp_path):
    worker = start().ready()
    drive(deployment, 60, u=0)
    assert "Starting..." not in worker.log  # Faust's own chatter.
    time.sleep(1)  # For the one catch-up that follows joining.
    caught_up = worker.metric("pdma_log_records_total", via="catch_up")
    (tmp_path / "no-agent").touch()
    deployment.send("positions", {"time": 61, "user": "w", "station": "b"}, {"mark": 120})
    wait_for(lambda: worker.metric("pdma_log_lag_records") >= 2, "ingress to close the tick")
    time.sleep(3)
    assert [tick["time"] for tick in deployment.messages("ticks")] == [60]

    (tmp_path / "no-agent").unlink()
    drive(deployment, 180, u=0)
    assert [tick["time"] for tick in deployment.messages("ticks")] == [60, 120, 180]
    assert worker.metric("pdma_log_records_total", via="catch_up") >= caught_up + 2


def test_servers_are_shown_from_the_table_and_its_topic_has_the_same(deployment, start, tmp_path):
    worker = start().ready()
    assert services(worker.json("/v1/servers")["servers"]) == [("a", None, 0), ("b", None, 0)]
    drive(deployment, 60, u=0)
    shown = worker.json("/v1/servers")["servers"]
    assert services(shown) == [("a", 60, 1), ("b", 60, 0)]
    wait_for(lambda: changelog(deployment) == shown, "the changelog")

    drawn = worker.json("/page/overview")["frame"]["loads"]
    (tmp_path / "no-table").touch()
    assert drive(deployment, 120, w=0.1) == [("w", None, "b")]
    assert worker.json("/v1/servers")["servers"] == shown
    assert worker.metric("pdma_server_utilization_ratio", server="b") == 0
    assert worker.json("/page/overview")["frame"]["loads"] == drawn


def test_a_new_owner_answers_from_the_table_while_it_catches_up(deployment, start, tmp_path):
    first = start().ready()
    drive(deployment, 60, u=0)
    drive(deployment, 120, w=0.1)
    wait_for(lambda: services(changelog(deployment)) == [("a", 120, 1), ("b", 120, 1)], "the changelog")
    assert first.terminate() == 0
    for key in {record.key for record in deployment.records(CHECKPOINTS)}:
        deployment.send(CHECKPOINTS, None, key=key)

    (tmp_path / "stuck").touch()
    second = start()
    wait_for(lambda: second.get("/v1/servers")[0] == 200, "an answer")
    answer = second.json("/v1/servers")
    assert second.get("/readyz")[0] == 503
    assert services(answer["servers"]) == [("a", 120, 1), ("b", 120, 1)]
    assert answer["catching_up"] == [
        {"region": "main", "time": 120, "age_s": pytest.approx(time.time(), abs=300)}
    ]
    assert "no_answer" in {each["kind"] for each in answer["problem_details"]}
    assert "Region main is catching up." in "\n".join(status_lines(answer))

    (tmp_path / "stuck").unlink()
    assert second.ready().json("/v1/servers")["catching_up"] == []
    assert {json.loads(record.value)["time"] for record in deployment.records(SERVER_TABLE)[-2:]} == {120}


def test_a_worker_that_stops_writes_its_last_entries_and_never_fills_fausts_buffer(deployment, tmp_path):
    stations = tmp_path / "many.csv"
    stations.write_text(
        "id,lat,lon\n" + "".join(f"s{n},{n // 30 / 100},{n % 30 / 100}\n" for n in range(900))
    )
    worker = deployment.worker(stations).ready()
    drive(deployment, 60, u=0)
    assert worker.terminate() == 0
    assert [entry["time"] for entry in changelog(deployment)] == [60] * 900
    assert "buffer full" not in worker.log
