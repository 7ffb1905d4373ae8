"""Plain ways to write many messages, and to read a partition to its end."""

import asyncio
import logging
import random
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterable
from typing import TypeAlias

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.structs import RecordMetadata

from pdma_stream.errors import BrokerError
from pdma_stream.wire.aiokafka_internals import key_hash
from pdma_stream.wire.futures import ignore_failure
from pdma_stream.wire.refusals import refusal_of_write

log = logging.getLogger(__name__)

Placed: TypeAlias = tuple[int | None, bytes | None, bytes | None, *tuple[tuple[str, bytes], ...]]
"""A message's partition, key and value, and then any headers."""

_READ_TIMEOUT_S = 30
_WARN_AFTER_S = 15
_MESSAGES_AT_ONCE = 100
_MOST_FETCHED_BYTES = 8_000_000
_LEAST_MESSAGE_BYTES = 50
_STUCK = (
    "%s has taken no message for %d s: it needs a leader, min.insync.replicas replicas in sync, "
    "and a login that is still valid"
)


class MissingPartitionError(BrokerError):
    """A topic lacks a partition, for instance because a broker has recreated it after a deletion."""


async def send_all(
    producer: AIOKafkaProducer,
    topic: str,
    messages: Iterable[tuple[bytes | None, bytes | None]],
    partition: int | None = None,
) -> None:
    """Send keys and values in order, and return once the broker has them all."""
    await send_placed(producer, topic, ((partition, key, value) for key, value in messages))


async def send_one(producer: AIOKafkaProducer, topic: str, key: bytes, value: bytes) -> None:
    """Send one message and wait for the broker. The messages of concurrent callers share batches."""
    try:
        await producer.send_and_wait(topic, value, key)
    except KafkaError as error:
        raise refusal_of_write(topic, error) or error from None


async def send_placed(producer: AIOKafkaProducer, topic: str, messages: Iterable[Placed]) -> list[range]:
    """Like `send_all`, but each message names its partition, or None to choose it by the key.

    Returns the offsets that each batch was given.
    """
    warning = asyncio.get_running_loop().call_later(_WARN_AFTER_S, log.warning, _STUCK, topic, _WARN_AFTER_S)
    try:
        return await _send_batches(producer, topic, messages)
    except KafkaError as error:
        raise refusal_of_write(topic, error) or error from None
    finally:
        warning.cancel()


async def _send_batches(producer: AIOKafkaProducer, topic: str, messages: Iterable[Placed]) -> list[range]:
    """Build the batches here, because the producer's `send` makes a future for each message and is slower."""
    filling: defaultdict[int, BatchBuilder] = defaultdict(producer.create_batch)
    partitions: list[int] = []
    receipts: list[asyncio.Future[RecordMetadata]] = []
    counts: list[int] = []

    async def send_batch(partition: int) -> None:
        batch = filling.pop(partition)
        batch.close()
        counts.append(batch.record_count())
        if partition not in await producer.partitions_for(topic):
            raise MissingPartitionError(f"{topic} has no partition {partition}")
        receipts.append(await producer.send_batch(batch, topic, partition=partition))
        receipts[-1].add_done_callback(ignore_failure)  # Only the first failure is raised.

    for partition, key, value, *headers in messages:
        if partition is None:
            partitions = partitions or sorted(await producer.partitions_for(topic))
            partition = partition_of(key, partitions)
        while filling[partition].append(timestamp=None, key=key, value=value, headers=headers) is None:
            await send_batch(partition)
    for partition in list(filling):
        await send_batch(partition)
    starts = [(await asyncio.shield(receipt)).offset for receipt in receipts]
    return [range(start, start + count) for start, count in zip(starts, counts, strict=True)]


def partition_of(key: bytes | None, partitions: list[int]) -> int:
    """Choose as Kafka's default partitioner does, so that other producers agree on a key's partition."""
    if len(partitions) <= 1:
        return 0
    return random.choice(partitions) if key is None else partitions[key_hash(key) % len(partitions)]


def size_of(message: ConsumerRecord) -> int:
    """Even an empty message takes time and memory."""
    return int(message.serialized_value_size + message.serialized_key_size + _LEAST_MESSAGE_BYTES)


async def fetch_into(
    by_partition: dict[TopicPartition, list[ConsumerRecord]], consumer: AIOKafkaConsumer, wait_ms: int
) -> None:
    """Takes a few messages at a time, since one fetch of compressed ones can unpack to a gigabyte.

    What was taken before an error stays in `by_partition`, as the consumer has moved past it.
    """
    count = size = 0
    while size < _MOST_FETCHED_BYTES:
        # The first message shows how large the others may be.
        wanted = min(_MESSAGES_AT_ONCE, 1 + _MOST_FETCHED_BYTES * count // max(size, 1))
        got = await consumer.getmany(timeout_ms=0 if by_partition else wait_ms, max_records=wanted)
        for partition, messages in got.items():
            by_partition.setdefault(partition, []).extend(messages)
            count, size = count + len(messages), size + sum(map(size_of, messages))
        if sum(map(len, got.values())) < wanted:
            return


async def read_to_end(
    consumer: AIOKafkaConsumer, partition: TopicPartition, start: int | None = None
) -> AsyncGenerator[list[ConsumerRecord], None]:
    """Read from `start`, or from the beginning, up to the end that the partition had when this was called."""
    if consumer.assignment() != {partition}:
        consumer.assign([partition])
    consumer.resume(partition)
    # The embedded broker reports an end inside its last batch. A batch is fetched whole all the same.
    end = (await consumer.end_offsets([partition]))[partition]
    if start is None:
        start = (await consumer.beginning_offsets([partition]))[partition]
    consumer.seek(partition, start)
    clock = asyncio.get_running_loop().time
    last_progress = clock()
    while await consumer.position(partition) < end:
        if records := (await consumer.getmany(timeout_ms=200)).get(partition):
            yield records
            last_progress = clock()
        elif clock() - last_progress > _READ_TIMEOUT_S:
            raise BrokerError(f"Kafka gave nothing from {partition.topic} for {_READ_TIMEOUT_S} s")


async def log_holds(consumer: AIOKafkaConsumer, partition: TopicPartition, offset: int) -> bool:
    end = (await consumer.end_offsets([partition]))[partition]
    if offset < end or not end:
        return bool(offset < end)
    # The embedded broker's last batch may reach beyond the end that it reports, so read that batch.
    return any([records[-1].offset >= offset async for records in read_to_end(consumer, partition, end - 1)])
