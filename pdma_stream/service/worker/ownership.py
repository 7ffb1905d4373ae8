"""Runs a region that this worker owns: restores its checkpoint, then starts its ingress and agent loop."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError

from pdma_stream.errors import BrokerError, StateError
from pdma_stream.service.ingress.partitions import InputPartitions
from pdma_stream.service.ingress.reader import Ingress
from pdma_stream.service.ingress.rejections import RejectionReporter
from pdma_stream.service.ingress.rounds import Rounds
from pdma_stream.service.log.agent_queue import AgentQueue
from pdma_stream.service.log.checkpoints import Checkpoints
from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.layout import Stage
from pdma_stream.service.log.outputs import Outputs
from pdma_stream.service.log.records import GiveUp
from pdma_stream.service.log.runner import PartitionRunner
from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.log.takeover import SupersededError, log_takeover, sent_since
from pdma_stream.service.setup import Setup
from pdma_stream.service.topic_watch import TopicWatch
from pdma_stream.service.worker.faust_app import run_region, run_router
from pdma_stream.service.worker.group import Group
from pdma_stream.service.worker.refusals import Refusals
from pdma_stream.service.worker.route_table import RouteTable
from pdma_stream.service.worker.server_table import ServerTable
from pdma_stream.service.worker.status import RegionStatus
from pdma_stream.wire.transfer import log_holds

log = logging.getLogger(__name__)

BROKER_TROUBLE = (KafkaError, BrokerError, ConnectionError)
_RETRY_S = 1
_POLL_EVERY_S = 0.5


class Ownership:
    def __init__(
        self,
        setup: Setup,
        number: int,
        table: ServerTable,
        routes: RouteTable,
        topics: TopicWatch,
        group: Group,
        reporter: RejectionReporter,
        refusals: Refusals,
    ) -> None:
        self._setup, self._table, self._topics, self._group = setup, table, topics, group
        self._routes, self._reporter, self._refusals = routes, reporter, refusals
        self.number, self.name = number, setup.regions[number]
        self.queues = {setup.own(stage.log, number): AgentQueue() for stage in setup.layout.stages}
        self.region: PartitionRunner[StateMachine] | None = None
        self.input: PartitionRunner[InputStateMachine] | None = None
        """The runner that ingress appends to: the router's, or the region's own if there is one region."""
        self.status = RegionStatus()
        self._ingress: Ingress | None = None
        self._must_take_over = False

    @property
    def rounds(self) -> Rounds | None:
        return self._ingress.rounds if self._ingress else None

    @property
    def partitions(self) -> InputPartitions | None:
        """The input partitions that this region reads, or None until its ingress has started."""
        return self._ingress.partitions if self._ingress else None

    @property
    def is_ready(self) -> bool:
        return bool(self.partitions and self.region and self.region.is_ready)

    async def run(self) -> None:
        """Run until cancelled. After trouble with the broker, start again from the checkpoint."""
        while True:
            max_message_bytes = self._setup.connection.max_message_bytes
            try:
                await self._run_from_checkpoint()
            except* SupersededError:
                log.warning("another release has taken %s over", self.name)
                self._must_take_over = True
            except* BROKER_TROUBLE as trouble:
                if not any(self._refusals.note(error, max_message_bytes) for error in trouble.exceptions):
                    log.warning("starting again from the checkpoint, after: %r", trouble.exceptions[0])
            finally:
                self.region = self.input = self._ingress = None
            await asyncio.sleep(_RETRY_S)

    async def finish(self) -> None:
        await asyncio.gather(*(runner.finish() for runner in {self.region, self.input} if runner))

    async def _run_from_checkpoint(self) -> None:
        layout = self._setup.layout
        await self._group.until_no_other_release()
        async with AsyncExitStack() as clients:
            producer = await clients.enter_async_context(self._setup.connection.producer())
            runners = {stage: await self._recover(stage, clients, producer) for stage in layout.stages}
            self._must_take_over = False
            self.region, self.input = runners[layout.region], runners[layout.input]
            clients.callback(self._routes.forget, self.region)
            self._ingress = Ingress(
                self._setup, self.input, self._topics, self._reporter, self._has_pending_work
            )
            outputs, report = Outputs(producer, self._setup, self.region.machine), self._ingress.report
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._ingress.run())
                tasks.create_task(
                    run_region(self.region, outputs, self._table, self._routes, self.status, report)
                )
                if self.input is not self.region:
                    tasks.create_task(run_router(self.input, report))
                for runner in runners.values():
                    tasks.create_task(self._limit_wait_for_other_regions(runner))
                    until_allowed = partial(self._until_may_configure, runner, self.input)
                    tasks.create_task(runner.keep_configured(until_allowed))
                    tasks.create_task(runner.keep_checkpoints())

    def _has_pending_work(self) -> bool:
        return self.status.has_pending_work

    async def _recover(
        self, stage: Stage[StateMachine], clients: AsyncExitStack, producer: AIOKafkaProducer
    ) -> PartitionRunner[Any]:
        setup, partition = self._setup, self._setup.own(stage.log, self.number)
        reader = await clients.enter_async_context(setup.connection.consumer())
        checkpoints = Checkpoints(
            producer, setup.own(stage.checkpoints, self.number), setup.connection.max_message_bytes
        )
        machine = await checkpoints.load(reader, partial(stage.machine, number=self.number))
        machine.check_regions(setup.configuration)
        await _check_log_reaches(reader, partition, machine.offset)
        log.info(
            "took %s, with its checkpoint at record %d of %s", self.name, machine.offset, partition.topic
        )
        taken_over_at = machine.offset
        if self._must_take_over or machine.release != setup.release:
            # Claim the log first, so that a worker of the other release stops before we read what it sent.
            taken_over_at = await log_takeover(setup, producer, partition)
            if stage is setup.layout.region and taken_over_at > machine.offset:
                machine.adopt(await sent_since(setup, reader, producer, partition, machine.offset))
        queue = self.queues[partition]
        return PartitionRunner(setup, partition, machine, queue, checkpoints, producer, reader, taken_over_at)

    async def _until_may_configure(
        self, runner: PartitionRunner[Any], input: PartitionRunner[InputStateMachine]
    ) -> None:
        """Wait until this worker may apply its configuration.

        A region waits for its router, which passes the configuration on at a tick that all agree on.
        """
        await self._group.until_no_others()
        if runner is not input:
            await input.until(lambda: input.is_ready)

    async def _limit_wait_for_other_regions(self, runner: PartitionRunner[StateMachine]) -> None:
        """Go on without the regions that hold a tick up, once none has finished for `regions.patience_s`.

        The wall clock decides this, so it is appended to the log, where a replay finds the same decision.
        """
        before, since = None, 0.0
        while True:
            async with runner.reading() as machine:
                waiting = machine.waiting_for()
            if waiting != before or not (waiting and waiting[1] and runner.is_ready):
                before, since = waiting, time.monotonic()
            elif time.monotonic() - since > self._setup.settings.regions.patience_s:
                log.warning(
                    "the other regions go on without %s, late at tick %d", sorted(waiting[1]), waiting[0]
                )
                await runner.append([GiveUp(waiting[0])])
                since = time.monotonic()
            await asyncio.sleep(_POLL_EVERY_S)


async def _check_log_reaches(reader: AIOKafkaConsumer, partition: TopicPartition, offset: int) -> None:
    first = (await reader.beginning_offsets([partition]))[partition]
    if first > offset:
        needs = f"the checkpoint needs it from record {offset}" if offset else "there is no checkpoint"
        raise StateError(f"{partition.topic} begins at record {first}, and {needs}")
    if offset > first and not await log_holds(reader, partition, offset - 1):
        raise StateError(f"{partition.topic} ends before record {offset}, where the checkpoint stands")
