"""Reads topics up to the ends that they had at one moment. It joins no group, and creates nothing."""

import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError, TopicAuthorizationFailedError

from pdma_stream.errors import BrokerError
from pdma_stream.traces.progress import Progress
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.metadata import metadata_of
from pdma_stream.wire.topics import Topics
from pdma_stream.wire.transfer import size_of

_MESSAGES_AT_ONCE = 100
_BYTES_AT_ONCE = 1_000_000
_READ_TIMEOUT_S = 30


@dataclass
class Losses:
    """What could not be read of one topic."""

    is_missing: bool = False
    is_denied: bool = False
    expired: int = 0
    whole_from: float | None = None
    """When the oldest message was sent that follows all the expired ones."""
    withheld: int = 0
    """Messages in or behind a transaction that was still open."""


class Snapshot:
    def __init__(self, consumer: AIOKafkaConsumer, topics: Topics, progress: Progress) -> None:
        self._consumer, self._topics, self._progress = consumer, topics, progress
        self._ends: dict[TopicPartition, int] = {}
        self.losses: dict[str, Losses] = {}

    async def take(self, names: Iterable[str], uncommitted: AIOKafkaConsumer) -> None:
        """Only a consumer that reads `uncommitted` messages is told the ends of open transactions."""
        name_of = {self._topics[name]: name for name in names}
        known = await metadata_of(self._consumer, name_of)
        for topic, name in name_of.items():
            is_denied = topic in known.denied
            self.losses[name] = Losses(not is_denied and topic not in known.topics, is_denied)
        partitions = [
            TopicPartition(topic, number)
            for topic, some in known.topics.items()
            for number in range(len(some))
        ]
        if partitions:
            written = await uncommitted.end_offsets(partitions)
            self._ends = await self._consumer.end_offsets(partitions)
            for partition, end in self._ends.items():
                self.losses[name_of[partition.topic]].withheld += max(written[partition] - end, 0)

    async def read(self, name: str) -> AsyncIterator[list[ConsumerRecord]]:
        """One partition after the other, in pieces of about a megabyte."""
        losses, count = self.losses[name], 0
        try:
            for partition in sorted(each for each in self._ends if each.topic == self._topics[name]):
                piece, size = list[ConsumerRecord](), 0
                async for messages in self._read_partition(partition, losses):
                    piece += messages
                    size += sum(map(size_of, messages))
                    count += len(messages)
                    if size >= _BYTES_AT_ONCE:
                        yield piece
                        piece, size = [], 0
                    if self._progress.is_due():
                        self._progress.show(f"read {count:,} messages of {partition.topic}")
                if piece:
                    yield piece
        except TopicAuthorizationFailedError:  # The right Write lets us see a topic, but not read it.
            losses.is_denied = True

    async def _read_partition(
        self, partition: TopicPartition, losses: Losses
    ) -> AsyncIterator[list[ConsumerRecord]]:
        consumer, end = self._consumer, self._ends[partition]
        if not end:
            return
        consumer.assign([partition])
        follows_expired, last_progress = await self._skip_expired(partition, 0, losses), time.monotonic()
        while (position := await consumer.position(partition)) < end or await self._has_rest(partition):
            try:
                fetched = await consumer.getmany(timeout_ms=200, max_records=_MESSAGES_AT_ONCE)
            except OffsetOutOfRangeError:
                if not await self._skip_expired(partition, position, losses):
                    raise BrokerError(f"{partition.topic} was made anew or cut short meanwhile") from None
                follows_expired = True
                continue
            if messages := fetched.get(partition):
                if follows_expired:
                    losses.whole_from = max(losses.whole_from or 0, messages[0].timestamp / 1000)
                follows_expired = False
                if messages[-1].offset >= end and await self._has_grown(partition):
                    messages = [message for message in messages if message.offset < end]
                yield messages
            if await consumer.position(partition) > position:
                last_progress = time.monotonic()
            elif position >= end:
                return
            elif time.monotonic() - last_progress > _READ_TIMEOUT_S:
                raise BrokerError(f"Kafka gave nothing from {partition.topic} for {_READ_TIMEOUT_S} s")

    async def _has_rest(self, partition: TopicPartition) -> bool:
        """The embedded broker reports an end inside its last batch, whose rest is read all the same."""
        is_beyond = await self._consumer.position(partition) > self._ends[partition]
        return is_beyond and not await self._has_grown(partition)

    async def _has_grown(self, partition: TopicPartition) -> bool:
        return bool((await self._consumer.end_offsets([partition]))[partition] > self._ends[partition])

    async def _skip_expired(self, partition: TopicPartition, offset: int, losses: Losses) -> bool:
        """Go on at this offset, or at the first after it that Kafka still has. True if any had expired."""
        first = min((await self._consumer.beginning_offsets([partition]))[partition], self._ends[partition])
        self._consumer.seek(partition, max(first, offset))
        losses.expired += max(first - offset, 0)
        return bool(first > offset)


@asynccontextmanager
async def snapshot_of(
    connection: Connection, topics: Topics, names: Iterable[str]
) -> AsyncIterator[Snapshot]:
    # A fetch at a partition's end holds up the next request for as long as it may wait.
    options = {"isolation_level": "read_committed", "auto_offset_reset": "none", "fetch_max_wait_ms": 10}
    async with connection.consumer(**options) as consumer:
        with closing(Progress()) as progress:
            snapshot = Snapshot(consumer, topics, progress)
            async with connection.consumer() as uncommitted:
                await snapshot.take(names, uncommitted)
            yield snapshot
