"""Reads the public topics, and appends their events and the closing of ticks to the region log.

It has no consumer group: the region knows how far each partition was read, and a batch that is appended
twice does no harm. Each round's batches are on the broker before the tick that they complete is closed.

Each region has an ingress for a share of the input partitions, which appends to the input logs of all
regions. Its own comes last, so what that one holds, all hold.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.structs import OffsetAndTimestamp

from pdma_stream.errors import BrokerError
from pdma_stream.events import KINDS, Positions, Utilization
from pdma_stream.scheduler.regions.router import router_of
from pdma_stream.service.ingress.admission import Admission
from pdma_stream.service.ingress.clock import EventClock, source_name
from pdma_stream.service.ingress.decode import Decoded, Decoder
from pdma_stream.service.ingress.rejections import reports_of
from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.records import Batch, Close, Progress, Record
from pdma_stream.service.log.runner import PartitionRunner, append_records
from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import ensure_public_topics
from pdma_stream.wire.transfer import send_all

log = logging.getLogger(__name__)

_CHORES_EVERY_S = 5
_MOST_RECORDS_AHEAD = 100  # As many of the largest fit in the agent's queue.
_MOST_TICKS_AHEAD_OF_OTHERS = 8


class Ingress:
    def __init__(
        self, setup: Setup, runner: PartitionRunner[InputStateMachine], producer: AIOKafkaProducer
    ) -> None:
        self._setup, self._runner, self._producer = setup, runner, producer
        self._number, self._count = runner.log.partition, len(setup.regions)
        self._poll_ms = setup.layout.fetch_wait_ms // 2
        self._chores_every_s = max(_CHORES_EVERY_S, self._count)  # At most one a second, of all ingresses.
        self._admission = Admission(setup.settings.input.max_users)
        stations = frozenset(setup.configuration.stations.id.tolist())
        self._decoders = {
            setup.topics[name]: Decoder(kind, stations, self._admission, setup.settings)
            for name, kind in KINDS.items()
        }
        self._names: dict[TopicPartition, str] = {}
        self._progress: dict[str, Progress] = {}
        self._oldest: dict[TopicPartition, OffsetAndTimestamp | None] = {}
        self.is_reading = False

    async def run(self) -> None:
        connection = self._setup.connection
        # A second client, since a request for end offsets would wait behind the first one's long poll.
        options = {"isolation_level": "read_committed"}
        fetching = {
            "fetch_max_wait_ms": self._setup.layout.fetch_wait_ms,
            "fetch_min_bytes": self._setup.layout.fetch_min_bytes,
        }
        async with (
            connection.consumer(**options, **fetching) as consumer,
            connection.consumer(**options) as probe,
        ):
            while True:
                await self._runner.until(lambda: self._runner.is_ready and self._runner.is_configured)
                await self._runner.until_applied()
                clock = await self._resume(consumer, await self._partitions())
                await self._read(consumer, probe, clock)

    async def _partitions(self) -> dict[TopicPartition, str]:
        topics = self._setup.topics
        counts = await ensure_public_topics(self._setup.connection, topics)
        return {
            TopicPartition(topics[kind], number): source_name(kind, number)
            for place, kind in enumerate(KINDS)
            for number in range(counts[topics[kind]])
            if (place + number) % self._count == self._number
        }

    async def _have_partitions_changed(self) -> bool:
        try:
            return await self._partitions() != self._names
        except BrokerError:
            return False  # It may be that we were busy. A lost broker shows elsewhere too.

    async def _resume(self, consumer: AIOKafkaConsumer, names: dict[TopicPartition, str]) -> EventClock:
        async with self._runner.reading() as region:
            self._names, self._admission.known = names, region.known_users()
            self._progress = {name: region.sources.get(name, Progress()) for name in names.values()}
            closed = region.closed_by(self._number)
            has_crowd = len(self._admission.known) > 1
            clock = EventClock(self._progress, self._setup.settings, closed, region.watermark, has_crowd)
        consumer.assign(list(names))
        starts = await consumer.beginning_offsets(list(names)) if names else {}
        for partition, name in names.items():
            if starts[partition] > self._progress[name].offset > 0:
                log.warning("messages of %s expired before they were read", partition.topic)
            consumer.seek(partition, self._progress[name].offset)
        self.is_reading = True
        return clock

    async def _read(self, consumer: AIOKafkaConsumer, probe: AIOKafkaConsumer, clock: EventClock) -> None:
        """Returns when it has to begin again: another worker's configuration came, or a new partition."""
        chores_at, is_busy = time.monotonic() + self._chores_every_s, False
        while self._runner.is_configured:
            clock.watermark = max(clock.watermark, self._runner.machine.watermark)
            fetched = await self._fetch(consumer, clock, 0 if is_busy else self._poll_ms)
            if fetched.keys() - self._oldest.keys():
                self._oldest = await probe.offsets_for_times(dict.fromkeys(fetched, 0)) | self._oldest
            await self._forward(consumer, fetched, clock)
            if needed := set(clock.needing_ends()):
                ends = await probe.end_offsets([p for p, name in self._names.items() if name in needed])
                clock.found_ends({self._names[partition]: end for partition, end in ends.items()})
            tick = clock.close(time.time())
            is_busy = tick is not None
            if tick is not None:
                await self._append(dict.fromkeys(range(self._count), (Close(tick, self._number),)))
            ahead = clock.too_far_ahead()
            consumer.pause(*(p for p, name in self._names.items() if name in ahead))
            consumer.resume(*(p for p in consumer.paused() if self._names[p] not in ahead))
            await self._runner.until_applied(but_for=_MOST_RECORDS_AHEAD)
            if time.monotonic() > chores_at:
                chores_at = time.monotonic() + self._chores_every_s
                if await self._have_partitions_changed():
                    return
                for partition in await self._made_anew(probe):
                    self._rewind(partition, clock)
                    consumer.seek(partition, 0)
                if self._admission.is_full:  # The region may have forgotten some since.
                    await self._runner.until_applied()
                    async with self._runner.reading() as region:
                        self._admission.known = region.known_users()

    async def _fetch(
        self, consumer: AIOKafkaConsumer, clock: EventClock, wait_ms: int
    ) -> dict[TopicPartition, list[ConsumerRecord]]:
        """Nothing while other ingresses lag, since routers hold all that comes before a tick closes."""
        others = (number for number in range(self._count) if number != self._number)
        slowest = min(map(self._runner.machine.closed_by, others), default=math.inf)
        most_ahead_s = _MOST_TICKS_AHEAD_OF_OTHERS * self._setup.settings.time.interval_s
        if not self._names or clock.closed > slowest + most_ahead_s:
            await asyncio.sleep(self._poll_ms / 1000)
            return {}
        return dict(await consumer.getmany(timeout_ms=wait_ms))

    async def _made_anew(self, probe: AIOKafkaConsumer) -> list[TopicPartition]:
        """A new topic may already be as long as the old one was. Its oldest message gives it away."""
        found = await probe.offsets_for_times(dict.fromkeys(self._names, 0)) if self._names else {}
        # For an empty partition, the embedded broker gives a timestamp of -1.
        found = {partition: now for partition, now in found.items() if now and now.timestamp >= 0}
        before, self._oldest = self._oldest, self._oldest | found
        return [
            partition
            for partition, now in found.items()
            if (then := before.get(partition)) and now != then and now.offset <= then.offset
        ]

    def _rewind(self, partition: TopicPartition, clock: EventClock) -> None:
        log.warning("%s was made anew or cut short, and is read again from its start", partition.topic)
        name = self._names[partition]
        self._progress[name] = Progress(self._progress[name].epoch + 1)
        self._oldest.pop(partition, None)
        clock.rewind(name)

    async def _forward(
        self,
        consumer: AIOKafkaConsumer,
        fetched: dict[TopicPartition, list[ConsumerRecord]],
        clock: EventClock,
    ) -> None:
        read: list[tuple[TopicPartition, Decoded, int]] = []
        for partition, name in self._names.items():
            messages = fetched.get(partition, [])
            # Transaction markers and expired messages move the position without any message.
            position = await consumer.position(partition)
            if (messages[0].offset if messages else position) < self._progress[name].offset:
                self._rewind(partition, clock)
            if position > self._progress[name].offset:
                decoded = self._decoders[partition.topic].decode((m.offset, m.value) for m in messages)
                clock.hear(name, decoded.events, decoded.mark, position, time.time())
                read.append((partition, decoded, position))
        clock.update(time.time())

        # Rejections go first: once a batch is in the log, its messages are never read again.
        reports = [(None, report) for p, decoded, _ in read for report in reports_of(p, decoded.rejections)]
        await send_all(self._producer, self._setup.topics["rejected"], reports)
        batches: defaultdict[int, list[Record]] = defaultdict(list)
        for partition, decoded, position in read:
            name = self._names[partition]
            before = self._progress[name]
            self._progress[name] = end = Progress(before.epoch, position, clock.passed(name))
            numbers = router_of(decoded.events, self._count)
            is_of_users = isinstance(decoded.events, Positions | Utilization)
            for number in range(self._count) if is_of_users else {0, self._number}:
                rejections, rows = decoded.rejections if number == self._number else [], numbers == number
                batch = Batch(
                    name,
                    before.offset,
                    end,
                    clock.watermark,
                    self._setup.configuration.digest,
                    decoded.events[rows],
                    decoded.offsets[rows],
                    np.array([rejection.offset for rejection in rejections], np.int64),
                    np.array([rejection.reason for rejection in rejections], object),
                )
                batches[number].append(batch)
        await self._append(batches)

    async def _append(self, entries: Mapping[int, Sequence[Record]]) -> None:
        others = [(number, entry) for number in entries.keys() - {self._number} for entry in entries[number]]
        await append_records(self._producer, self._runner.log.topic, others)
        await self._runner.append(entries.get(self._number, ()))
