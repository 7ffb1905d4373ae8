"""One bridge on Apache Kafka: messages a second beside a plain copy of the topic, and its memory.

Every message is a single Traccar position of a new user. The default needs about 10 GB of temporary disk.
"""

import argparse
import asyncio
import random
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import orjson
from aiokafka import TopicPartition

from benchmarks.load import cpu_s, peak_mb
from pdma_stream.settings.service import Kafka as KafkaSettings
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.transfer import send_all, send_placed
from tests.support.bridge import Bridge
from tests.support.kafka import Kafka
from tests.support.service import Deployment, Program

PARTITIONS = 3
BATCH = 4000
MEMORY_READINGS = 5


def traccar_message(number, draw):
    stamp = datetime.fromtimestamp(1717434005 + number / 1000, UTC).isoformat(timespec="milliseconds")
    tower = {"cellId": draw.randrange(10**6), "locationAreaCode": 7, "mobileCountryCode": 262}
    position = {
        "id": 0,
        "attributes": {"motion": True, "ignition": True, "sat": draw.randrange(4, 15), "odometer": number},
        "deviceId": number,
        "protocol": "teltonika",
        **dict.fromkeys(("serverTime", "deviceTime", "fixTime"), stamp),
        "valid": True,
        "latitude": round(draw.uniform(47, 54), 6),
        "longitude": round(draw.uniform(6, 14), 6),
        **{name: round(draw.uniform(0, 99), 1) for name in ("altitude", "speed", "course", "accuracy")},
        "address": None,
        "network": {
            "radioType": "lte",
            "considerIp": False,
            "cellTowers": [tower | {"mobileNetworkCode": 2}],
        },
        "geofenceIds": None,
    }
    device = {
        "id": number,
        "attributes": {},
        "groupId": 3,
        "calendarId": 0,
        "name": f"Truck {number}",
        "uniqueId": f"35{number:013}",
        "status": "online",
        "lastUpdate": stamp,
        "positionId": number,
        **dict.fromkeys(("phone", "model", "contact", "category", "expirationTime")),
        "disabled": False,
    }
    return str(number).encode(), orjson.dumps({"position": position, "device": device})


async def fill(deployment, count):
    draw = random.Random(0)
    async with deployment.connection.producer() as producer:
        for first in range(0, count, BATCH):
            messages = [traccar_message(number, draw) for number in range(first, min(first + BATCH, count))]
            await send_all(producer, deployment.topic("traccar"), messages, first // BATCH % PARTITIONS)
    print(f"{count:,} messages of about {len(messages[-1][1])} bytes, on {PARTITIONS} partitions", flush=True)


async def copy(broker, source, target):
    """The baseline: the same clients, batches and commits, but no message is read, and no key hashed."""
    connection = Connection(broker, KafkaSettings())
    options = {"group_id": "copy", "isolation_level": "read_committed"}
    async with connection.consumer(source, **options) as consumer, connection.producer() as producer:
        while True:
            if batches := await consumer.getmany(timeout_ms=500, max_records=BATCH):
                records = [(r.partition, r.key, r.value) for batch in batches.values() for r in batch]
                await send_placed(producer, target, records)
                await consumer.commit()


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) * 1024 / 1e6


async def watch(what, deployment, program, topic, count):
    """From the program's first written message to its last. Returns messages a second."""
    pid, partitions = program.process.pid, [TopicPartition(topic, number) for number in range(PARTITIONS)]
    first, memory, written = None, [], 0
    async with deployment.connection.consumer() as consumer:
        consumer.assign(partitions)
        while written < count:
            assert program.process.poll() is None, program.log
            await asyncio.sleep(0.1)
            written = sum((await consumer.end_offsets(partitions)).values())
            if written and not first:
                first = time.monotonic(), cpu_s(pid), written
            while len(memory) < MEMORY_READINGS * written // count:
                memory.append(f"{resident_mb(pid):.0f}")
    wall_s, used_s, timed = time.monotonic() - first[0], cpu_s(pid) - first[1], count - first[2]
    print(
        f"{what}: {written:,} written, {timed / wall_s:,.0f} a second; {wall_s:.1f} s, {used_s:.1f} s of CPU"
    )
    print(f"  MB after each fifth: {', '.join(memory)}; peak {peak_mb(pid):.0f}", flush=True)
    program.kill()
    return timed / wall_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=5_000_000)
    parser.add_argument("--copy", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.copy:
        asyncio.run(copy(*arguments.copy))
    count = arguments.messages
    with (
        tempfile.TemporaryDirectory() as folder,
        Kafka(Path(folder, "kafka")) as kafka,
        Deployment(kafka.address, "bench", Path(folder)) as deployment,
    ):
        deployment.create_topics(["traccar", "copy", "positions"], PARTITIONS)
        source, target = deployment.topic("traccar"), deployment.topic("copy")
        asyncio.run(fill(deployment, count))
        command = [sys.executable, "-m", "benchmarks.bridge", "--copy", kafka.address, source, target]
        copier = Program(command, Path(folder, "copy.log"))
        deployment.callback(copier.kill)
        copied = asyncio.run(watch("plain copy", deployment, copier, target, count))
        bridge = Bridge(deployment, {"kind": "kafka", "topic": source, "preset": "traccar"})
        converted = asyncio.run(watch("bridge", deployment, bridge, deployment.topic("positions"), count))
        print(f"The bridge runs at {converted / copied:.0%} of the copy's rate")


if __name__ == "__main__":
    main()
