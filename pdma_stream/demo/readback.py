"""Reads the service's output back from Kafka, as any consumer would."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable

import orjson
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from pdma_stream.demo.workspace import Child, Workspace
from pdma_stream.errors import BrokerError, PdmaError
from pdma_stream.model.results import TickFigures
from pdma_stream.study.results import ResultWriter
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.messages import decode_tick
from pdma_stream.wire.topics import Topics, ensure_topics

log = logging.getLogger(__name__)

STALL_S = 120


class Readback:
    """Delivery is at least once, so repeated ticks and commands are dropped."""

    def __init__(
        self,
        results: ResultWriter,
        last_tick: int,
        regions: int,
        on_tick: Callable[[list[TickFigures]], None],
    ) -> None:
        self._results = results
        self._last_tick = last_tick
        self._on_tick = on_tick
        self._regions = regions
        self._ticks_read: defaultdict[int, dict[str, TickFigures]] = defaultdict(dict)
        self._commands_read: set[str] = set()
        self._commands_announced = 0
        self._has_warned = False

    @property
    def is_complete(self) -> bool:
        has_ended = len(self._ticks_read[self._last_tick]) == self._regions
        return has_ended and len(self._commands_read) >= self._commands_announced

    def add_tick(self, message: bytes) -> None:
        figures, delays_ms = decode_tick(message)
        if figures.region not in (by_region := self._ticks_read[figures.time]):
            by_region[figures.region] = figures
            self._commands_announced += figures.commands
            self._results.add_tick(figures, delays_ms)
            if len(by_region) == self._regions:
                self._on_tick(list(by_region.values()))

    def add_command(self, message: bytes) -> None:
        command_id = orjson.loads(message)["id"]
        if command_id not in self._commands_read:
            self._commands_read.add(command_id)
            self._results.add_commands([message])

    def add_rejection(self, message: bytes) -> None:
        if not self._has_warned:
            self._has_warned = True
            error = orjson.loads(message)["error"]
            log.warning("the service rejects some input, which the figures leave out; the first: %s", error)


async def follow(
    readback: Readback, connection: Connection, topics: Topics, workspace: Workspace, replay: Child
) -> None:
    """Feed `readback` until it is complete. Raises if a child fails, or the output stops short."""
    handlers = {
        topics["ticks"]: readback.add_tick,
        topics["commands"]: readback.add_command,
        topics["advice"]: readback.add_command,
        topics["rejected"]: readback.add_rejection,
    }
    try:
        partitions = await ensure_topics(connection, {topic: {} for topic in handlers})
        async with connection.consumer() as consumer:
            consumer.assign(
                [TopicPartition(topic, n) for topic in handlers for n in range(partitions[topic])]
            )
            last_progress = time.monotonic()
            while not readback.is_complete:
                workspace.check()
                batches = await consumer.getmany(timeout_ms=200)
                for partition, records in batches.items():
                    for record in records:
                        handlers[partition.topic](record.value)
                # A slow replay may rightly leave the service with nothing to say for long.
                if batches or replay.process.poll() is None:
                    last_progress = time.monotonic()
                elif time.monotonic() - last_progress > STALL_S:
                    raise PdmaError(f"the replay has ended, but the service has sent nothing for {STALL_S} s")
    except KafkaError as error:
        raise BrokerError(f"cannot read from Kafka at {connection.address}: {error}") from None
