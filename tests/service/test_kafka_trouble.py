"""Topics that are configured, written or lost in ways that a real cluster brings."""

import asyncio
import json
import time
from itertools import count

import numpy as np
import pytest
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from pdma_stream.wire import aiokafka_internals
from tests.support.fleet import write_stations
from tests.support.kafka import Kafka
from tests.support.secure_kafka import GRANTS, secure_kafka
from tests.support.service import Deployment, drive, wait_for

pytestmark = pytest.mark.apache_kafka

COMPACTED = {"cleanup.policy": "compact"}
WRITTEN = ["commands", "ticks", "region-log"]


@pytest.fixture
def stations(tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon,mips,memory_gb\na,0,0,1e9,1e9\nb,0,0.1,1e9,1e9\n")
    return tmp_path / "stations.csv"


def administer(deployment, call):
    async def run():
        async with deployment.connection.admin() as admin:
            return await call(admin)

    return asyncio.run(run())


def setting(deployment, topic, name):
    resource = ConfigResource(ConfigResourceType.TOPIC, deployment.topic(topic), {name: None})
    [response] = administer(deployment, lambda admin: admin.describe_configs([resource]))
    return next((entry[1] for entry in response.resources[0][4]), None)


def places_a_crowd(deployment, worker, users=20_000, minute=60):
    """Its batches, its commands and its checkpoint are each larger than a small limit."""
    lon = np.random.default_rng(0).uniform(0, 0.01, users).tolist()
    fixes = [
        {"time": minute - 1, "user": f"u{number}", "lat": 0, "lon": lon[number]} for number in range(users)
    ]
    deployment.send("positions", *(fixes[at : at + 5000] for at in range(0, users, 5000)), {"mark": minute})
    assert deployment.await_tick(minute)["served"] == users
    wait_for(lambda: len(deployment.records("checkpoints")) > 2, "a checkpoint in several records")
    assert len({command["user"] for command in deployment.messages("commands")}) == users
    assert worker.ready().terminate() == 0


def test_records_are_sized_to_the_topics_limit(deployment, stations):
    small = {"max.message.bytes": "65536"}
    deployment.create_topics(WRITTEN, 1, config=small)
    deployment.create_topics(["checkpoints"], 1, config=small | COMPACTED)
    worker = deployment.worker(stations, policy="nearest")
    places_a_crowd(deployment, worker)
    assert "refuses" not in worker.log
    assert deployment.worker(stations, policy="nearest").ready().json("/v1/users/u7")["server"] == "a"


def test_a_limit_that_nothing_fits_is_refused_with_its_topic(deployment, stations):
    deployment.create_topics(["commands"], 1, config={"max.message.bytes": "500"})
    worker = deployment.worker(stations)
    assert worker.wait() == 1
    assert f"{deployment.topic('commands')} has max.message.bytes=500: raise it" in worker.log


@pytest.mark.parametrize("config", [COMPACTED, {"max.message.bytes": "70"}])
def test_trouble_with_the_topic_of_rejections_stops_no_tick(deployment, stations, config):
    deployment.create_topics(["rejected"], 1, config=config)
    worker = deployment.worker(stations).ready()
    deployment.send("positions", b"{", b"\0\0\0\0\7\2x")
    drive(deployment, 60, u=0)
    assert worker.metric("pdma_rejected_events_total") == 2
    assert "starting again" not in worker.log
    if config is COMPACTED:
        positions = deployment.topic("positions")
        wait_for(lambda: len(deployment.records("rejected")) == 2)
        assert [r.key.decode() for r in deployment.records("rejected")] == [
            f"{positions}/0/{n}" for n in (0, 1)
        ]
    else:
        wait_for(lambda: deployment.topic("rejected") in "".join(worker.json("/v1/servers")["problems"]))
        assert worker.get("/readyz")[0] == 200


def test_input_that_expires_under_a_running_worker_is_warned_of_and_counted(deployment, stations):
    worker = deployment.worker(stations, kafka__session_timeout_s=60).ready()
    drive(deployment, 60, u=0)
    worker.freeze()
    time.sleep(1)  # A fetch that is under way would still bring the messages.
    deployment.send("positions", *[{"time": 70, "user": "u", "station": "a"}] * 5)
    deployment.expire("positions")
    worker.wake()
    drive(deployment, 120, u=0)
    assert worker.metric("pdma_expired_messages_total", input="positions") == 5
    assert f"5 messages of {deployment.topic('positions')} expired" in worker.log


def test_an_uncompacted_topic_of_checkpoints_is_mended_at_the_start_and_later(deployment, stations):
    deployment.create_topics(["checkpoints"], 1, config={"max.message.bytes": "900000"})
    worker = deployment.worker(stations).ready()
    wait_for(lambda: setting(deployment, "checkpoints", "cleanup.policy") == "compact")
    assert setting(deployment, "checkpoints", "max.message.bytes") == "900000"
    anew = ConfigResource(ConfigResourceType.TOPIC, deployment.topic("checkpoints"), {})
    administer(deployment, lambda admin: admin.alter_configs([anew]))
    wait_for(lambda: worker.log.count("has cleanup.policy=delete, and was set to compact") >= 2)


def test_checkpoints_that_a_broker_makes_anew_with_one_partition_get_one_for_each_region(
    deployment, tmp_path
):
    worker = deployment.worker(write_stations(tmp_path / "stations.csv", regions=2)).ready()
    drive(deployment, 60, u=0)
    worker.freeze()
    administer(deployment, lambda admin: admin.delete_topics([deployment.topic("checkpoints")]))
    deployment.create_topics(["checkpoints"], 1)
    worker.wake()
    ticks = count(120, 60)

    def has_both():
        drive(deployment, next(ticks), u=0)
        return {record.partition for record in deployment.records("checkpoints")} == {0, 1}

    wait_for(has_both, "both regions' checkpoints")
    wait_for(lambda: setting(deployment, "checkpoints", "cleanup.policy") == "compact")
    assert worker.terminate() == 0


def test_the_emptied_markers_of_a_compacted_transactional_input_are_skipped(tmp_path, stations, monkeypatch):
    eager = COMPACTED | {
        "segment.ms": "200",
        "delete.retention.ms": "200",
        "min.cleanable.dirty.ratio": "0.01",
    }
    seen_empty, is_abort = [], aiokafka_internals._contains_abort_marker

    def watch(batch):
        batch = list(batch)
        seen_empty.extend([] if batch else [True])
        return is_abort(iter(batch))

    monkeypatch.setattr(aiokafka_internals, "_contains_abort_marker", watch)

    async def commit(producer, state):
        async with producer.transaction():
            await producer.send(topic, json.dumps({"time": 0, "server": "a", "state": state}).encode(), b"a")

    async def write_until_a_marker_is_emptied():
        async with deployment.connection.producer(transactional_id="first") as producer:
            # Kafka keeps a last marker, emptied, if it began a new epoch, as a successor's abort does.
            await producer.begin_transaction()
            await producer.send_and_wait(topic, b"never read", b"a")
            async with deployment.connection.producer(transactional_id="first"):
                pass
        async with (
            deployment.connection.producer(transactional_id="second") as producer,
            asyncio.timeout(60),
        ):
            while not seen_empty:
                await commit(producer, "down")
                async with deployment.connection.consumer(
                    topic, isolation_level="read_committed"
                ) as consumer:
                    await consumer.getone()
                await asyncio.sleep(0.3)

    with (
        Kafka(tmp_path / "kafka", {"log.cleaner.backoff.ms": 200}) as kafka,
        Deployment(kafka.address, "pdma", tmp_path) as deployment,
    ):
        topic = deployment.topic("servers")
        deployment.create_topics(["servers"], 1, config=eager)
        asyncio.run(write_until_a_marker_is_emptied())
        deployment.worker(stations)
        drive(deployment, 60, u=0)
        assert [command["target"] for command in deployment.messages("commands")] == ["b"]


def test_with_few_rights_a_limit_is_found_by_halving_and_a_refusal_shows_until_it_is_mended(
    tmp_path, stations
):
    with (
        secure_kafka(tmp_path) as kafka,
        Deployment(kafka.addresses["SASL_PLAINTEXT"], "pdma", tmp_path) as secure,
    ):
        onlooker = Deployment(kafka.admin_address, "pdma", tmp_path)
        onlooker.create_topics(WRITTEN, 1, config={"max.message.bytes": "262144"})
        onlooker.create_topics(["checkpoints"], 1, config={"max.message.bytes": "131072"} | COMPACTED)
        but_writing_outputs = [
            grant for grant in GRANTS if grant[3] != ("Write", "Create") or grant[0] != "worker"
        ]
        kafka.grant("pdma", grants=but_writing_outputs)
        worker = secure.worker(
            stations, policy="nearest", variables=kafka.variables("worker", "SASL_PLAINTEXT")
        )
        worker.ready()
        assert "without the right DescribeConfigs" in worker.log
        onlooker.send(
            "positions", {"time": -1, "user": "bad"}, {"time": 0, "user": "u0", "station": "a"}, {"mark": 60}
        )
        wait_for(lambda: "pdma.commands (TopicAuthorizationFailedError): grant" in worker.get("/readyz")[1])
        assert (worker.get("/readyz")[0], worker.metric("pdma_ready")) == (503, 0)
        kafka.grant("pdma")
        onlooker.await_tick(60)
        places_a_crowd(onlooker, worker, minute=120)
        assert "messages are kept under 125000 bytes" in worker.log


def test_status_tells_of_rejected_input_and_of_a_second_replay(deployment, stations):
    worker = deployment.worker(stations).ready()

    def problems():
        return " ".join(worker.json("/v1/servers")["problems"])

    def send_old(users):
        deployment.send("positions", [{"time": 30, "user": user, "lat": 0, "lon": 0} for user in users])

    drive(deployment, 6000, **dict.fromkeys("uvwxy", 0))
    assert problems() == ""
    send_old("uv")
    deployment.send("positions", b"{")
    wait_for(lambda: f"{deployment.topic('rejected')} says why" in problems())
    assert "second replay" not in problems()
    send_old("w")
    wait_for(lambda: "a second replay needs a new --prefix" in problems())
    drive(deployment, 6060, u=0)
    assert "second replay" not in problems()
