"""Reads a Kafka topic in a consumer group, and commits an offset once its events have been written."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from itertools import chain

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError, KafkaError

from pdma_producers.bridge import metrics
from pdma_producers.bridge.config import KafkaSource
from pdma_producers.bridge.loading import Plan
from pdma_producers.bridge.outlet import Outlet
from pdma_producers.bridge.records import Record
from pdma_producers.bridge.sender import GaveUpError
from pdma_producers.bridge.sources.base import Context, Reader, SourceError
from pdma_stream.errors import BrokerError, InputError
from pdma_stream.wire.metadata import metadata_of
from pdma_stream.wire.transfer import fetch_into, read_to_end

log = logging.getLogger(__name__)

_FETCH_BYTES = 8 * 2**20
_CHECK_EVERY_S = 10
_PATIENCE_S = 30


class KafkaReader(Reader):
    def __init__(self, plan: Plan, outlet: Outlet, context: Context) -> None:
        super().__init__(plan, outlet, context)
        assert isinstance(plan.source, KafkaSource)
        self._source = source = plan.source
        if not (cluster := plan.cluster or context.connection):
            raise InputError(f"{plan.name}: a kafka source needs --broker, or a broker of its own")
        self._cluster, to = cluster, plan.rules.kind.name
        is_ours = context.connection is not None and cluster.servers == context.connection.servers
        if is_ours and source.topic == context.topics[to]:
            raise InputError(f"{plan.name}: topic: the bridge writes to {source.topic}, so it cannot read it")
        self._group = source.group or context.topics[f"bridge.{source.name or f'{source.topic}.{to}'}"]

    async def run(self) -> None:
        session_ms = int(self._cluster.settings.session_timeout_s * 1000)
        options = {
            "group_id": self._group,
            "isolation_level": "read_committed",
            "fetch_max_bytes": _FETCH_BYTES,
            "session_timeout_ms": session_ms,
            "heartbeat_interval_ms": session_ms // 3,
        }
        async with self._explaining_failures():
            partitions = await self._partitions()
            if self._source.start == "latest":
                await self._start_new_group_at_end(partitions)
            async with self._cluster.consumer(**options) as consumer:
                consumer.subscribe([self._source.topic])
                await self._forward(consumer)

    async def _start_new_group_at_end(self, partitions: list[TopicPartition]) -> None:
        """`auto_offset_reset` would also skip to the end whenever retention has overtaken the group."""
        async with self._cluster.consumer(group_id=self._group) as consumer, asyncio.timeout(_PATIENCE_S):
            consumer.assign(partitions)
            if all([await consumer.committed(partition) is None for partition in partitions]):
                await consumer.commit(await consumer.end_offsets(partitions))

    async def _forward(self, consumer: AIOKafkaConsumer) -> None:
        clock, lag = asyncio.get_running_loop().time, metrics.LAG.labels(self.outlet.name)
        metrics.EXPIRED.labels(self.outlet.name)  # So that it shows as 0.
        committed: dict[TopicPartition, int] = {}
        heard_at = clock()
        while True:
            batches: dict[TopicPartition, list[ConsumerRecord]] = {}
            async with asyncio.timeout(_PATIENCE_S):
                await fetch_into(batches, consumer, wait_ms=500)
                positions = await _positions(consumer)
                starts = positions | {partition: batch[0].offset for partition, batch in batches.items()}
                await self._note_expired(consumer, starts, committed)
            # The consumer's own position may jump over expired messages while we send.
            ends = positions | {partition: batch[-1].offset + 1 for partition, batch in batches.items()}
            owned = consumer.assignment() & starts.keys()
            lag.set(sum(max((consumer.highwater(each) or 0) - starts[each], 0) for each in owned))
            if starts:
                self.outlet.is_source_up = True
            async with self.outlet.in_progress:
                await self.outlet.forward(_records(chain.from_iterable(batches.values())))
                async with asyncio.timeout(_PATIENCE_S):
                    committed = await _commit(consumer, ends, committed)
            if batches:
                heard_at = clock()
            elif clock() - heard_at > _CHECK_EVERY_S:  # To a consumer, a lost cluster looks like a quiet one.
                await self._partitions()
                self.outlet.is_source_up, heard_at = True, clock()

    async def _note_expired(
        self,
        consumer: AIOKafkaConsumer,
        starts: Mapping[TopicPartition, int],
        known: Mapping[TopicPartition, int],
    ) -> None:
        """The consumer skips in silence what retention took. Compaction and transactions leave gaps too."""
        for partition, start in starts.items():
            due = known[partition] if partition in known else await consumer.committed(partition)
            if due is not None and start > due:
                first = (await consumer.beginning_offsets([partition]))[partition]
                if (count := min(first, start) - due) > 0:
                    metrics.EXPIRED.labels(self.outlet.name).inc(count)
                    message = "%s: %d messages of %s, partition %d, expired before they were read"
                    log.warning(message, self.outlet.name, count, *partition)

    async def preview(self, limit: int) -> None:
        """The topic's last messages, read outside of any group."""
        async with self._explaining_failures():
            partitions, self.outlet.is_source_up = await self._partitions(), True
            async with self._cluster.consumer(isolation_level="read_committed") as consumer:
                last: list[ConsumerRecord] = []
                for partition in partitions:
                    consumer.assign([partition])
                    first = (await consumer.beginning_offsets([partition]))[partition]
                    end = (await consumer.end_offsets([partition]))[partition]
                    # A transaction's marker takes up an offset too.
                    async for records in read_to_end(consumer, partition, max(first, end - 2 * limit)):
                        last = sorted(last + records, key=lambda record: record.timestamp)[-limit:]
        await self.outlet.forward(_records(last))

    async def _partitions(self) -> list[TopicPartition]:
        """A consumer would wait for a missing topic in silence, or have it created."""
        topic = self._source.topic
        async with self._cluster.admin() as admin:
            metadata = await metadata_of(admin, [topic])
        if topic not in metadata.topics:
            cause = "denies us the topic" if metadata.denied else "has no topic"
            raise SourceError(f"Kafka at {self._cluster.address} {cause} {topic}")
        return [TopicPartition(topic, number) for number in range(len(metadata.topics[topic]))]

    @asynccontextmanager
    async def _explaining_failures(self) -> AsyncIterator[None]:
        try:
            yield
        except GaveUpError:
            raise
        except (KafkaError, BrokerError, OSError) as error:
            cause = str(error) or "no answer"
            raise SourceError(
                f"cannot read {self._source.topic} at {self._cluster.address}: {cause}"
            ) from None


async def _positions(consumer: AIOKafkaConsumer) -> dict[TopicPartition, int]:
    """Empty if a rebalance comes between."""
    try:
        return {each: await consumer.position(each) for each in consumer.assignment()}
    except IllegalStateError:
        return {}


async def _commit(
    consumer: AIOKafkaConsumer, ends: dict[TopicPartition, int], committed: dict[TopicPartition, int]
) -> dict[TopicPartition, int]:
    """Returns the offsets that now stand."""
    try:
        if ends and ends != committed:
            await consumer.commit(ends)
    except (CommitFailedError, IllegalStateError):  # After a rebalance, the new owner repeats the batch.
        return {}
    return ends


def _records(records: Iterable[ConsumerRecord]) -> list[Record]:
    return [Record(r.value, r.topic, r.key, r.headers, (r.partition, r.offset)) for r in records]
