"""Reads an ingress's partitions, and notices when Kafka loses, replaces or withholds messages."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError
from aiokafka.structs import OffsetAndTimestamp

from pdma_stream.errors import BrokerError
from pdma_stream.service.log.records import Progress
from pdma_stream.service.setup import Setup
from pdma_stream.wire.transfer import fetch_into, log_holds, read_to_end

log = logging.getLogger(__name__)

LONG_TRANSACTION_S = 5
_CHECK_EVERY_S = 5


class Fetched(NamedTuple):
    partition: TopicPartition
    name: str
    messages: list[ConsumerRecord]
    epoch: int
    start: int
    end: int
    expired: int
    """Messages from `start` on that were deleted before we came to them."""
    is_made_anew: bool


class InputPartitions:
    def __init__(
        self,
        consumer: AIOKafkaConsumer,
        probe: AIOKafkaConsumer,
        names: Mapping[TopicPartition, str],
        progress: Mapping[str, Progress],
        earlier: "InputPartitions | None" = None,
    ) -> None:
        self._consumer, self._probe, self.names = consumer, probe, names
        self.offsets = {name: progress.get(name, Progress()).offset for name in names.values()}
        self._epochs = {name: progress.get(name, Progress()).epoch for name in names.values()}
        self._ends: dict[str, int] = {}
        self._expired: dict[TopicPartition, int] = {}
        self._made_anew: set[TopicPartition] = set()
        self._oldest: dict[TopicPartition, OffsetAndTimestamp | None] = earlier._oldest if earlier else {}
        self._blocked: dict[str, tuple[int, float]] = {}
        """The offset at which a transaction is open, and since when we have waited there."""

    async def start(self) -> None:
        self._consumer.assign(list(self.names))
        starts = await self._probe.beginning_offsets(list(self.names)) if self.names else {}
        for partition, name in self.names.items():
            if starts[partition] > self.offsets[name] > 0:
                self._note_expiry(partition, starts[partition])
            self._consumer.seek(partition, max(starts[partition], self.offsets[name]))

    async def fetch(self, wait_ms: int) -> list[Fetched]:
        made_anew, self._made_anew = self._made_anew, set()
        for partition in made_anew:
            self._rewind(partition)
        by_partition = await self._messages(wait_ms)
        if unknown := by_partition.keys() - self._oldest.keys():
            self._oldest |= await self._probe.offsets_for_times(dict.fromkeys(unknown, 0))
        fetched = []
        for partition, name in self.names.items():
            # Transaction markers and expired messages move the position without any message.
            start, end = self.offsets[name], await self._consumer.position(partition)
            if end > start or partition in made_anew:
                messages, expired = by_partition.get(partition, []), self._expired.pop(partition, 0)
                fetched.append(
                    Fetched(
                        partition,
                        name,
                        messages,
                        self._epochs[name],
                        start,
                        end,
                        expired,
                        partition in made_anew,
                    )
                )
                self.offsets[name] = end
            self._note_open_transaction(partition, name)
        return fetched

    async def _messages(self, wait_ms: int) -> dict[TopicPartition, list[ConsumerRecord]]:
        by_partition: dict[TopicPartition, list[ConsumerRecord]] = {}
        try:
            await fetch_into(by_partition, self._consumer, wait_ms)
        except OffsetOutOfRangeError as error:
            for partition, offset in error.args[0].items():
                await self._find_place(partition, offset)
        return by_partition

    async def ends(self, names: Iterable[str]) -> dict[str, int]:
        """With what open transactions hold, so that one is a backlog and never taken for silence."""
        wanted = set(names)
        partitions = [partition for partition, name in self.names.items() if name in wanted]
        found = await self._probe.end_offsets(partitions) if partitions else {}
        ends = {self.names[partition]: end for partition, end in found.items()}
        self._ends |= ends
        return ends

    def pause_only(self, names: set[str]) -> None:
        self._consumer.pause(*(p for p, name in self.names.items() if name in names))
        self._consumer.resume(*(p for p in self._consumer.paused() if self.names[p] not in names))

    async def last_messages(
        self, partition: TopicPartition, most: int, most_bytes: int
    ) -> list[ConsumerRecord]:
        """The last messages of a partition, among those that we have yet to read."""
        name = self.names[partition]
        start = max(await self._consumer.position(partition), (await self.ends([name]))[name] - most)
        messages = [message async for some in read_to_end(self._probe, partition, start) for message in some]
        self._probe.pause(partition)
        while len(messages) > 1 and sum(len(message.value or b"") for message in messages) > most_bytes:
            messages = messages[len(messages) // 2 :]
        return messages

    def lag(self) -> dict[str, int]:
        """Messages yet to be read."""
        return {
            name: max(
                0, max(self._consumer.highwater(partition) or 0, self._ends.get(name, 0)) - self.offsets[name]
            )
            for partition, name in self.names.items()
        }

    def blocked_s(self) -> dict[str, float]:
        """For how long an open transaction has kept us from reading on."""
        return {name: time.monotonic() - since for name, (_, since) in self._blocked.items()}

    async def keep_checking(self) -> None:
        """Beside the reading, which neither waits for this nor fails with it."""
        while self.names:
            await asyncio.sleep(_CHECK_EVERY_S)
            for partition, name in self.names.items():
                if (seconds := self.blocked_s().get(name, 0)) > LONG_TRANSACTION_S:
                    log.warning(
                        "ticks wait: a transaction has been open on %s-%d for %d s", *partition, seconds
                    )
            try:
                await self.ends(self.names.values())
                await self._look_for_new_topics()
            except (KafkaError, BrokerError) as error:
                log.debug("the input could not be checked: %r", error)

    def _note_open_transaction(self, partition: TopicPartition, name: str) -> None:
        stable, end = self._consumer.last_stable_offset(partition), self._consumer.highwater(partition)
        if stable is None or not 0 <= stable <= self.offsets[name] < end:
            self._blocked.pop(name, None)
        elif name not in self._blocked or self._blocked[name][0] != stable:
            self._blocked[name] = (stable, time.monotonic())

    async def _find_place(self, partition: TopicPartition, offset: int) -> None:
        """The broker says that the partition has no such offset."""
        first = (await self._probe.beginning_offsets([partition]))[partition]
        if first > offset:
            self._note_expiry(partition, first)
            self._consumer.seek(partition, first)
        elif offset and not await log_holds(self._probe, partition, offset - 1):
            self._made_anew.add(partition)

    def _note_expiry(self, partition: TopicPartition, first: int) -> None:
        self._expired[partition] = count = first - self.offsets[self.names[partition]]
        log.warning("%d messages of %s expired before they were read", count, partition.topic)

    def _rewind(self, partition: TopicPartition) -> None:
        log.warning("%s was made anew or cut short, and is read again from its start", partition.topic)
        name = self.names[partition]
        self._epochs[name] += 1
        self.offsets[name] = self._ends[name] = 0
        self._oldest.pop(partition, None)
        self._consumer.seek(partition, 0)

    async def _look_for_new_topics(self) -> None:
        """A new topic may already be as long as the old one was. Its oldest message gives it away."""
        for partition, now in (await self._probe.offsets_for_times(dict.fromkeys(self.names, 0))).items():
            if not now or now.timestamp < 0:  # The embedded broker gives -1 for an empty partition.
                continue
            then = self._oldest.get(partition)
            is_suspect = then and now != then and now.offset <= then.offset
            if then and is_suspect and await self._is_replaced(partition, then):
                if self._oldest.get(partition) is then:  # Or the reading has noticed it meanwhile.
                    self._made_anew.add(partition)
            else:
                self._oldest[partition] = now

    async def _is_replaced(self, partition: TopicPartition, known: OffsetAndTimestamp) -> bool:
        """A new leader may hold older messages than the last did, but no other at the same offset."""
        try:
            async with aclosing(read_to_end(self._probe, partition, known.offset)) as reading:
                async for first, *_ in reading:
                    return bool(first.offset == known.offset and first.timestamp != known.timestamp)
        finally:
            self._probe.pause(partition)
        return False


@asynccontextmanager
async def input_clients(setup: Setup) -> AsyncIterator[tuple[AIOKafkaConsumer, AIOKafkaConsumer]]:
    """Two, since a request for end offsets would wait behind the first one's long poll."""
    async with (
        setup.connection.consumer(
            isolation_level="read_committed",
            auto_offset_reset="none",
            fetch_max_wait_ms=setup.layout.fetch_wait_ms,
            fetch_min_bytes=setup.layout.fetch_min_bytes,
        ) as consumer,
        setup.connection.consumer() as probe,
    ):
        yield consumer, probe
