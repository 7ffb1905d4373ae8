"""One odd message or device on a real worker."""

import json
import os
import sys
import time

import pytest

from pdma_stream.events import KINDS
from tests.support.fleet import Fleet, write_stations
from tests.support.service import drive, wait_for

T = 1_200_000_000
STUCK_AT_THE_SECOND_TICK = f"""
import pathlib, time
from pdma_stream import Policy

class Stuck(Policy):
    def decide(self, plan):
        plan.move_all(plan.new, plan.station[plan.new])
        if plan.time == {T + 120}:
            pathlib.Path(__file__).with_name("stuck").touch()
            while pathlib.Path(__file__).with_name("stuck").exists():
                time.sleep(0.05)
"""


@pytest.mark.parametrize("regions", [1, 2])
def test_no_mark_stalls_a_live_feed_or_changes_its_kind(deployment, tmp_path, regions):
    stations = write_stations(tmp_path / "stations.csv", regions)
    settings = {"time__interval_s": 1, "time__presence_s": 30, "clock__allowance_s": 0.5}
    worker, fleet = deployment.worker(stations, **settings).ready(), Fleet(deployment, 4)
    fleet.devices["d0"].clock_error_s = -3600

    def tick_follows_the_wall_clock():
        now = time.time()
        tick = wait_for(lambda: [t for t in fleet.messages("ticks") if t["time"] > now + 2], timeout_s=100)[0]
        return tick["time"] <= time.time() and tick.get("live")

    with fleet:
        wait_for(lambda: worker.metric("pdma_feed_live") == regions)
        for ahead_s in (0, 290):
            for name in KINDS:
                deployment.send(name, {"mark": time.time() + ahead_s})
            assert tick_follows_the_wall_clock()
        assert worker.metric("pdma_feed_live") == regions
        assert f"a mark on {deployment.topic('positions')} is ignored" in worker.log

        # With several regions, all input is read again after this, and the marks with it.
        assert worker.terminate() == 0
        assert deployment.recover(stations, "--write", **settings).status == 0
        deployment.worker(stations, **settings)
        assert tick_follows_the_wall_clock()
        assert [command for command in fleet.messages("commands") if command["action"] == "release"] == []


@pytest.mark.parametrize("regions", [1, 2])
def test_with_the_setting_live_a_mark_from_before_the_first_start_is_ignored_too(
    deployment, tmp_path, regions
):
    stations = write_stations(tmp_path / "stations.csv", regions)
    with Fleet(deployment, 4) as fleet:
        deployment.send("positions", {"mark": time.time() + 290})
        deployment.worker(stations, clock__feed="live", time__interval_s=1, clock__allowance_s=0.5)
        first = wait_for(lambda: fleet.messages("ticks"))[0]
    assert first["time"] <= time.time()
    assert first["live"]


@pytest.fixture
def one_station(tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon,mips,memory_gb\ns,0,0,1e9,1e9\n")
    return tmp_path / "stations.csv"


@pytest.mark.apache_kafka
def test_a_tick_whose_delays_outgrow_a_message_is_sent_and_junk_and_far_coordinates_are_counted(
    deployment, one_station
):
    deployment.create_topics(["ticks"], 1, config={"max.message.bytes": "16384"})
    worker = deployment.worker(one_station)
    junk = b"[%s]" % b",".join([b"{}"] * 330_000)
    fixes = [
        {"time": T, "user": f"u{n}", "station": "s", "lat": 0, "lon": 0.04 + n / 1e5} for n in range(4900)
    ]
    deployment.send("positions", junk, junk, fixes, fixes[0] | {"lat": 45}, junk, {"mark": T + 60})
    tick = deployment.await_tick(T + 60)
    histogram = tick["delay_histogram"]
    assert sum(histogram["users"]) == tick["served"] == 4900
    mean_ms = sum(ms * users for ms, users in zip(histogram["ms"], histogram["users"], strict=True)) / 4900
    assert mean_ms == pytest.approx(tick["delay_ms"], rel=0.001)
    assert worker.ready().metric("pdma_rejected_events_total") == 3 * 330_000
    assert worker.metric("pdma_misplaced_user_ticks_total") == 1
    assert worker.json("/v1/users/u0")["misplaced"]
    assert any("far from their reported station" in line for line in worker.json("/v1/servers")["problems"])
    assert "starting again" not in worker.log


def test_forgotten_users_leave_room_for_new_ones(deployment, one_station):
    deployment.worker(one_station, input__max_users=2)
    assert len(drive(deployment, T + 60, a=0, b=0, refused=0)) == 2
    later = T + 8 * 86_400
    deployment.send("positions", {"mark": later})
    assert drive(deployment, later + 60, c=0, d=0, refused=0) == [("c", None, "s"), ("d", None, "s")]
    assert [report["reason"] for report in deployment.messages("rejected")] == ["too_many_users"] * 2


def test_cpu_reports_of_other_ids_leave_room_for_real_users(deployment, one_station):
    worker = deployment.worker(one_station, input__max_users=2).ready()
    deployment.send("utilization", [{"time": T, "user": f"x{n}", "cpu": 1} for n in range(2)])
    wait_for(lambda: worker.metric("pdma_events_total") == 2)
    assert drive(deployment, T + 60, a=0, b=0) == [("a", None, "s"), ("b", None, "s")]


def test_an_ack_stamped_by_the_wall_clock_counts_at_once_in_a_replay_of_the_last_hour(
    deployment, one_station
):
    deployment.worker(one_station, acks__enabled="true")
    start = int(time.time() - 1800) // 60 * 60
    drive(deployment, start, u=0)
    [command] = deployment.messages("commands")
    deployment.send("acks", {"id": command["id"], "status": "completed", "time": time.time()})
    drive(deployment, start + 60, u=0)
    assert deployment.messages("ticks")[-1]["served"] == 1


def test_metrics_and_users_are_answered_from_the_last_tick_while_the_next_runs(deployment, tmp_path):
    (tmp_path / "stuck.py").write_text(STUCK_AT_THE_SECOND_TICK)
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,0,0\nb,0,0.1\n")
    variables = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    worker = deployment.worker(
        tmp_path / "stations.csv", "--policy", "stuck:Stuck", variables=variables
    ).ready()
    drive(deployment, T + 60, u=0)
    fixes = [{"time": T + 61, "user": user, "station": "b"} for user in ("u", "new")]
    deployment.send("positions", fixes, {"mark": T + 120})
    wait_for((tmp_path / "stuck").exists)
    view = worker.json("/v1/users/u")
    assert (view["time"], view["station"], worker.get("/v1/users/new")[0]) == (T + 60, "a", 404)
    assert (worker.metric("pdma_ticks_total"), worker.metric("pdma_users")) == (1, 1)
    assert "heading" in json.loads(worker.get("/page/explanation?user=u")[1])
    (tmp_path / "stuck").unlink()
    deployment.await_tick(T + 120)
    assert (worker.json("/v1/users/u")["station"], worker.metric("pdma_users")) == ("b", 2)
