import asyncio
import json
import random
import signal
import subprocess
import sys
import time
from collections import defaultdict

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import NewTopic
from aiokafka.partitioner import DefaultPartitioner

from pdma_producers.outbox import Outbox
from pdma_stream.demo.broker import embedded_broker
from pdma_stream.demo.ports import LOOPBACK, free_port
from pdma_stream.settings.service import Kafka
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import CLOCK_INPUTS, Topics, ensure_topics
from tests.support.command import pdma_replay
from tests.support.files import T0, planetlab_trace, scenario_folder, write_files

# The replay uses an optional topic only if the scenario has such events.
KINDS = ("positions", "utilization", "links", "servers")
TICKS = [T0 + 60, T0 + 120, T0 + 180, T0 + 240]


def made_up_events():
    """Rows by kind. Many share a key and a time, so that only their order tells them apart."""
    draw = random.Random(0)

    def rows(count, make):
        return [{"time": T0 + row * 24 // count * 10} | make() for row in range(count)]

    def user():
        return f"taxi-é{draw.randrange(12)}"

    def link():
        a, b = draw.sample(["s1", "s2", "s3"], 2)
        return {"a": a, "b": b, "ms": draw.choice([None, draw.random()])}

    return {
        "positions": rows(600, lambda: {"user": user(), "lat": 37 + draw.random(), "lon": -122.4}),
        "utilization": rows(100, lambda: {"user": user(), "cpu": draw.random()}),
        "links": rows(60, link),
        "servers": rows(
            8, lambda: {"server": draw.choice(["s1", "s2"]), "state": draw.choice(["up", "down"])}
        ),
    }


EVENTS = made_up_events()


@pytest.fixture
def folder(tmp_path):
    def as_csv(rows):
        lines = [rows[0], *(row.values() for row in rows)]
        return "".join(",".join("" if cell is None else str(cell) for cell in line) + "\n" for line in lines)

    return scenario_folder(tmp_path, **{kind: as_csv(rows) for kind, rows in EVENTS.items()})


async def create_topics(broker, prefix, partitions, **config):
    connection, names = Connection(broker, Kafka()), [f"{prefix}.{kind}" for kind in KINDS]
    async with connection.admin() as admin:
        await admin.create_topics([NewTopic(name, partitions, 1, topic_configs=config) for name in names])
    await ensure_topics(connection, {name: {} for name in names})


async def read_back(broker, prefix, partitions=1):
    """The records of each kind and partition."""
    places = {TopicPartition(f"{prefix}.{kind}", n): (kind, n) for kind in KINDS for n in range(partitions)}
    records = {place: [] for place in places.values()}
    async with Connection(broker, Kafka()).consumer() as consumer:
        consumer.assign(list(places))
        while any(consumer.highwater(part) != len(records[place]) for part, place in places.items()):
            for part, batch in (await consumer.getmany(timeout_ms=20)).items():
                records[places[part]] += batch
    return records


def items_of(records):
    values = (json.loads(record.value) for record in records)
    return [item for value in values for item in (value if isinstance(value, list) else [value])]


def events_of(records):
    return [item for item in items_of(records) if "mark" not in item]


def key_of(event):
    return event.get("user") or event.get("server") or "|".join(sorted([event["a"], event["b"]]))


def by_key(events):
    grouped = defaultdict(list)
    for event in events:
        grouped[key_of(event)].append(event)
    return grouped


def assert_whole_and_marked(records, partitions):
    for kind, expected in EVENTS.items():
        arrived = [event for number in range(partitions) for event in events_of(records[kind, number])]
        assert by_key(arrived) == by_key(expected)
    for (kind, number), partition in records.items():
        items, everywhere = items_of(partition), list(range(partitions))
        assert [item["mark"] for item in items if "mark" in item] == (TICKS if kind in CLOCK_INPUTS else [])
        # A mark comes after every earlier event, and before those of its own time.
        order = [(item.get("mark") or item["time"], "time" in item) for item in items]
        assert order == sorted(order)
        for key in by_key(events_of(partition)):
            assert DefaultPartitioner()(key.encode(), everywhere, everywhere) == number


@pytest.mark.parametrize(
    ("partitions", "flags"),
    [(1, ["--speed=max"]), (3, ["--speed=max"]), (3, ["--speed=1000"]), (3, ["--speed=max", "--batch=1"])],
)
def test_every_event_arrives_once_in_order_and_every_partition_is_marked(
    apache_kafka, prefix, folder, partitions, flags
):
    if partitions > 1:
        asyncio.run(create_topics(apache_kafka, prefix, partitions))
    outcome = pdma_replay(folder, "--broker", apache_kafka, "--prefix", prefix, *flags)
    assert outcome == (0, f"Sent 768 events and 4 ticks to {prefix}.* at {apache_kafka}\n", "")
    records = asyncio.run(read_back(apache_kafka, prefix, partitions))
    assert_whole_and_marked(records, partitions)
    if "--batch=1" in flags:
        keyed = [record for partition in records.values() for record in partition if record.key]
        assert [record.key.decode() for record in keyed] == [key_of(event) for event in items_of(keyed)]
        assert len(keyed) == 768


@pytest.mark.server
def test_the_embedded_broker_gets_the_same(folder):
    with embedded_broker() as broker:
        assert pdma_replay(folder, "--broker", broker, "--speed=max").status == 0
        assert_whole_and_marked(asyncio.run(read_back(broker, "pdma")), 1)


def test_no_message_is_larger_than_the_service_takes(broker, prefix, folder):
    limit = "--set=input.max_message_bytes=500"
    assert pdma_replay(folder, "--broker", broker, "--prefix", prefix, "--speed=max", limit).status == 0
    records = asyncio.run(read_back(broker, prefix))
    assert_whole_and_marked(records, 1)
    assert max(len(record.value) for record in records["positions", 0]) <= 500


def test_raw_traces_arrive_as_events_in_time_order(broker, prefix, tmp_path):
    cabs = write_files(tmp_path / "cabs", {"new_ab.txt": f"37.2 -122.2 1 {T0 + 310}\n37.1 -122.1 0 {T0}\n"})
    machines = write_files(tmp_path / "machines", {"vm": planetlab_trace([10, 25] * 144)})
    inputs = [scenario_folder(tmp_path), "--positions", cabs, "--utilization", machines]
    assert pdma_replay(*inputs, "--broker", broker, "--prefix", prefix, "--speed=max").status == 0
    records = asyncio.run(read_back(broker, prefix))
    assert items_of(records["positions", 0]) == [
        {"time": T0, "user": "ab", "lat": 37.1, "lon": -122.1},
        {"mark": T0 + 60},
        {"time": T0 + 310, "user": "ab", "lat": 37.2, "lon": -122.2},
        {"mark": T0 + 360},
    ]
    assert events_of(records["utilization", 0]) == [
        {"time": T0, "user": "ab", "cpu": 0.1},
        {"time": T0 + 300, "user": "ab", "cpu": 0.25},
    ]


def test_a_refused_message_ends_the_replay_with_the_cause(apache_kafka, prefix, folder):
    asyncio.run(create_topics(apache_kafka, prefix, 1, **{"max.message.bytes": "1000"}))
    error = pdma_replay(folder, "--broker", apache_kafka, "--prefix", prefix, "--speed=max").error(status=1)
    assert error.startswith(f"Kafka at {apache_kafka} refused a message")
    assert "MessageSizeTooLarge" in error


@pytest.fixture
def nowhere():
    return f"{LOOPBACK}:{free_port()}"


def test_an_unreachable_broker_is_named(folder, nowhere):
    error = pdma_replay(folder, "--broker", nowhere, "--set=kafka.connect_timeout_s=0.2").error(status=1)
    assert error.startswith(f"cannot reach Kafka at {nowhere}")


@pytest.mark.parametrize(
    "flag", ["--speed=0", "--speed=nan", "--speed=fast", "--batch=0", "--max-outage=0", "--prefix=a b"]
)
def test_a_bad_flag_is_named_before_connecting(folder, nowhere, flag):
    assert pdma_replay(folder, "--broker", nowhere, flag).error().startswith(flag.partition("=")[0])


def test_positions_that_the_service_would_reject_as_future_are_refused(tmp_path, nowhere):
    folder = scenario_folder(tmp_path, positions=f"time,user,station\n{time.time() + 3600},ann,s1\n")
    assert "ahead of the clock" in pdma_replay(folder, "--broker", nowhere).error()


async def first_position(broker, prefix):
    connection, topic = Connection(broker, Kafka()), f"{prefix}.positions"
    await ensure_topics(connection, {topic: {}})
    async with connection.consumer(topic) as consumer, asyncio.timeout(60):
        await consumer.getone()


@pytest.fixture
def start_replay(folder, prefix):
    """Starts a replay in a process of its own, and returns once it is under way."""
    started = []

    def start(broker, *flags):
        command = [sys.executable, "-m", "pdma_producers", folder, "--broker", broker, "--prefix", prefix]
        started.append(subprocess.Popen([*command, *flags], stderr=subprocess.PIPE, text=True))
        asyncio.run(first_position(broker, prefix))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_ctrl_c_ends_the_replay_quietly(broker, start_replay):
    replay = start_replay(broker, "--speed=1")
    replay.send_signal(signal.SIGINT)
    assert replay.communicate(timeout=30)[1].strip() == ""
    assert replay.returncode == 130


@pytest.mark.server
def test_a_broker_that_goes_away_is_named(start_replay):
    with embedded_broker() as broker:
        replay = start_replay(broker, "--speed=40", "--max-outage=1")
    line, *others = replay.communicate(timeout=60)[1].splitlines()
    assert others == []
    assert line.startswith(f"pdma-replay: error: Kafka at {broker} ")
    assert replay.returncode == 1


def test_a_message_waits_for_a_leader_as_long_as_an_outage_may_last(broker, prefix):
    async def sent_during_an_election():
        connection, topics = Connection(broker, Kafka()), Topics(prefix)
        await ensure_topics(connection, {topics["positions"]: {}})
        async with connection.producer(request_timeout_ms=500) as producer:
            outbox, cluster = Outbox(producer, topics, broker, max_outage_s=60), producer.client.cluster
            cluster.leader_for_partition = lambda partition: -1
            await outbox.send(("positions", 0, b"ann", b"{}"))
            await asyncio.sleep(1.5)
            del cluster.leader_for_partition
            await outbox.acknowledged()
        async with connection.consumer(topics["positions"]) as consumer, asyncio.timeout(60):
            return (await consumer.getone()).key

    assert asyncio.run(sent_during_an_election()) == b"ann"
