"""Keeps the compacted topic `routes` in step with this worker's regions."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, starmap

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError

from pdma_stream.errors import BrokerError
from pdma_stream.model.results import TickResult
from pdma_stream.service.log.runner import PartitionRunner
from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.setup import Setup
from pdma_stream.service.topic_watch import TopicWatch
from pdma_stream.service.topics import ROUTES
from pdma_stream.service.worker.region_routes import RegionRoutes, Route, Written
from pdma_stream.wire.refusals import as_refusal
from pdma_stream.wire.transfer import Placed, log_holds, partition_of, read_to_end, send_placed

log = logging.getLogger(__name__)

_READ_EVERY_S = 2
_PATIENCE_S = 5
_RETRY_S = 1
_RETRY_AFTER_REFUSAL_S = 60  # A broker writes each denied request to its audit log.


class RouteTable:
    """It has clients of its own, so that trouble with its topic never stops a tick.

    A region writes nothing until it has caught up, since its routes are old until then. It then compares all
    its routes with the topic, so no checkpoint needs to know what was written.
    """

    def __init__(self, setup: Setup, topics: TopicWatch) -> None:
        self._setup, self._topics, self._topic = setup, topics, setup.topics[ROUTES]
        self._is_used = setup.configuration.stations.has_addresses
        self._regions: dict[PartitionRunner[StateMachine], RegionRoutes] = {}
        self._caught_up: set[RegionRoutes] = set()
        self._compared: set[RegionRoutes] = set()
        """The regions that have seen the topic from its start."""
        self._offsets: dict[TopicPartition, int] = {}
        self._has_work, self._round_ended = asyncio.Event(), asyncio.Event()
        self._is_in_trouble = self._was_refused = False

    @property
    def unwritten(self) -> int:
        return sum(len(region.unwritten) for region in self._regions.values())

    async def update(self, runner: PartitionRunner[StateMachine], tick: TickResult | None = None) -> None:
        """Returns once the broker has the region's routes, unless the topic is in trouble."""
        machine, names = runner.machine, self._setup.regions
        if not (self._is_used and machine.state):
            return
        if runner not in self._regions:
            self._regions[runner] = RegionRoutes(names[machine.number], names)
        region = self._regions[runner]
        region.update(machine, tick)
        # Until our configuration is in force, the stations may be those from before the first address.
        if runner.is_ready or (runner.has_caught_up and machine.state.network.stations.has_addresses):
            self._caught_up.add(region)
        if region in self._caught_up and (region.unwritten or region not in self._compared):
            self._has_work.set()
            await self._until_written(region)

    async def _until_written(self, region: RegionRoutes) -> None:
        try:
            async with asyncio.timeout(_PATIENCE_S):
                while region.unwritten and self._topic in self._topics.partitions and not self._is_in_trouble:
                    await self._round_ended.wait()
        except TimeoutError:
            log.warning(
                "routes wait, and ticks go on: %s has not taken them in %d s", self._topic, _PATIENCE_S
            )
            self._is_in_trouble = True

    def forget(self, runner: PartitionRunner[StateMachine]) -> None:
        """Its region has stopped, and starts again from the checkpoint, here or elsewhere."""
        if region := self._regions.pop(runner, None):
            self._caught_up.discard(region)
            self._compared.discard(region)

    async def run(self) -> None:
        while self._is_used:
            await self._until_work()
            try:
                if self._caught_up and self._topic in self._topics.partitions:
                    await self._keep_in_step()
            except (KafkaError, BrokerError, ConnectionError) as error:
                refusal = as_refusal(error)
                if refusal and not self._was_refused:
                    log.warning("going on without routes, as %s", refusal)
                elif not (refusal or self._is_in_trouble):
                    log.warning("routes wait, and ticks go on: %r", error)
                self._is_in_trouble, self._was_refused = True, self._was_refused or bool(refusal)
                self._end_round()
                await asyncio.sleep(_RETRY_AFTER_REFUSAL_S if refusal else _RETRY_S)
            self._compared = set()

    async def _keep_in_step(self) -> None:
        """Returns if we have no region left, or the topic has gone or has other partitions than at first."""
        connection, count = self._setup.connection, self._topics.partitions[self._topic]
        async with connection.producer() as producer, connection.consumer() as reader:
            while self._caught_up and self._topics.partitions.get(self._topic) == count:
                await self._read(reader, count)
                if await self._write(producer):
                    await self._read(reader, count)  # A route counts as written once we have read it back.
                self._is_in_trouble = False
                self._end_round()
                await self._until_work()

    async def _until_work(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_READ_EVERY_S):
                await self._has_work.wait()
        self._has_work.clear()

    def _end_round(self) -> None:
        self._round_ended.set()  # This wakes all who wait now, though the event is cleared at once.
        self._round_ended.clear()

    async def _read(self, reader: AIOKafkaConsumer, count: int) -> None:
        numbers = list(range(count))
        is_first_read = self._compared != self._caught_up or await self._was_made_anew(reader)
        if is_first_read:
            self._offsets, self._compared = {}, set(self._caught_up)
            for region in self._compared:
                region.start_over()
        for partition in (TopicPartition(self._topic, number) for number in numbers):
            async for records in read_to_end(reader, partition, self._offsets.get(partition)):
                now, self._offsets[partition] = time.monotonic(), records[-1].offset + 1
                # If partitions were added, a key's earlier messages are where no reader looks for the last.
                own = (each for each in records if partition_of(each.key, numbers) == partition.partition)
                for written in filter(None, map(self._written, own)):
                    for region in self._compared:
                        region.see(written, now, is_first_read=is_first_read)
            reader.pause(partition)

    async def _was_made_anew(self, reader: AIOKafkaConsumer) -> bool:
        for partition, offset in self._offsets.items():
            if not await log_holds(reader, partition, offset - 1):
                return True
        return False

    def _written(self, record: ConsumerRecord) -> Written | None:
        """None if no user can have that key."""
        headers = {name: (value or b"").decode(errors="replace") for name, value in record.headers}
        region, stamp = headers.get("region"), headers.get("time", "")
        try:
            user = (record.key or b"").decode()
        except UnicodeDecodeError:
            return None
        known = region if region in self._setup.regions else None
        return Written(
            user, record.value, known, float(stamp) if re.fullmatch("[0-9]{1,15}", stamp) else -math.inf
        )

    async def _write(self, producer: AIOKafkaProducer) -> bool:
        """Returns whether there was anything to write."""
        now = time.monotonic()
        due = [(region.name, routes) for region in self._compared if (routes := region.due(now))]
        if due:
            await send_placed(producer, self._topic, chain.from_iterable(starmap(_messages, due)))
            self._was_refused = False
        return bool(due)


def _messages(region: str, routes: dict[str, Route]) -> Iterator[Placed]:
    """The headers tell workers whose entry it is, and how old a tombstone is."""
    writer = ("region", region.encode())
    for user, route in routes.items():
        yield None, user.encode(), route.value(user), writer, ("time", b"%d" % route.time)
