"""A worker: a member of the group, and the owner of the regions that the group gives it."""

import asyncio
import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

import faust
from aiokafka import TopicPartition

from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import LOG
from pdma_stream.service.worker.faust_app import build_app, owners
from pdma_stream.service.worker.ownership import BROKER_TROUBLE, Ownership

log = logging.getLogger(__name__)

_LAST_CHECKPOINT_S = 15
_LEAVE_GROUP_S = 5
_REJOIN_AFTER_S = 1


class Worker:
    def __init__(self, setup: Setup, data_dir: Path, address: str) -> None:
        self._setup = setup
        self._build_app = partial(build_app, setup, self, data_dir, address)
        self._app, self.table = self._build_app()
        self._ownerships: dict[int, Ownership] = {}
        self._owning: dict[int, asyncio.Task[None]] = {}
        self._assigned: set[TopicPartition] = set()
        self._has_joined = False
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def is_ready(self) -> bool:
        return self.table.is_recovered and all(ownership.is_ready for ownership in self._ownerships.values())

    def assigned(self) -> list[Ownership]:
        """None during a rebalance, when another worker may have them too."""
        return [each for _, each in sorted(self._ownerships.items()) if self._has_joined]

    def owned(self) -> list[Ownership]:
        """Those that have caught up."""
        return [each for each in self.assigned() if each.is_ready]

    def peers(self) -> set[str]:
        """The URLs of the workers that have the other regions."""
        urls = owners(self._app, self._setup)
        return {url for n, url in urls.items() if n not in self._ownerships and n < len(self._setup.regions)}

    def stop(self) -> None:
        if not self._ended.done():
            self._ended.set_result(None)

    async def run(self) -> None:
        """Until `stop`, or an error that trying again cannot mend. Faust is started anew if it crashes."""
        while not self._ended.done():
            app = self._app
            member = asyncio.create_task(_be_member(app))
            writing = asyncio.create_task(self.table.keep_writing())
            try:
                await asyncio.wait([member, self._ended], return_when=asyncio.FIRST_COMPLETED)
                if self._ended.done() and not self._ended.exception():
                    await self._take_last_checkpoints()
            finally:
                owning = list(self._owning.values())
                self.on_revoked()
                self._keep_only(set())
                member.cancel()
                writing.cancel()
                await asyncio.wait([*owning, asyncio.create_task(app.stop())], timeout=_LEAVE_GROUP_S)
            await asyncio.wait([self._ended], timeout=_REJOIN_AFTER_S)
            if not self._ended.done():
                self._app, self.table = self._build_app()
        self._ended.result()

    def on_revoked(self) -> None:
        """Every rebalance revokes everything. A second owner does no harm, so we go on until we know more."""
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
        if not numbers:
            log.info("joined the group, and stands by")
        if self._ended.done():
            return
        for number in numbers - self._ownerships.keys():
            self._ownerships[number] = ownership = Ownership(self._setup, number, self.table)
            self._owning[number] = asyncio.create_task(ownership.run())
            self._owning[number].add_done_callback(self._on_ownership_ended)

    def on_resumed(self) -> None:
        if not self._has_joined:
            return
        self.table.on_recovered()
        for ownership in self._ownerships.values():
            for partition in ownership.queues.keys() & self._assigned:
                ownership.queues[partition].resume()

    def on_record(self, partition: TopicPartition, offset: int, message: bytes) -> None:
        if ownership := self._ownerships.get(partition.partition):
            ownership.queues[partition].put(offset, message)

    def _keep_only(self, numbers: set[int]) -> None:
        for number in self._ownerships.keys() - numbers:
            del self._ownerships[number]
            self.table.forget(number)
            self._owning.pop(number).cancel()

    def _on_ownership_ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._ended.done():
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            self._ended.set_exception(error)

    async def _take_last_checkpoints(self) -> None:
        with suppress(TimeoutError, *BROKER_TROUBLE):
            async with asyncio.timeout(_LAST_CHECKPOINT_S):
                await asyncio.gather(*(ownership.finish() for ownership in self._ownerships.values()))


async def _be_member(app: faust.App) -> None:
    try:
        await app.start()
        await app.wait_until_stopped()
    except Exception as error:
        log.warning("Faust failed, and is started again: %r", error)
    else:
        log.warning("Faust stopped, and is started again: %r", app.crash_reason)
