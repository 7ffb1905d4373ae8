"""Stations that remove the servers of over half the services need --confirm-removal."""

import asyncio
import json
import os
import sys
from unittest import mock

import pytest
from aiokafka.errors import KafkaConnectionError

from pdma_stream.demo.broker import embedded_broker
from pdma_stream.errors import BrokerError, InputError
from pdma_stream.service.topics import CHECKPOINTS, LOG, ROUTER_LOG
from tests.support.service import Deployment, damage_the_checkpoint, drive, wait_for

NEAREST = {"policy": "nearest"}
LONS = {"a": 0, "b": 0.1, "c": 0.2, "d": 0.3}


def write_stations(folder, name, ids="abcd", *, lat=0, without_server="", regions=None):
    """Stations 11 km apart."""
    rows = [
        f"{id},{lat},{LONS[id]},{0 if id in without_server else 32000},{regions[id] if regions else ''}\n"
        for id in ids
    ]
    (folder / f"{name}.csv").write_text("id,lat,lon,mips,region\n" + "".join(rows))
    return folder / f"{name}.csv"


def refusal_of(worker):
    """A worker that accepts its stations becomes ready instead of ending."""
    wait_for(lambda: worker.process.poll() is not None or worker.get("/readyz")[0] == 200, "a verdict")
    assert worker.process.poll() == 2, worker.log
    *lines, error = worker.log.splitlines()
    assert all(map(json.loads, lines))
    assert "--confirm-removal" in error
    assert "recover" not in error
    return error


def forget_checkpoints(deployment):
    for record in deployment.records(CHECKPOINTS):
        if record.value is not None:
            deployment.send(CHECKPOINTS, None, key=record.key, partition=record.partition)


def recovery(deployment, *flags, **stations):
    file = write_stations(deployment.folder, "new", **stations)
    return deployment.recover(file, "--write", *flags, **NEAREST)


def sizes(deployment, *names):
    return [len(deployment.records(name)) for name in names]


def test_another_deployments_file_with_more_regions_is_refused_with_the_counts(deployment, tmp_path):
    deployment.worker(write_stations(tmp_path, "ours"))
    drive(deployment, 60, u=0, w=0.1)
    theirs = write_stations(tmp_path, "theirs", lat=40, regions=dict(zip("abcd", "wwee", strict=True)))
    assert "2 of 2 services" in refusal_of(deployment.worker(theirs))


def test_a_restart_and_recover_refuse_with_the_counts_and_write_nothing(deployment, tmp_path):
    # The old worker's policy is installed for it alone.
    (tmp_path / "replaced.py").write_text("from pdma_stream.policies.nearest import Nearest as Policy\n")
    variables = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    worker = deployment.worker(
        write_stations(tmp_path, "all"), variables=variables, policy="replaced:Policy", time__presence_s=60
    )
    assert len(drive(deployment, 60, u=0, v=0, w=0.1, gone=0.3)) == 4
    deployment.send("placements", {"time": 70, "user": "reported", "server": "c"})
    wait_for(lambda: any(b"reported" in each.value for each in deployment.records(LOG)), "the report")
    assert drive(deployment, 120, u=0, v=0, w=0.1) == [("gone", "d", None)]
    assert worker.terminate() == 0

    before, cut = sizes(deployment, LOG, CHECKPOINTS, "commands"), write_stations(tmp_path, "cut", "cd")
    error = refusal_of(deployment.worker(cut, **NEAREST))
    assert "the servers of 3 of 4 services" in error
    assert "(2 servers missing from the file)" in error
    assert error.endswith(recovery(deployment, ids="cd").error())
    assert "1 server with mips 0" in recovery(deployment, ids="acd", without_server="a").error()
    assert "of 4 of 4 services" in recovery(deployment, lat=45).error()
    assert sizes(deployment, LOG, CHECKPOINTS, "commands") == before

    # Without a checkpoint, the log and the commands give the same counts.
    forget_checkpoints(deployment)
    assert refusal_of(deployment.worker(cut, **NEAREST)) == error
    assert "(3 servers moved by more than radio.coverage_m)" in recovery(deployment, lat=45).error()

    # With a damaged one, only the commands are left.
    damage_the_checkpoint(deployment)
    assert "of 2 of 3 services" in recovery(deployment, ids="bcd").error()
    assert "Wrote the checkpoint" in recovery(deployment, "--confirm-removal", ids="bcd").stdout


def test_regions_count_together_and_a_wait_ends_with_a_second_check(apache_kafka, deployment, tmp_path):
    regions = {"a": "west", "b": "west", "c": "east", "d": "east"}
    settings = NEAREST | {"network__min_ms": 100, "network__max_ms": 100}

    def start(ids, *flags):
        stations = write_stations(tmp_path, ids, ids, regions=regions)
        return deployment.worker(stations, *flags, **settings)

    def moves(time, **lons):
        drive(deployment, time, **lons)
        deployment.await_tick(time, regions=2)
        return {
            c["user"]: (c["target"], c["reason"])
            for c in deployment.messages("commands")
            if c["time"] == time
        }

    old = start("abcd")
    assert len(moves(60, u=0, v=0, w=0.2, x=0.3)) == 4
    # Without a, the west loses the servers of all its services, but that is only half of all.
    hopeless, waiting = start("bd"), start("bcd")
    assert "of 3 of 4 services" in refusal_of(hopeless)
    waiting.ready()

    assert moves(120, u=0, v=0, w=0.2, x=0.3, y=0) == {"y": ("a", "new")}
    assert old.terminate() == 0
    before = sizes(deployment, LOG, ROUTER_LOG)
    assert waiting.wait() == 2
    assert "of 3 of 5 services" in refusal_of(waiting)
    assert sizes(deployment, LOG, ROUTER_LOG) == before

    start("bcd", "--confirm-removal").ready()
    assert moves(180, u=0, v=0, w=0.2, x=0.3, y=0) == dict.fromkeys("uvy", ("b", "server_down"))


@pytest.mark.server
def test_a_drained_site_is_retired_without_the_flag_on_the_embedded_broker_too(tmp_path):
    with embedded_broker() as broker, Deployment(broker, "pdma", tmp_path) as deployment:
        worker = deployment.worker(write_stations(tmp_path, "all", "ab"), **NEAREST)
        assert len(drive(deployment, 60, u=0, v=0)) == 2
        deployment.send("servers", {"time": 70, "server": "a", "state": "draining"})
        wait_for(lambda: any(b"draining" in each.value for each in deployment.records(LOG)), "the drain")
        assert drive(deployment, 120, u=0, v=0) == [("u", "a", "b"), ("v", "a", "b")]
        worker.kill()
        assert "of 2 of 2 services" in refusal_of(deployment.worker(write_stations(tmp_path, "a", "a")))
        deployment.worker(write_stations(tmp_path, "b", "b"), **NEAREST).ready()


def test_trouble_with_the_broker_does_not_skip_the_check(monkeypatch):
    from pdma_stream.service.worker import stations_check

    guard = mock.AsyncMock(side_effect=[KafkaConnectionError(), BrokerError("away"), InputError("refused")])
    monkeypatch.setattr(stations_check, "refuse_mass_removal", guard)
    monkeypatch.setattr(stations_check, "_RETRY_S", 0)
    with pytest.raises(InputError, match="refused"):
        asyncio.run(stations_check.check_stations(mock.Mock()))
