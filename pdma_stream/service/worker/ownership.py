"""Owning one region: recover it, then run its ingress and its logs until cancelled."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError

from pdma_stream.errors import BrokerError, StateError
from pdma_stream.model.results import TickFigures
from pdma_stream.service.ingress.partitions import InputPartitions
from pdma_stream.service.ingress.reader import Ingress
from pdma_stream.service.ingress.rejections import RejectionReporter
from pdma_stream.service.ingress.rounds import Rounds
from pdma_stream.service.log.agent_queue import AgentQueue
from pdma_stream.service.log.checkpoints import Checkpoints
from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.layout import Stage
from pdma_stream.service.log.records import GiveUp
from pdma_stream.service.log.runner import PartitionRunner
from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.log.takeover import SupersededError, log_takeover, sent_since
from pdma_stream.service.setup import Setup
from pdma_stream.service.topic_watch import TopicWatch
from pdma_stream.service.worker.group import Group
from pdma_stream.service.worker.recent import Recent
from pdma_stream.service.worker.refusals import Refusals
from pdma_stream.service.worker.server_entries import server_columns
from pdma_stream.service.worker.server_table import ServerTable
from pdma_stream.service.worker.summary import Summary
from pdma_stream.wire.transfer import log_holds

log = logging.getLogger(__name__)

BROKER_TROUBLE = (KafkaError, BrokerError, ConnectionError)
_RETRY_S = 1
_LOOK_EVERY_S = 0.5


class Ownership:
    def __init__(
        self,
        setup: Setup,
        number: int,
        table: ServerTable,
        topics: TopicWatch,
        group: Group,
        reporter: RejectionReporter,
        refusals: Refusals,
    ) -> None:
        self._setup, self._table, self._topics, self._group = setup, table, topics, group
        self._reporter, self._refusals = reporter, refusals
        self.number, self.name = number, setup.regions[number]
        self.queues = {setup.own(stage.log, number): AgentQueue() for stage in setup.layout.stages}
        self.region: PartitionRunner[StateMachine] | None = None
        self.input: PartitionRunner[InputStateMachine] | None = None
        self.last_tick: TickFigures | None = None
        """The one that the server table shows."""
        self.recent = Recent()
        self._ingress: Ingress | None = None
        self.summary, self._must_take_over = Summary(), False

    @property
    def rounds(self) -> Rounds | None:
        return self._ingress.rounds if self._ingress else None

    @property
    def partitions(self) -> InputPartitions | None:
        """Of the input, once they are being read."""
        return self._ingress.partitions if self._ingress else None

    @property
    def is_ready(self) -> bool:
        return bool(self.partitions and self.region and self.region.is_ready)

    async def run(self) -> None:
        """Trouble with the broker makes it start again from the checkpoint. Any other error ends it."""
        while True:
            max_message_bytes = self._setup.connection.max_message_bytes
            try:
                await self._own()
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

    async def _own(self) -> None:
        layout = self._setup.layout
        await self._group.until_no_other_release()
        async with AsyncExitStack() as clients:
            producer = await clients.enter_async_context(self._setup.connection.producer())
            runners = {stage: await self._recover(stage, clients, producer) for stage in layout.stages}
            self._must_take_over = False
            self.region, self.input = runners[layout.region], runners[layout.input]
            self.region.on_change = partial(self._on_change, self.region)
            self.region.on_tick = self.recent.note_moves
            self._ingress = Ingress(
                self._setup, self.input, self._topics, self._reporter, lambda: self.summary.has_pending_work
            )
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._ingress.run())
                tasks.create_task(self._limit_waiting(self.region))
                for runner in runners.values():
                    tasks.create_task(runner.run())
                    tasks.create_task(runner.keep_configured(partial(self._await_turn, runner, self.input)))
                    tasks.create_task(runner.keep_checkpoints())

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
            # First, so that a lost worker stops before we read what it has sent.
            taken_over_at = await log_takeover(setup, producer, partition)
            if stage is setup.layout.region and taken_over_at > machine.offset:
                machine.adopt(await sent_since(setup, reader, producer, partition, machine.offset))
        queue = self.queues[partition]
        return PartitionRunner(setup, partition, machine, queue, checkpoints, producer, reader, taken_over_at)

    async def _await_turn(
        self, runner: PartitionRunner[Any], input: PartitionRunner[InputStateMachine]
    ) -> None:
        """To bring in our configuration. A router passes it on to its region at the agreed tick."""
        await self._group.until_no_others()
        if runner is not input:
            await input.until(lambda: input.is_ready)

    async def _on_change(self, runner: PartitionRunner[StateMachine]) -> None:
        async with runner.reading() as machine:
            if machine.state:
                servers = server_columns(machine.state)
                self._table.update(self.number, servers, is_catching_up=not runner.is_ready)
                self.recent.update(servers, machine.last_tick)
                self.last_tick = machine.last_tick
                self.summary = Summary.of(machine.state, machine.state.is_live and machine.has_pending_work())

    async def _limit_waiting(self, runner: PartitionRunner[StateMachine]) -> None:
        """Decides, in the log, when a tick stops waiting for other regions."""
        waiting_tick, since = None, 0.0
        while True:
            async with runner.reading() as machine:
                tick, missing = machine.waiting_for() or (None, set())
            if tick != waiting_tick or not missing or not runner.is_ready:
                waiting_tick, since = tick, time.monotonic()
            elif tick is not None and time.monotonic() - since > self._setup.settings.regions.patience_s:
                log.warning("tick %d of %s goes ahead without %s", tick, self.name, sorted(missing))
                await runner.append([GiveUp(tick)])
                since = time.monotonic()
            await asyncio.sleep(_LOOK_EVERY_S)


async def _check_log_reaches(reader: AIOKafkaConsumer, partition: TopicPartition, offset: int) -> None:
    first = (await reader.beginning_offsets([partition]))[partition]
    if first > offset:
        needs = f"the checkpoint needs it from record {offset}" if offset else "there is no checkpoint"
        raise StateError(f"{partition.topic} begins at record {first}, and {needs}")
    if offset > first and not await log_holds(reader, partition, offset - 1):
        raise StateError(f"{partition.topic} ends before record {offset}, where the checkpoint stands")
