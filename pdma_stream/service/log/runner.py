"""Applies one partition of a log to a state machine, sends what comes of it, and takes checkpoints.

The order that makes a crash harmless:

1. A tick's commands are sent, and the broker has them all.
2. Its message goes to the topic of ticks, and then its messages to other regions.
3. Only then may a checkpoint say that the tick has run.

Whoever starts from an earlier checkpoint reads the same log, and so sends the same bytes again.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Generic

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from pdma_stream.errors import StateError
from pdma_stream.model.results import TickResult
from pdma_stream.service.log import records
from pdma_stream.service.log.agent_queue import AgentQueue
from pdma_stream.service.log.checkpoints import Checkpoints
from pdma_stream.service.log.layout import Machine
from pdma_stream.service.log.records import Record
from pdma_stream.service.log.state_machine import Outgoing
from pdma_stream.service.log.takeover import SupersededError
from pdma_stream.service.log.timings import Timings
from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import LOG
from pdma_stream.wire.messages import encode_tick
from pdma_stream.wire.transfer import MissingPartitionError, read_to_end, send_all, send_placed

log = logging.getLogger(__name__)

VIA_AGENT, VIA_CATCH_UP = "agent", "catch_up"

_LOOK_EVERY_S = 0.25
_CATCH_UP_EVERY_S = 0.1
_RECORDS_AT_ONCE = 64  # A checkpoint can come between.
_CHECKPOINT_GAP_S = 1.0
_CHECKPOINT_GAP_WITHOUT_TICKS_S = 30.0
_REST_PER_SECOND_OF_CHECKPOINT = 5


class PartitionRunner(Generic[Machine]):
    def __init__(
        self,
        setup: Setup,
        log: TopicPartition,
        machine: Machine,
        queue: AgentQueue,
        checkpoints: Checkpoints,
        producer: AIOKafkaProducer,
        reader: AIOKafkaConsumer,
        taken_over_at: int,
    ) -> None:
        """From the offset `taken_over_at` on, the log must be our release's."""
        self._taken_over_at = taken_over_at
        self.log, self.machine, self.timings = log, machine, Timings()
        self.records_via = Counter({VIA_AGENT: 0, VIA_CATCH_UP: 0})
        self.on_change: Callable[[], Awaitable[None]] | None = None
        """Called after each tick's commands, and when the runner becomes ready."""
        self.on_tick: Callable[[TickResult], None] | None = None
        self.is_ready = False
        """Whether it has caught up since the takeover, and our configuration is in force."""
        self._setup, self._queue, self._checkpoints = setup, queue, checkpoints
        self._producer, self._reader = producer, reader
        self._applying, self._computing = asyncio.Lock(), asyncio.Lock()
        self._progress = asyncio.Condition()
        self._is_whole = True
        """False while a record is half applied, and for good if that was broken off."""
        self._appended_end = self._saved_offset = machine.offset
        self._has_caught_up = self._has_unsaved_tick = self._warned_of_links = self._is_finishing = False

    @asynccontextmanager
    async def reading(self) -> AsyncIterator[Machine]:
        """The machine, at a moment when nothing is being computed in it."""
        async with self._computing:
            yield self.machine

    @property
    def is_requested(self) -> bool:
        """Whether our configuration is in force, or waits only for the other regions."""
        return self._has_caught_up and self.machine.requested == self._setup.configuration.digest

    @property
    def is_configured(self) -> bool:
        return self.machine.configuration == self._setup.configuration.digest and not self.machine.changes

    @property
    def records_behind(self) -> int:
        return max(0, max(self._appended_end, self._queue.end) - self.machine.offset)

    async def run(self) -> None:
        """Faust may repeat a record or skip one, so the machine's own offset says which comes next."""
        await self._catch_up()
        self._has_caught_up = True
        await self._notify()
        while not self._is_finishing:
            if messages := self._queue.take(self.machine.offset, _RECORDS_AT_ONCE):
                await self._apply(messages, VIA_AGENT)
            elif self._queue.needs_catch_up(self.machine.offset):
                before = self.machine.offset
                await self._catch_up()
                if self.machine.offset == before:
                    await asyncio.sleep(_CATCH_UP_EVERY_S)
            else:
                await self._queue.changed()

    async def _catch_up(self) -> None:
        """Read with a plain consumer to the end of the log."""
        self._queue.begin_catch_up()
        async for fetched in read_to_end(self._reader, self.log, self.machine.offset):
            for start in range(0, len(fetched), _RECORDS_AT_ONCE):
                some = fetched[start : start + _RECORDS_AT_ONCE]
                await self._apply([(each.offset, each.value or b"") for each in some], VIA_CATCH_UP)
        self._reader.pause(self.log)  # Or it would fetch what the agent brings too.

    async def until(self, condition: Callable[[], bool]) -> None:
        async with self._progress:
            await self._progress.wait_for(condition)

    async def until_applied(self, but_for: int = 0) -> None:
        """Until the machine has all that is known to be in the log now, but for so many records."""
        end = self.machine.offset + self.records_behind - but_for
        await self.until(lambda: self.machine.offset >= end)

    async def _notify(self) -> None:
        async with self._progress:
            self._progress.notify_all()

    async def keep_configured(self, await_turn: Callable[[], Awaitable[None]]) -> None:
        """What the log holds is applied as it was meant. Our own configuration counts from then on."""
        await self.until(lambda: self._has_caught_up)
        while True:
            while not self.is_requested:
                await await_turn()
                async with self.reading() as machine:
                    machine.check_regions(self._setup.configuration)
                    request = machine.request(self._setup.configuration)
                await self.append([request])
                await self.until_applied()
            await self.until(lambda: self.is_configured or not self.is_requested)
            if self.is_configured:
                self.is_ready = True
                if self.on_change:
                    await self.on_change()
                await self._notify()
                await self.until(lambda: not self.is_configured)
                self.is_ready = False

    async def append(self, entries: Iterable[Record]) -> None:
        end, placed = self._appended_end, [(self.log.partition, entry) for entry in entries]
        for stored in await self._append_to(self.log.topic, placed):
            if stored.start < end:
                raise StateError(f"{self.log.topic} has lost records: it ended at {end}")
            self._appended_end = max(self._appended_end, stored.stop)

    async def broadcast(self, entry: Record) -> None:
        await self.append_by_partition(dict.fromkeys(range(len(self._setup.regions)), (entry,)))

    async def append_by_partition(self, entries: Mapping[int, Sequence[Record]]) -> None:
        """Our own comes last, so what that one holds, all hold."""
        others = [(n, entry) for n in entries.keys() - {self.log.partition} for entry in entries[n]]
        await self._append_to(self.log.topic, others)
        await self.append(entries.get(self.log.partition, ()))

    async def _append_to(self, topic: str, entries: Iterable[tuple[int, Record]]) -> list[range]:
        limit = self._setup.connection.max_message_bytes
        messages = ((n, None, message) for n, entry in entries for message in records.encode(entry, limit))
        return await send_placed(self._producer, topic, messages)

    async def keep_checkpoints(self) -> None:
        """During a long catch-up too, but without spending most of the time on them."""
        rested_at = 0.0
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            began = time.monotonic()
            if began > rested_at + (0 if self._has_unsaved_tick else _CHECKPOINT_GAP_WITHOUT_TICKS_S):
                try:
                    await self.checkpoint()
                except (
                    MissingPartitionError
                ) as error:  # Starting again would lose the only copy of the state.
                    log.warning("no checkpoint was taken: %s", error)
                    self._has_unsaved_tick = True
                took = time.monotonic() - began
                rested_at = began + max(_CHECKPOINT_GAP_S, took * _REST_PER_SECOND_OF_CHECKPOINT)

    async def checkpoint(self) -> None:
        async with self._applying:
            offset, self._has_unsaved_tick = self.machine.offset, False
            if offset == self._saved_offset or not self._is_whole:
                return
            async with self._setup.compute_lock.hold():
                packed = await asyncio.to_thread(self.machine.save)
        await self._checkpoints.save(offset, packed)
        self._saved_offset, self.timings.checkpointed_at = offset, time.time()

    async def finish(self) -> None:
        """Apply nothing more, and take a checkpoint. The next owner then has no tick to repeat."""
        self._is_finishing = True
        await self.checkpoint()

    async def _apply(self, messages: list[tuple[int, bytes]], via: str) -> None:
        """The machine works in a thread, so that HTTP and the other regions go on meanwhile."""
        async with self._applying:
            if self._is_finishing or not self._is_whole or messages[-1][0] < self.machine.offset:
                return
            self._is_whole, results, first = False, self._results(messages), self.machine.offset
            while True:
                async with self._setup.compute_lock.hold(), self._computing:
                    began = time.monotonic()
                    result = await asyncio.to_thread(next, results, None)
                if result is None:
                    break
                if isinstance(result, Outgoing):
                    await self._append_to(self._setup.topics[LOG], result.messages)
                else:
                    self.timings.add_tick(time.monotonic() - began)
                    await self._send(result)
                self._has_unsaved_tick = True
            self._is_whole = True
            self.records_via[via] += self.machine.offset - first
            changes, self.machine.changes_to_log = self.machine.changes_to_log, []
            for change in changes if self.log.topic == self._setup.topics[LOG] else ():
                log.info("the configuration changed in %s", change)
        await self._notify()

    def _results(self, messages: list[tuple[int, bytes]]) -> Iterator[TickResult | Outgoing]:
        for offset, message in messages:
            if offset > self.machine.offset:
                raise StateError(
                    f"{self.log.topic} begins at record {offset}, and the checkpoint needs it "
                    f"from record {self.machine.offset}"
                )
            if offset == self.machine.offset:
                yield from self.machine.apply(offset, message)
                if offset >= self._taken_over_at and self.machine.release != self._setup.release:
                    raise SupersededError
            if self._is_finishing:
                return

    async def _send(self, tick: TickResult) -> None:
        topics = self._setup.topics
        commands = ((command.key.encode(), command.to_json()) for command in tick.commands)
        if tick.was_sent:
            log.info("adopted the commands that an earlier release sent for tick %d", tick.figures.time)
        else:
            await send_all(self._producer, topics["advice" if tick.is_advice else "commands"], commands)
        if self.on_tick:
            self.on_tick(tick)
        if self.on_change:  # Whoever has seen the tick's message finds the tick in the server table.
            await self.on_change()
        if not self.machine.has_sent(tick.figures.time):
            await send_all(
                self._producer, topics["ticks"], [(tick.figures.region.encode(), encode_tick(tick))]
            )
        log.debug("tick %d gave %d commands", tick.figures.time, len(tick.commands))
        if not self._warned_of_links and self.machine.state and self.machine.state.network.links_generated:
            self._warned_of_links = True
            log.warning("no link has been given, so backhaul delays are generated and not real")
