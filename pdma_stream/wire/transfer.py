"""Plain ways to write many messages, and to read a partition to its end."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterable

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError
from aiokafka.partitioner import DefaultPartitioner
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.structs import RecordMetadata

from pdma_stream.errors import BrokerError
from pdma_stream.wire.connection import ignore_failure
from pdma_stream.wire.refusals import refusal_of_write

log = logging.getLogger(__name__)

_READ_TIMEOUT_S = 30
_WARN_AFTER_S = 15
_STUCK = "%s has taken no message for %d s: it needs a leader, and min.insync.replicas replicas in sync"
_partition_of = DefaultPartitioner()


class MissingPartitionError(BrokerError):
    """As when a broker has made a deleted topic anew."""


async def send_all(
    producer: AIOKafkaProducer,
    topic: str,
    messages: Iterable[tuple[bytes | None, bytes | None]],
    partition: int | None = None,
) -> None:
    """Send keys and values in order, and return once the broker has them all."""
    await send_placed(producer, topic, ((partition, key, value) for key, value in messages))


async def send_one(producer: AIOKafkaProducer, topic: str, key: bytes, value: bytes) -> None:
    """For many tasks that each have one message, since theirs then share batches."""
    try:
        await producer.send_and_wait(topic, value, key)
    except KafkaError as error:
        raise refusal_of_write(topic, error) or error from None


async def send_placed(
    producer: AIOKafkaProducer, topic: str, messages: Iterable[tuple[int | None, bytes | None, bytes | None]]
) -> list[range]:
    """Likewise, with a partition for each, or None for its key's. Returns the offsets of each batch."""
    warning = asyncio.get_running_loop().call_later(_WARN_AFTER_S, log.warning, _STUCK, topic, _WARN_AFTER_S)
    try:
        return await _send_batches(producer, topic, messages)
    except KafkaError as error:
        raise refusal_of_write(topic, error) or error from None
    finally:
        warning.cancel()


async def _send_batches(
    producer: AIOKafkaProducer, topic: str, messages: Iterable[tuple[int | None, bytes | None, bytes | None]]
) -> list[range]:
    """The producer's own `send` makes a receipt for each message, at several times the cost."""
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

    for partition, key, value in messages:
        if partition is None:
            partitions = partitions or sorted(await producer.partitions_for(topic))
            partition = _partition_of(key, partitions, partitions) if len(partitions) > 1 else 0
        while filling[partition].append(timestamp=None, key=key, value=value) is None:
            await send_batch(partition)
    for partition in list(filling):
        await send_batch(partition)
    starts = [(await asyncio.shield(receipt)).offset for receipt in receipts]
    return [range(start, start + count) for start, count in zip(starts, counts, strict=True)]


async def read_to_end(
    consumer: AIOKafkaConsumer, partition: TopicPartition, start: int | None = None
) -> AsyncGenerator[list[ConsumerRecord], None]:
    """From `start`, or the beginning, to where the partition ended when we began."""
    if consumer.assignment() != {partition}:
        consumer.assign([partition])
    consumer.resume(partition)
    # The embedded broker gives the start of its last batch, plus one; a batch is fetched whole all the same.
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
    # The embedded broker's last batch may go further than it says.
    return any([records[-1].offset >= offset async for records in read_to_end(consumer, partition, end - 1)])
