"""The Faust table with an entry for each server. Its changelog is the public topic `server-table`.

`/v1/servers`, the servers' metrics and the live page all read this table. A new owner of a region recovers it
from the changelog, and answers from it while the region catches up. Decisions never read it: the changelog
may skip ticks, and Faust may deliver records before the table has recovered.
"""

import asyncio
import time
from collections import defaultdict
from itertools import islice
from typing import Any, NamedTuple, cast

import faust
from faust.types import EventT

from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import SERVER_TABLE
from pdma_stream.service.worker.faust_internals import (
    MOST_CHANGELOG_WRITES_AT_ONCE,
    has_unsent_changelog,
    table_contents,
    write_changelog,
)
from pdma_stream.service.worker.server_entries import ServerColumns, entries_of, server_columns
from pdma_stream.wire.messages import ServerEntry

_WRITE_EVERY_S = 0.25
_WRITE_EVERY_S_WHILE_BUSY = 2
_WRITE_EVERY_S_WHILE_STOPPING = 0.01
_SLOW_RECOVERY_FOR_S = 3
_RECOVERED_BETWEEN_PAUSES = 50
_RECOVERY_PAUSE_S = 0.1


class _Update(NamedTuple):
    columns: ServerColumns
    is_catching_up: bool


class ServerTable:
    """A reader always finds the latest tick, while the changelog follows at its own pace.

    Faust writes a few thousand entries a second, and one tick can change ten thousand. So updates are merged:
    only a region's latest one is stored, and only a server's latest entry is written to the changelog.
    """

    def __init__(self, app: faust.App, setup: Setup) -> None:
        changelog = app.topic(setup.topics[SERVER_TABLE], key_type=str, key_serializer="raw", acks=False)
        self._table = app.Table(
            "servers",
            key_type=str,
            partitions=len(setup.regions),
            changelog_topic=changelog,
            on_changelog_event=self._on_entry_recovered,
        )
        self._setup = setup
        self.is_recovered = False
        """False from the start of a rebalance until Faust has read the changelog."""
        self._records_recovered, self._slow_recovery_until = 0, 0.0
        self._keys: defaultdict[int, set[str]] = defaultdict(set)
        """The server ids in each partition. An id may linger in a partition that its server has left."""
        self._latest: dict[int, _Update] = {}
        """Each partition's last update. It is kept because Faust's recovery overwrites the table."""
        self._pending: set[int] = set()
        """The partitions whose last update is not in the table yet."""
        self._unwritten: dict[tuple[int, str], ServerEntry | None] = {}
        """What the changelog lacks, by partition and id, with the longest waiting first. None deletes."""

    def update(self, region: StateMachine, *, is_catching_up: bool) -> None:
        """Set the entries of a region's servers. One that is catching up never replaces newer entries."""
        if region.state:
            self._latest[region.number] = _Update(server_columns(region.state), is_catching_up)
            self._pending.add(region.number)

    def entries(self, partition: int) -> list[ServerEntry]:
        """The servers of one region, sorted by id."""
        self._store_pending()
        return self._stored(partition)

    def _stored(self, partition: int) -> list[ServerEntry]:
        region, contents = self._setup.regions[partition], table_contents(self._table)
        found = (contents.get(key) for key in sorted(self._keys[partition]))
        # An entry that a release of format 1 wrote may lack the time.
        return [cast(ServerEntry, {"time": None} | e) for e in found if e and e.get("region") == region]

    def _store_pending(self) -> None:
        while self.is_recovered and self._pending:
            self._store(self._pending.pop())

    def _store(self, partition: int) -> None:
        update, contents = self._latest[partition], table_contents(self._table)
        entries = entries_of(update.columns)
        if update.is_catching_up and _newest_time(entries) < _newest_time(self._stored(partition)):
            return
        by_key = {entry["id"]: entry for entry in entries}
        for key in self._keys[partition] - by_key.keys():
            self._unwritten[partition, key] = None
            if not any(key in keys for other, keys in self._keys.items() if other != partition):
                contents.pop(key, None)
        self._keys[partition] = set(by_key)
        contents.update(by_key)
        self._unwritten.update({(partition, key): entry for key, entry in by_key.items()})

    def on_revoked(self) -> None:
        """Only deletions stay queued, since `on_recovered` queues the entries of the regions that we keep."""
        self._store_pending()
        self.is_recovered = False
        self._unwritten = {place: None for place, entry in self._unwritten.items() if entry is None}

    def on_takeover(self) -> None:
        """Read the changelog slowly at first, because a long one would delay the region's own recovery."""
        self._slow_recovery_until = time.monotonic() + _SLOW_RECOVERY_FOR_S

    def on_recovered(self) -> None:
        """Faust has overwritten the table from the changelog, so store our regions' newer entries again."""
        self.is_recovered = True
        self._pending = set(self._latest)
        self._store_pending()

    def forget(self, partition: int) -> None:
        """Stop writing the entries of a region that now has another owner."""
        self._store_pending()
        self._latest.pop(partition, None)
        self._pending.discard(partition)
        self._unwritten = {place: entry for place, entry in self._unwritten.items() if place[0] != partition}

    async def keep_writing(self) -> None:
        """Write the changelog until cancelled. Decisions come first, so write less during a tick."""
        while True:
            is_busy = self._setup.compute_lock.is_held
            await asyncio.sleep(_WRITE_EVERY_S_WHILE_BUSY if is_busy else _WRITE_EVERY_S)
            self._write_some()

    async def write_all(self) -> None:
        self._store_pending()
        while self.is_recovered and self._unwritten:
            self._write_some()
            await asyncio.sleep(_WRITE_EVERY_S_WHILE_STOPPING)

    def _write_some(self) -> None:
        self._store_pending()
        # Faust's buffer has no limit and a rebalance waits until it is empty, so add to it only when it is.
        if self.is_recovered and not has_unsent_changelog(self._table):
            for partition, key in list(islice(self._unwritten, MOST_CHANGELOG_WRITES_AT_ONCE)):
                write_changelog(self._table, partition, key, self._unwritten.pop((partition, key)))

    async def _on_entry_recovered(self, event: EventT[Any]) -> None:
        keys, key = self._keys[event.message.partition], str(event.key)
        if event.message.value is None:
            keys.discard(key)
        else:
            keys.add(key)
        self._records_recovered += 1
        is_slow = time.monotonic() < self._slow_recovery_until
        if is_slow and self._records_recovered % _RECOVERED_BETWEEN_PAUSES == 0:
            await asyncio.sleep(_RECOVERY_PAUSE_S)


def _newest_time(entries: list[ServerEntry]) -> int:
    return max((entry["time"] or 0 for entry in entries), default=0)
