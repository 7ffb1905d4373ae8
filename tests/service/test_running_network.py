"""Placements, needs and advice through files, the replay, real workers and `pdma recover`."""

import json
import time
from dataclasses import replace
from pathlib import Path

import pytest

from pdma_stream import Placements, ServerStates, Settings, load_scenario, simulate
from pdma_stream.cli.explain import explanation
from pdma_stream.cli.status import status_lines
from pdma_stream.traces.write import write_scenario
from tests.support.command import pdma
from tests.support.service import wait_for
from tests.support.worlds import START, random_scenario, with_needs

ORCHESTRATOR = Path(__file__).parents[2] / "examples" / "orchestrator.py"


def running_network(folder, regions):
    world = with_needs(random_scenario(3), 3, regions=regions)
    users, servers = sorted(set(world.positions.user))[::2], world.stations.id.tolist()
    placements = Placements.of(
        time=[START + 97 * (n // 3) for n in range(len(users) + 2)],
        user=["=idle", users[0], *users],
        server=[servers[0], "", *(servers[n % len(servers)] for n in range(len(users)))],
    )
    workloads = ServerStates.of(
        time=[START, START + 600], server=servers[0], state=["", "draining"], other_gb=[8, None]
    )
    write_scenario(replace(world, placements=placements, servers=workloads), folder)
    return folder


def lines(ticks):
    return [command.to_json() for tick in ticks for command in tick.commands]


@pytest.mark.parametrize("regions", [1, 3])
@pytest.mark.quick_cases(regions=[1])
def test_an_export_gives_the_same_run(tmp_path, regions):
    folder = running_network(tmp_path / "network", regions)
    assert pdma("export", folder, "--out", tmp_path / "exported").status == 0
    original, exported = (load_scenario(each, Settings()) for each in (folder, tmp_path / "exported"))
    assert lines(simulate(exported)) == lines(simulate(original))
    assert lines(simulate(original)) != lines(simulate(replace(original, placements=Placements.empty())))


@pytest.mark.parametrize("regions", [1, 3])
def test_a_replay_gives_the_simulators_commands_through_a_crash(deployment, tmp_path, regions):
    folder = running_network(tmp_path / "network", regions)
    ticks = list(simulate(load_scenario(folder, Settings())))
    assert {"zone", "drain"} <= {command.reason for tick in ticks for command in tick.commands}
    worker = deployment.worker(folder / "stations.csv", clock__await_reports="true").ready()
    deployment.replay(folder, speed=300)
    deployment.await_tick(START + 600)
    worker.kill()
    deployment.worker(folder / "stations.csv", clock__await_reports="true")
    deployment.await_tick(ticks[-1].figures.time, regions)
    assert sorted(deployment.commands()) == sorted(lines(ticks))


@pytest.fixture
def stations(tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon,zone\na,0,0,west\nb,0,0.1,far east\n")
    return tmp_path / "stations.csv"


def test_from_a_shadow_run_to_going_live_on_a_live_feed(deployment, stations, tmp_path):
    settings = {
        "time__interval_s": 1,
        "clock__allowance_s": 0.2,
        "clock__await_reports": "true",
        "acks__enabled": "true",
    }
    (tmp_path / "running.json").write_text(json.dumps({"ann": "a", "bob": "a", "cy": "b"}))
    deployment.send("links", {"a": "a", "b": "b", "ms": 100})
    deployment.send(
        "positions", *({"time": time.time(), "user": user, "station": "b"} for user in ("ann", "bob", "cy"))
    )
    shadow = deployment.worker(stations, shadow="true", **settings).ready()
    orchestrator = deployment.program(ORCHESTRATOR, "--running", tmp_path / "running.json")
    wait_for(lambda: "waits for a mark on services/0 (" in next(status_lines(shadow.json("/v1/servers"))))
    time.sleep(3)
    assert deployment.messages("ticks") == []

    deployment.send(
        "services",
        {"time": time.time(), "user": "bob", "pinned": True, "max_delay_ms": "10", "priority": 2},
        {"time": time.time(), "user": "ann", "zones": ["nowhere"]},
        {"mark": time.time()},
    )
    assert deployment.await_tick(0)["shadow"] is True
    assert [(c["user"], c["source"], c["target"]) for c in deployment.messages("advice")] == [
        ("ann", "a", "b")
    ]
    assert (shadow.json("/v1/users/ann")["server"], shadow.json("/v1/users/ann")["held_by"]) == (
        "a",
        "shadow",
    )
    told = "\n".join(explanation(shadow.json("/v1/users/bob")))
    assert all(words in told for words in ("its own limit of 10 ms", "priority 2; pinned", "it is pinned"))
    assert shadow.metric("pdma_priority_late_user_ticks_total", priority="2") == 1
    assert [report["reason"] for report in deployment.messages("rejected")] == ["unknown_zone"]
    assert deployment.messages("commands") == []

    assert shadow.terminate() == 0
    live = deployment.worker(stations, **settings).ready()
    deployment.send("servers", {"time": time.time(), "server": "a", "state": "draining"})
    wait_for(lambda: live.json("/v1/users/ann")["server"] == "b")
    assert [(c["user"], c["source"], c["target"]) for c in deployment.messages("commands")] == [
        ("ann", "a", "b")
    ]
    assert "ann: replicate from a to b" in orchestrator.log
    assert "the drain of a waits for pinned services: 1" in "".join(status_lines(live.json("/v1/servers")))
    assert live.metric("pdma_drain_blocking_services") == 1


def tick(deployment, at, regions, **users):
    fixes = [{"time": at - 1, "user": user, "station": station} for user, station in users.items()]
    deployment.send("positions", *fixes, {"mark": at})
    deployment.await_tick(at, regions)
    return [(c["user"], c["action"]) for c in deployment.messages("commands") if c["time"] == at]


@pytest.mark.apache_kafka
@pytest.mark.parametrize("is_readable", [True, False])
def test_recover_keeps_needs_and_sessions_or_holds_until_they_come_again(
    deployment, stations, is_readable, caplog
):
    deployment.send("links", {"a": "a", "b": "b", "ms": 100})
    deployment.send(
        "services",
        {"time": 0, "user": "pin", "pinned": True},
        {"time": 0, "user": "still", "session": "open"},
    )
    deployment.send("placements", {"time": 0, "user": "idle", "server": "a"})
    worker = deployment.worker(stations)
    assert len(tick(deployment, 60, 1, pin="a", still="a", free="a")) == 3
    assert worker.terminate() == 0
    for topic in ("services", "placements", "positions"):
        deployment.expire(topic)
    if not is_readable:
        deployment.send("checkpoints", b"spoilt", key=b"spoilt")

    stations.write_text("id,lat,lon,region\na,0,0,west\nb,0,0.1,east\n")
    result = deployment.recover(stations, "--write")
    assert result.status == 0, result.stderr
    assert ("3 services are neither moved nor released" in caplog.text) != is_readable
    worker = deployment.worker(stations)
    commands = tick(deployment, 1200, 2, pin="b", free="b") + tick(deployment, 1260, 2, pin="b", free="b")
    if is_readable:
        assert commands == [("free", "migrate")]
        assert [worker.ready().json(f"/v1/users/{user}")["server"] for user in ("still", "idle")] == [
            "a",
            "a",
        ]
    else:
        assert commands == []
        assert worker.ready().json("/v1/users/free")["held_by"] == "needs_lost"
        deployment.send("services", {"time": 1260, "user": "pin", "pinned": True}, {"mark": 1260})
        assert sorted(tick(deployment, 1320, 2, pin="b", free="b")) == [
            ("free", "migrate"),
            ("still", "release"),
        ]
