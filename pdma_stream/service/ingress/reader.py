"""Reads the public topics, and appends their events and the closing of ticks to the region log.

It has no consumer group: the region knows how far each partition was read, and a batch that is appended
twice does no harm. Each region has an ingress for a share of the input partitions, which appends to the
input logs of all regions.
"""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import TopicAuthorizationFailedError

from pdma_stream.events import KINDS
from pdma_stream.service.ingress.clock import kind_of, source_name
from pdma_stream.service.ingress.partitions import InputPartitions, input_clients
from pdma_stream.service.ingress.rejections import Faulty, RejectionReporter, ReportLimit
from pdma_stream.service.ingress.rounds import Rounds
from pdma_stream.service.log.admission import Refused
from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.records import Vote
from pdma_stream.service.log.runner import PartitionRunner
from pdma_stream.service.setup import Setup
from pdma_stream.service.topic_watch import TopicWatch
from pdma_stream.wire.refusals import denied_topic

_VOTE_EVERY_S = 2
_LOOK_EVERY_S = 1


class Ingress:
    def __init__(
        self,
        setup: Setup,
        runner: PartitionRunner[InputStateMachine],
        topics: TopicWatch,
        reporter: RejectionReporter,
        has_work: Callable[[], bool],
    ) -> None:
        self._setup, self._runner, self._topics = setup, runner, topics
        self._reporter, self._has_work = reporter, has_work
        self._number = runner.log.partition
        self._report_limit = ReportLimit()
        self.partitions: InputPartitions | None = None
        self.rounds: Rounds | None = None
        """This and `partitions` are None until the ingress begins to read."""

    async def run(self) -> None:
        async with input_clients(self._setup) as (consumer, probe):
            while True:
                await self._await_configuration()
                names = self._our_partitions()
                reading = asyncio.create_task(self._read(consumer, probe, names))
                try:
                    # From outside, since a request about a partition that has gone would go on for long.
                    while not reading.done() and self._our_partitions() == names:
                        await asyncio.wait([reading], timeout=_LOOK_EVERY_S)
                    if reading.done():
                        reading.result()
                except TopicAuthorizationFailedError as error:
                    if not self._topics.do_without(denied_topic(error)):
                        raise
                finally:
                    reading.cancel()

    async def report(self, refused: Refused) -> None:
        """Of events that the state machine has refused. Another region's ingress may have read them."""
        error = f"{refused.max_users:,} users are known already (input.max_users)"
        faulty = Faulty("too_many_users", refused.offsets, refused.indices, lambda _: error)
        topic, number = self._setup.topics[kind_of(refused.source)], int(refused.source.partition("/")[2])
        if self.rounds:
            self.rounds.note_rejection()
        await self._reporter.report([(TopicPartition(topic, number), self._report_limit.choose([faulty]))])

    async def _await_configuration(self) -> None:
        """Another region's router may wait for our vote even if ours does not."""
        runner = self._runner
        while True:
            await runner.until(lambda: runner.is_requested)
            async with runner.reading() as machine:
                closed = machine.state.closed if machine.state else -math.inf
            await runner.broadcast(Vote(self._number, self._setup.configuration.digest, closed))
            await runner.until_applied()
            with suppress(TimeoutError):
                async with asyncio.timeout(_VOTE_EVERY_S):
                    return await runner.until(lambda: runner.is_ready and runner.is_configured)

    async def _read(
        self, consumer: AIOKafkaConsumer, probe: AIOKafkaConsumer, names: dict[TopicPartition, str]
    ) -> None:
        """Until another worker's configuration comes."""
        async with self._runner.reading() as machine:
            partitions = InputPartitions(consumer, probe, names, machine.sources, self.partitions)
            rounds = Rounds(self._setup, self._runner, partitions, self._reporter, self._has_work)
        await partitions.start()
        await rounds.look_at_the_end()
        self.partitions, self.rounds = partitions, rounds
        checking = asyncio.create_task(partitions.keep_checking())
        try:
            while self._runner.is_configured:
                await rounds.run_one()
        finally:
            checking.cancel()

    def _our_partitions(self) -> dict[TopicPartition, str]:
        topics = self._setup.topics
        return {
            TopicPartition(topics[kind], number): source_name(kind, number)
            for place, kind in enumerate(KINDS)
            for number in range(self._topics.partitions.get(topics[kind], 0))
            if (place + number) % len(self._setup.regions) == self._number
        }
