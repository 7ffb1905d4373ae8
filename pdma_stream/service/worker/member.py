"""A worker: a member of the group, and the owner of the regions that the group gives it."""

import asyncio
import logging
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from aiokafka import TopicPartition

from pdma_stream.service.ingress.rejections import RejectionReporter
from pdma_stream.service.log.agent_queue import AgentQueue
from pdma_stream.service.setup import Setup
from pdma_stream.service.topic_watch import TopicWatch
from pdma_stream.service.topics import LOG, SERVER_TABLE
from pdma_stream.service.worker.faust_app import build_app
from pdma_stream.service.worker.faust_internals import App
from pdma_stream.service.worker.group import Group
from pdma_stream.service.worker.ownership import BROKER_TROUBLE, Ownership
from pdma_stream.service.worker.refusals import Refusals
from pdma_stream.service.worker.route_table import RouteTable
from pdma_stream.service.worker.waiting import Waiting

log = logging.getLogger(__name__)

_LAST_CHECKPOINT_S = 15
_LAST_TABLE_WRITES_S = 3
_LEAVE_GROUP_S = 5
_REJOIN_AFTER_S = 1


class Worker:
    def __init__(self, setup: Setup, data_dir: Path, address: str, topics: TopicWatch, group: Group) -> None:
        self._setup, self._topics, self._group = setup, topics, group
        self._build_app = partial(build_app, setup, self, data_dir, address, group.client_id)
        self._app, self.table = self._build_app()
        self.routes = RouteTable(setup, topics)
        self._waiting = Waiting(setup, group)
        self._reporter = RejectionReporter(setup.connection, setup.topics["rejected"])
        self._refusals = Refusals(setup.connection)
        self._ownerships: dict[int, Ownership] = {}
        self._region_tasks: dict[int, asyncio.Task[None]] = {}
        self._assigned: set[TopicPartition] = set()
        self._has_joined, self._was_assigned = False, asyncio.Event()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def is_ready(self) -> bool:
        if self.fault:
            return False
        has_recovered = all(ownership.is_ready for ownership in self._ownerships.values())
        return bool(self._waiting.reason) or (self.table.is_recovered and has_recovered)

    @property
    def fault(self) -> str | None:
        """A problem that only an operator can mend, and that keeps the worker from being ready."""
        return self._refusals.recent or self._topics.fault

    def problems(self) -> dict[str, str]:
        """Those of the worker as a whole, by their kinds in `api/problem_kinds.py`."""
        unreported = self._reporter.trouble and f"rejected input is not reported: {self._reporter.trouble}"
        found = {"kafka_refuses": self.fault, "worker_waits": self._waiting.reason, "unreported": unreported}
        return {kind: text for kind, text in found.items() if text}

    def assigned(self) -> list[Ownership]:
        """This worker's regions. The list is empty during a rebalance, when another may have them too."""
        return [each for _, each in sorted(self._ownerships.items()) if self._has_joined]

    def owned(self) -> list[Ownership]:
        """The assigned regions that have caught up."""
        return [each for each in self.assigned() if each.is_ready]

    def peers(self) -> set[str]:
        """The URLs of the workers that have the other regions."""
        if self._waiting.peers:
            return self._waiting.peers
        urls = self._app.owner_urls(self._setup.topics[SERVER_TABLE])
        return {url for n, url in urls.items() if n not in self._ownerships and n < len(self._setup.regions)}

    def stop(self) -> None:
        if not self._ended.done():
            self._ended.set_result(None)

    async def run(self) -> None:
        """Run until `stop`, or until an error that no retry can mend. Faust is restarted if it crashes."""
        with (
            self._in_background(self._topics.run()),
            self._in_background(self._reporter.run()),
            self._in_background(self.routes.run()),
        ):
            while not self._ended.done():
                with self._in_background(self._waiting.until_our_turn()) as waiting:
                    await asyncio.wait([waiting, self._ended], return_when=asyncio.FIRST_COMPLETED)
                if not self._ended.done():
                    await self._run_app(self._app)
                await asyncio.wait([self._ended], timeout=_REJOIN_AFTER_S)
                if not self._ended.done():
                    self._app, self.table = self._build_app()
        self._ended.result()

    async def _run_app(self, app: App) -> None:
        try:
            with (
                self._in_background(self._run_faust(app)) as member,
                self._in_background(self._until_we_must_give_way()) as giving_way,
                self._in_background(self.table.keep_writing()),
            ):
                await asyncio.wait([member, giving_way, self._ended], return_when=asyncio.FIRST_COMPLETED)
                if self._ended.done() and not self._ended.exception():
                    await self._finish()
        finally:
            region_tasks = list(self._region_tasks.values())
            self.on_revoked()
            self._keep_only(set())
            await asyncio.wait([*region_tasks, asyncio.create_task(app.stop())], timeout=_LEAVE_GROUP_S)

    @contextmanager
    def _in_background(self, work: Coroutine[None, None, None]) -> Iterator[asyncio.Task[None]]:
        """Run a task until the block ends. If the task fails, the worker ends with its error."""
        task = asyncio.create_task(work)
        task.add_done_callback(self._end_if_failed)
        try:
            yield task
        finally:
            task.cancel()

    async def _run_faust(self, app: App) -> None:
        cause = await app.run_until_stopped()
        if not self._refusals.note(cause):
            log.warning("Faust stopped, and is started again: %r", cause)

    async def _until_we_must_give_way(self) -> None:
        while True:
            await self._was_assigned.wait()
            self._was_assigned.clear()
            if await self._group.must_give_way():
                log.warning("leaving the group to workers with a newer configuration")
                return

    def on_revoked(self) -> None:
        """Keep the regions running, because every rebalance revokes all of them and most come back.

        If a region does go to another worker, both send the same commands for a moment, which is harmless.
        """
        self._has_joined = False
        self.table.on_revoked()
        for ownership in self._ownerships.values():
            for queue in ownership.queues.values():
                queue.suspend()

    def on_assigned(self, partitions: set[TopicPartition]) -> None:
        self._assigned = partitions
        numbers = {n for n in range(len(self._setup.regions)) if self._setup.own(LOG, n) in partitions}
        self._keep_only(numbers)
        self._has_joined = True
        self._was_assigned.set()
        if not numbers:
            log.info("joined the group, and stands by")
        if self._ended.done():
            return
        for number in numbers - self._ownerships.keys():
            self.table.on_takeover()
            self._ownerships[number] = ownership = Ownership(
                self._setup,
                number,
                self.table,
                self.routes,
                self._topics,
                self._group,
                self._reporter,
                self._refusals,
            )
            self._region_tasks[number] = asyncio.create_task(ownership.run())
            self._region_tasks[number].add_done_callback(self._end_if_failed)

    def on_delivery_resumed(self) -> None:
        """The table is recovered, and Faust will deliver every record that is appended from now on."""
        if not self._has_joined:
            return
        self.table.on_recovered()
        for ownership in self._ownerships.values():
            for partition in ownership.queues.keys() & self._assigned:
                ownership.queues[partition].resume()

    def queue_of(self, partition: TopicPartition) -> AgentQueue | None:
        ownership = self._ownerships.get(partition.partition)
        return ownership.queues[partition] if ownership else None

    def on_refusal(self, error: BaseException) -> None:
        self._refusals.note(error)

    def _keep_only(self, numbers: set[int]) -> None:
        for number in self._ownerships.keys() - numbers:
            del self._ownerships[number]
            self.table.forget(number)
            self._region_tasks.pop(number).cancel()

    def _end_if_failed(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._ended.done():
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            self._ended.set_exception(error)

    async def _finish(self) -> None:
        """Before a planned stop, save the checkpoints and the server table, each within a time limit."""
        with suppress(TimeoutError, *BROKER_TROUBLE):
            async with asyncio.timeout(_LAST_CHECKPOINT_S):
                await asyncio.gather(*(ownership.finish() for ownership in self._ownerships.values()))
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_TABLE_WRITES_S):
                await self.table.write_all()
