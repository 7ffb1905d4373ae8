"""Feeds a deployment with a scenario, hears its ticks, and measures its processes (on Linux)."""

import asyncio
import os
import time
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import orjson
from aiokafka import TopicPartition

from benchmarks.tiling import MINUTE
from pdma_stream.wire.messages import encode_mark, event_rows
from pdma_stream.wire.topics import CLOCK_INPUTS, ensure_topics
from pdma_stream.wire.transfer import send_all

ARRAY = 1000  # Events.


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mb(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def tick_times(scenario):
    first, last = (int(at // MINUTE + 1) * MINUTE for at in scenario.positions.time[[0, -1]])
    return range(first, last + 1, MINUTE)


def messages(events, tick, size=ARRAY):
    """Those of the minute before a tick, in arrays; or with a size of 1, bare."""
    due = events[slice(*np.searchsorted(events.time, [tick - MINUTE, tick]))]
    if size == 1:
        return list(map(orjson.dumps, event_rows(due)))
    return [orjson.dumps(event_rows(due[at : at + size])) for at in range(0, len(due), size)]


class Client:
    def __init__(self, deployment, partitions, producer, consumer):
        self._deployment, self._partitions = deployment, partitions
        self._producer, self._consumer = producer, consumer
        self.ticks = {}
        """By time and region, each with `sent_at`: the wall time at which the broker had its commands."""

    async def send(self, name, values, partition=0):
        keyless = ((None, value) for value in values)
        await send_all(self._producer, self._deployment.topic(name), keyless, partition % self._partitions)

    async def send_minute(self, scenario, tick, size=ARRAY):
        for events in (scenario.utilization, scenario.positions):
            await self.send(events.name, messages(events, tick, size))

    async def mark(self, tick):
        """Returns the wall time at which the marks set out."""
        began, mark = time.time(), [encode_mark(tick)]
        await asyncio.gather(*(self.send(k, mark, n) for k in CLOCK_INPUTS for n in range(self._partitions)))
        return began

    async def await_tick(self, tick, workers, regions=1, timeout_s=120):
        """Each region's tick message."""
        deadline = time.monotonic() + timeout_s
        while len(self.ticks.get(tick, ())) < regions:
            if time.monotonic() > deadline or any(worker.process.poll() is not None for worker in workers):
                logs = "\n".join(worker.log[-3000:] for worker in workers)
                raise RuntimeError(f"the tick at {tick} did not come:\n{logs}")
            for records in (await self._consumer.getmany(timeout_ms=200)).values():
                for record in records:
                    fields = orjson.loads(record.value) | {"sent_at": record.timestamp / 1000}
                    self.ticks.setdefault(fields["time"], {}).setdefault(fields["region"], fields)
        return list(self.ticks[tick].values())


@asynccontextmanager
async def client_of(deployment, partitions=1):
    """Creates the inputs and the topic of commands, with so many partitions."""
    connection, ticks = deployment.connection, deployment.topic("ticks")
    await ensure_topics(
        connection, {deployment.topic(n): {} for n in (*CLOCK_INPUTS, "commands")}, partitions
    )
    await ensure_topics(connection, {ticks: {}})
    async with connection.producer() as producer, connection.consumer() as consumer:
        consumer.assign([TopicPartition(ticks, 0)])
        yield Client(deployment, partitions, producer, consumer)
