"""Keeps a state machine in step with one partition of a log, and takes its checkpoints.

The agent's loop in `worker/faust_app.py` drives the runner through `next_records` and `applying`. Ingress
appends to the log through it.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Generic, NamedTuple

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from pdma_stream.errors import StateError
from pdma_stream.model.results import TickResult
from pdma_stream.service.allocator import return_free_memory
from pdma_stream.service.log.admission import Refused
from pdma_stream.service.log.agent_queue import AgentQueue
from pdma_stream.service.log.checkpoints import Checkpoints
from pdma_stream.service.log.layout import Machine
from pdma_stream.service.log.machine_copy import MachineCopy
from pdma_stream.service.log.records import Record, encode
from pdma_stream.service.log.state_machine import Outgoing, Result
from pdma_stream.service.log.takeover import SupersededError
from pdma_stream.service.log.timings import Timings
from pdma_stream.service.setup import Setup
from pdma_stream.wire.transfer import MissingPartitionError, read_to_end, send_placed

log = logging.getLogger(__name__)

VIA_AGENT, VIA_CATCH_UP = "agent", "catch_up"

_CATCH_UP_EVERY_S = 0.1
_RECORDS_AT_ONCE = 64  # A checkpoint can be taken only between two such groups.
_CHECK_FOR_CHECKPOINT_EVERY_S = 0.25
_CHECKPOINT_GAP_S = 1.0
_CHECKPOINT_GAP_WITHOUT_TICKS_S = 30.0
_GAP_PER_SECOND_OF_CHECKPOINT = 5


class Records(NamedTuple):
    """Consecutive messages of the log, each with its offset, and the way that they reached us."""

    messages: list[tuple[int, bytes]]
    via: str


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
        """If another release claims the log at or after the offset `taken_over_at`, this runner stops."""
        self.log, self.machine, self.timings = log, machine, Timings()
        self.records_via = Counter({VIA_AGENT: 0, VIA_CATCH_UP: 0})
        self.is_ready = False
        """Whether it has caught up since the takeover, and this worker's configuration is in force."""
        self._setup, self._queue, self._checkpoints = setup, queue, checkpoints
        self._producer, self._reader, self._taken_over_at = producer, reader, taken_over_at
        self._applying = asyncio.Lock()
        """Held from the first record of a group until all its results are sent. It keeps checkpoints out."""
        self._computing = asyncio.Lock()
        """Held while a thread changes the machine. It keeps readers out."""
        self._copy, self._is_copy_stale = MachineCopy.of(machine), False
        self._progress = asyncio.Event()
        self._is_half_applied = False
        """It stays true if applying was interrupted, and the machine must then never be saved."""
        self._appended_end = self._saved_offset = machine.offset
        self.has_caught_up = self._has_unsaved_tick = self._is_finishing = False

    # Reading and applying

    async def next_records(self) -> AsyncIterator[Records]:
        """The log from the machine's offset on, without gaps or repeats. Apply each group before the next.

        Records normally come from Faust. A plain consumer reads those that Faust has not delivered: all that
        lie between the checkpoint and the takeover, and any that Faust drops during a rebalance.
        """
        async for records in self._catch_up():
            yield records
        self.has_caught_up = not self._is_finishing  # A runner that is finishing has skipped records.
        yield Records([], VIA_CATCH_UP)  # The runner may be ready now, even if no further record comes.
        while not self._is_finishing:
            offset = self.machine.offset
            if messages := self._queue.take(offset, _RECORDS_AT_ONCE):
                yield Records(messages, VIA_AGENT)
            elif self._queue.needs_catch_up(offset):
                async for records in self._catch_up():
                    yield records
                if self.machine.offset == offset:
                    await asyncio.sleep(_CATCH_UP_EVERY_S)
            else:
                await self._queue.changed()

    async def _catch_up(self) -> AsyncIterator[Records]:
        self._queue.begin_catch_up()
        async for fetched in read_to_end(self._reader, self.log, self.machine.offset):
            for start in range(0, len(fetched), _RECORDS_AT_ONCE):
                group = fetched[start : start + _RECORDS_AT_ONCE]
                yield Records([(each.offset, each.value or b"") for each in group], VIA_CATCH_UP)
        self._reader.pause(self.log)  # Otherwise it would go on fetching the records that Faust delivers.

    @asynccontextmanager
    async def applying(self, records: Records) -> AsyncIterator[AsyncIterator[Result]]:
        """Gives the results of applying the records. Send each result before you take the next.

        The machine stands still between two results, so the caller may read it. No checkpoint is taken until
        the block has ended, and none ever again if the block raises or leaves results untaken.
        """
        async with self._applying:
            first = self.machine.offset
            yield self._results_from_thread(records.messages)
            self.records_via[records.via] += self.machine.offset - first
            self._log_configuration_changes()
        self.is_ready = self.has_caught_up and self.is_configured
        self._progress.set()  # This wakes all who wait now, though the event is cleared at once.
        self._progress.clear()

    async def _results_from_thread(self, messages: list[tuple[int, bytes]]) -> AsyncIterator[Result]:
        """The machine works in a thread, so that HTTP and the other regions go on meanwhile."""
        if not messages or self._is_finishing or self._is_half_applied:
            return
        self._is_half_applied, results = True, self._results(messages)
        while True:
            async with self._setup.compute_lock.hold(), self._computing:
                began, self._is_copy_stale = time.monotonic(), False  # No copy can be taken now.
                result = await asyncio.to_thread(next, results, None)
                self._is_copy_stale = True
            if result is None:
                break
            if isinstance(result, TickResult):
                self.timings.add_tick(time.monotonic() - began)
            yield result
            self._has_unsaved_tick |= not isinstance(result, Refused)
            if isinstance(result, TickResult) or not self.machine.runs_ticks:
                self.last_finished()  # This takes the copy that is read while the next tick runs.
        self._is_half_applied = False

    def _results(self, messages: list[tuple[int, bytes]]) -> Iterator[Result]:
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

    def _log_configuration_changes(self) -> None:
        changes, self.machine.changes_to_log = self.machine.changes_to_log, []
        # A router has the same changes as its region, and always holds all stations.
        if self.log.topic == self._setup.topics[self._setup.layout.input.log]:
            for change in changes:
                log.info("the configuration changed in %s", change)

    # Looking on from other tasks

    @asynccontextmanager
    async def reading(self) -> AsyncIterator[Machine]:
        """Gives the machine, and keeps it from changing until the block ends."""
        async with self._computing:
            yield self.machine

    def last_finished(self) -> MachineCopy:
        """The machine as it is or, while it computes, as of the last tick or later. This never waits."""
        if self._is_copy_stale:
            del self._copy  # Or the memory would hold two at once.
            self._copy, self._is_copy_stale = MachineCopy.of(self.machine), False
        return self._copy

    @property
    def records_behind(self) -> int:
        return max(0, max(self._appended_end, self._queue.end) - self.machine.offset)

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait until the condition holds. It is tested now, and after each group of records."""
        while not condition():
            await self._progress.wait()

    async def until_applied(self, but_for: int = 0) -> None:
        """Wait until the records now known to be in the log are applied, except for the last `but_for`."""
        end = self.machine.offset + self.records_behind - but_for
        await self.until(lambda: self.machine.offset >= end)

    # The configuration

    @property
    def is_requested(self) -> bool:
        """Whether this worker's configuration is in force, or waits only for the other regions."""
        return self.has_caught_up and self.machine.requested == self._setup.configuration.digest

    @property
    def is_configured(self) -> bool:
        """Whether this worker's configuration is in force, and no change to another one is under way."""
        return self.machine.configuration == self._setup.configuration.digest and not self.machine.changes

    async def keep_configured(self, until_allowed: Callable[[], Awaitable[None]]) -> None:
        """Append this worker's configuration to the log whenever the log has a different one.

        The records before it are still applied under the old configuration, so the past does not change.
        """
        while True:
            await self.until(lambda: self.has_caught_up and not self.is_requested)
            await until_allowed()
            async with self.reading() as machine:
                machine.check_regions(self._setup.configuration)
                request = machine.request(self._setup.configuration)
            await self.append([request])
            await self.until_applied()

    # Appending

    async def append(self, records: Iterable[Record]) -> None:
        """Append to this runner's own partition."""
        end, placed = self._appended_end, [(self.log.partition, record) for record in records]
        for stored in await self._append_to(self.log.topic, placed):
            if stored.start < end:
                raise StateError(f"{self.log.topic} has lost records: it ended at {end}")
            self._appended_end = max(self._appended_end, stored.stop)

    async def broadcast(self, record: Record) -> None:
        """Append to every partition of this runner's topic."""
        await self.append_by_partition(dict.fromkeys(range(len(self._setup.regions)), (record,)))

    async def append_by_partition(self, records: Mapping[int, Sequence[Record]]) -> None:
        """Our own partition is written last, so once it has its records, all the others have theirs."""
        others = [(n, record) for n in records.keys() - {self.log.partition} for record in records[n]]
        await self._append_to(self.log.topic, others)
        await self.append(records.get(self.log.partition, ()))

    async def send(self, outgoing: Outgoing) -> None:
        """Append the machine's messages to the logs that they are addressed to."""
        await self._append_to(self._setup.topics[outgoing.log], outgoing.messages)

    async def _append_to(self, topic: str, records: Iterable[tuple[int, Record]]) -> list[range]:
        limit = self._setup.connection.max_message_bytes
        messages = ((n, None, message) for n, record in records for message in encode(record, limit))
        return await send_placed(self._producer, topic, messages)

    # Checkpoints

    async def keep_checkpoints(self) -> None:
        """Take a checkpoint soon after each tick, also while catching up, in at most a fifth of the time."""
        not_before = 0.0
        while True:
            await asyncio.sleep(_CHECK_FOR_CHECKPOINT_EVERY_S)
            began = time.monotonic()
            if began > not_before + (0 if self._has_unsaved_tick else _CHECKPOINT_GAP_WITHOUT_TICKS_S):
                try:
                    await self.checkpoint()
                except MissingPartitionError as error:
                    # The topic has been made anew, so the only copy of the state is in memory. Keep running.
                    log.warning("no checkpoint was taken: %s", error)
                    self._has_unsaved_tick = True
                took = time.monotonic() - began
                not_before = began + max(_CHECKPOINT_GAP_S, took * _GAP_PER_SECOND_OF_CHECKPOINT)

    async def checkpoint(self) -> None:
        async with self._applying:
            offset, self._has_unsaved_tick = self.machine.offset, False
            if offset == self._saved_offset or self._is_half_applied:
                return
            async with self._setup.compute_lock.hold():
                packed, lasting = await asyncio.to_thread(self.machine.save_apart)
        await self._checkpoints.save(offset, packed, lasting)
        self._saved_offset, self.timings.checkpointed_at = offset, time.time()
        await asyncio.to_thread(return_free_memory)  # A tick has just freed its working arrays.

    async def finish(self) -> None:
        """Apply nothing more, and take a checkpoint. The next owner then has no tick to repeat."""
        self._is_finishing = True
        await self.checkpoint()
