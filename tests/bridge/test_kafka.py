"""Kafka as the source and as the sink, with each of them killed in mid-feed."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from aiokafka.producer import message_accumulator
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

from pdma_stream.demo.ports import LOOPBACK, free_port
from pdma_stream.wire.transfer import fetch_into, partition_of
from tests.support.bridge import Bridge, pdma_bridge, request, shown_events, write_config
from tests.support.kafka import Kafka
from tests.support.mqtt import Mosquitto, require_mosquitto
from tests.support.service import Deployment, wait_for

pytestmark = pytest.mark.apache_kafka

T = 1717434005
FORM = {"to": "positions", "fields": {"time": "t", "user": "u", "station": "'s1'"}}
QUICK_REJOIN = ["--set=kafka.session_timeout_s=3"]


def reading(deployment, **more):
    return {"kind": "kafka", "topic": deployment.topic("feed")} | FORM | more


def fixes(numbers, user=None):
    return [{"t": T + number, "u": user or f"u{number % 7}"} for number in numbers]


def numbers_in(deployment, user=None):
    """Without repeats, in the order in which they came."""
    events = [event for event in deployment.messages("positions") if user in (None, event["user"])]
    return list(dict.fromkeys(int(event["time"] - T) for event in events))


def test_a_killed_bridge_loses_nothing_and_keeps_each_users_order(deployment):
    deployment.create_topics(["positions"], 3)
    deployment.send("feed", b"junk", None, *fixes(range(40_000)))
    bridge = Bridge(deployment, reading(deployment), flags=QUICK_REJOIN)
    bridge.await_count("events", 1)
    bridge.kill()
    assert "partition 0, offset 0: not JSON" in bridge.log
    deployment.send("feed", *fixes(range(40_000, 41_000)))
    bridge = Bridge(deployment, reading(deployment), flags=QUICK_REJOIN)
    wait_for(lambda: len(numbers_in(deployment)) == 41_000, "every fix")

    assert numbers_in(deployment, "u3") == list(range(3, 41_000, 7))
    places = {(record.key, record.partition) for record in deployment.records("positions")}
    assert places == {(b"u%d" % n, partition_of(b"u%d" % n, [0, 1, 2])) for n in range(7)}
    assert bridge.terminate() == 0  # It commits what it has sent before it ends.
    deployment.send("feed", *fixes([41_000]))
    bridge = Bridge(deployment, reading(deployment), flags=QUICK_REJOIN)
    bridge.await_count("events", 1)
    assert bridge.count("messages") == 1


def test_messages_that_expired_unread_are_counted(deployment):
    deployment.send("feed", *fixes(range(10)))
    bridge = Bridge(deployment, reading(deployment), flags=QUICK_REJOIN)
    bridge.await_count("events", 10)
    assert (bridge.count("expired_messages"), bridge.terminate()) == (0, 0)
    deployment.send("feed", *fixes(range(10, 500)))
    deployment.expire("feed")
    deployment.send("feed", *fixes([500]))
    bridge = Bridge(deployment, reading(deployment), flags=QUICK_REJOIN)
    bridge.await_count("events", 1)
    assert (bridge.count("expired_messages"), "490 messages of" in bridge.log) == (490, True)


def test_messages_that_expire_during_a_backlog_are_counted(deployment):
    deployment.send("feed", *({"t": T, "u": "u", "padding": "x" * 2000} for _ in range(20_000)))
    bridge = Bridge(deployment, reading(deployment), flags=["--set=kafka.session_timeout_s=30"])
    bridge.await_count("events", 1)
    bridge.freeze()
    deployment.expire("feed")
    deployment.send("feed", *fixes([1]))
    bridge.wake()
    wait_for(
        lambda: bridge.count("messages") + bridge.count("expired_messages") >= 20_001, "all to be counted"
    )


def test_large_compressed_messages_are_taken_a_few_at_a_time(deployment):
    async def sizes_of_fetches():
        topic, connection, counts = deployment.topic("feed"), deployment.connection, []
        async with connection.producer(compression_type="gzip", max_request_size=10**7) as producer:
            for _ in range(12):
                await producer.send_and_wait(topic, b" " * 5_000_000)
        async with connection.consumer(topic) as consumer:
            while sum(counts) < 12:
                await fetch_into(fetched := {}, consumer, 100)
                counts.append(sum(map(len, fetched.values())))
        return counts

    deployment.send("feed")
    assert max(asyncio.run(sizes_of_fetches())) <= 3


class NoUtf8(str):
    def encode(self, *_, **__):
        return b"\xff\xfe"


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_a_header_whose_name_is_no_utf8_stops_no_reader(deployment, monkeypatch, compression):
    """Workers have the same consumer as the test and the bridge."""
    monkeypatch.setattr(message_accumulator, "DefaultRecordBatchBuilder", _DefaultRecordBatchBuilderPy)
    deployment.send("feed", *fixes([0, 1]))

    async def send_batch():
        async with deployment.connection.producer(compression_type=compression) as producer:
            batch = producer.create_batch()
            for fix, name in zip(fixes([2, 3, 4]), ["a", NoUtf8("bb"), "c"], strict=True):
                batch.append(timestamp=None, key=None, value=json.dumps(fix).encode(), headers=[(name, b"1")])
            await (await producer.send_batch(batch, deployment.topic("feed"), partition=0))

    asyncio.run(send_batch())
    deployment.send("feed", *fixes([5]))
    assert deployment.messages("feed") == fixes(range(6))
    assert deployment.records("feed")[3].headers == (("\ufffd\ufffd", b"1"),)


def test_a_dry_run_commits_nothing_and_a_new_group_may_start_at_the_end(deployment, tmp_path):
    source = reading(deployment, fields=FORM["fields"] | {"user": "$key"})
    flags = ["--dry-run", "--limit=2", "--broker", deployment.broker, "--prefix", deployment.prefix]
    missing = pdma_bridge(write_config(tmp_path, source), *flags)
    assert (missing.status, "has no topic" in missing.stderr) == (1, True)
    deployment.send("feed", *fixes(range(9)), key=b"old")
    shown = shown_events(pdma_bridge(write_config(tmp_path, source), *flags))
    assert shown == [{"time": T + number, "user": "old", "station": "s1"} for number in (7, 8)]
    assert deployment.messages("positions") == []

    sources = source, source | {"name": "late", "start": "latest"}
    bridge = Bridge(deployment, *sources).ready()
    bridge.await_count("events", 9)
    assert bridge.terminate() == 0
    deployment.send("feed", *fixes([9]), key=b"new")
    Bridge(deployment, *sources).await_count("events", 1, source="late")
    wait_for(lambda: len(deployment.messages("positions")) >= 11, "both sources")
    assert [event["user"] for event in deployment.messages("positions")] == ["old"] * 9 + ["new"] * 2


def test_an_event_that_is_too_large_for_its_topic_stops_nothing(deployment):
    deployment.create_topics(["services"], 1, config={"max.message.bytes": "3000"})
    needs = [{"t": T, "u": f"u{n}", "z": "z" * (5000 if n == 100 else 1)} for n in range(200)]
    deployment.send("feed", *needs)
    bridge = Bridge(
        deployment, reading(deployment, to="services", fields={"time": "t", "user": "u", "zones": "z"})
    )
    bridge.await_count("events", 199)
    assert [event["user"] for event in deployment.messages("services")] == [
        f"u{n}" for n in range(200) if n != 100
    ]
    assert bridge.count("rejected", reason="too_large") == 1
    assert "max.message.bytes" in bridge.log


def resident_mb(program):
    return int(Path(f"/proc/{program.process.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1000


def test_a_killed_broker_loses_nothing_as_the_sink_or_as_the_source(pytestconfig, deployment, tmp_path):
    """The cluster that is killed is fed by one bridge, and read by another."""
    require_mosquitto(pytestconfig)
    listen = f"{LOOPBACK}:{free_port()}"
    with (
        Kafka(tmp_path / "kafka") as kafka,
        Mosquitto(tmp_path / "mosquitto") as mosquitto,
        Deployment(kafka.address, "frail", tmp_path) as frail,
        ThreadPoolExecutor() as pool,
    ):

        def feed_both(numbers):
            deployment.send("feed", *fixes(numbers, "kafka"))
            mosquitto.publish(("fixes", json.dumps(fix)) for fix in fixes(numbers, "mqtt"))

        def start_writer(*flags):
            sources = [
                reading(deployment, broker=deployment.broker, kafka={"session_timeout_s": 3}),
                {"kind": "mqtt", "url": mosquitto.url, "topic": "fixes"} | FORM,
                {"kind": "mqtt", "url": mosquitto.url, "topic": "flood"} | FORM,
                {"kind": "webhook", "listen": listen} | FORM,
            ]
            return Bridge(frail, *sources, flags=flags)

        deployment.send("feed")
        writer = start_writer().ready()
        onward = {"topic": frail.topic("positions"), "broker": kafka.address}
        onward["fields"] = {name: name for name in ("time", "user", "station")}
        reader = Bridge(deployment, reading(deployment, **onward)).ready()
        idle = Bridge(frail, {"kind": "mqtt", "url": mosquitto.url, "topic": "none"} | FORM).ready()
        feed_both(range(2000))
        reader.await_count("events", 1)

        kafka.kill()
        before_mb = resident_mb(writer)
        answer = pool.submit(request, f"http://{listen}", fixes([0], "hook")[0])
        feed_both(range(2000, 4000))
        impatient = Bridge(frail, reading(deployment, broker=deployment.broker), flags=["--max-outage=1"])
        flood = json.dumps(fixes([0], "flood")[0] | {"padding": "x" * 100_000})
        mosquitto.publish([("flood", flood)] * 2000, qos=0)
        assert answer.result()[0] == 503
        assert resident_mb(writer) - before_mb < 80, "of 200 MB that nothing held back"
        assert (writer.get("/healthz")[0], writer.get("/readyz")[0]) == (200, 503)
        assert (impatient.wait(), "took nothing for 1 s" in impatient.log) == (1, True)
        wait_for(
            lambda: idle.get("/readyz") == (503, "positions: waits for Kafka\n"), "an idle bridge to notice"
        )
        idle.kill()

        # A second bridge takes over what the first has read, and could not write.
        writer.kill()
        writer = start_writer()
        kafka.start()
        writer.await_count("events", 1)
        kafka.kill()
        feed_both(range(4000, 5000))
        kafka.start()
        for user in ("kafka", "mqtt"):
            wait_for(lambda user=user: 4999 in numbers_in(deployment, user), f"the last fix by {user}")
            assert numbers_in(deployment, user) == list(range(5000))
        writer.ready()
        reader.ready()
