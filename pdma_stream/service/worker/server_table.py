"""The Faust table with an entry for each server. Its changelog is the public topic `server-table`."""

import asyncio
import time
from collections import defaultdict
from itertools import islice
from typing import Any, cast

import faust
from faust.types import EventT

from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import SERVER_TABLE
from pdma_stream.service.worker.server_entries import ServerColumns, entries_of
from pdma_stream.wire.messages import ServerEntry

_WRITES_AT_ONCE = 90  # With 100 in its buffer, Faust stops delivering records.
_RECOVERED_AT_ONCE = 50
_HEAD_START_S = 3
_REST_S = 0.1
_REST_BETWEEN_WRITES_S = 0.25
_REST_WHILE_BUSY_S = 2


class ServerTable:
    """A reader finds the latest tick. Faust writes slowly, so the changelog follows at its own pace."""

    def __init__(self, app: faust.App, setup: Setup) -> None:
        changelog = app.topic(setup.topics[SERVER_TABLE], key_type=str, key_serializer="raw", acks=False)
        self._table = app.Table(
            "servers",
            key_type=str,
            partitions=len(setup.regions),
            changelog_topic=changelog,
            on_changelog_event=self._note_recovered,
        )
        self._setup = setup
        self.is_recovered = False
        self._records_recovered, self._head_start_until = 0, 0.0
        self._keys: defaultdict[int, set[str]] = defaultdict(set)
        """By partition. A key may linger in a partition that its server has left."""
        self._latest: dict[int, tuple[ServerColumns, bool]] = {}
        """By partition, the arguments of the last `update`."""
        self._outdated: set[int] = set()
        """The partitions whose last `update` is yet to be entered. In a backlog, most never need be."""
        self._unwritten: dict[tuple[int, str], ServerEntry | None] = {}
        """The longest waiting first. A newer entry takes the place of an older one, and None deletes."""

    @property
    def _entries(self) -> Any:
        """Faust's `table[key] = ...` would write the changelog at once, and only inside a stream."""
        return self._table.data

    def entries(self, partition: int) -> list[ServerEntry]:
        self._enter_updates()
        return self._entered(partition)

    def _entered(self, partition: int) -> list[ServerEntry]:
        region = self._setup.regions[partition]
        found = (self._entries.get(key) for key in sorted(self._keys[partition]))
        # Entries of format 1 may lack the time.
        return [cast(ServerEntry, {"time": None} | e) for e in found if e and e.get("region") == region]

    def update(self, partition: int, columns: ServerColumns, *, is_catching_up: bool) -> None:
        self._latest[partition] = (columns, is_catching_up)
        self._outdated.add(partition)

    def _enter_updates(self) -> None:
        while self.is_recovered and self._outdated:
            self._enter(self._outdated.pop())

    def _enter(self, partition: int) -> None:
        columns, is_catching_up = self._latest[partition]
        entries = entries_of(columns)
        if is_catching_up and _newest(entries) < _newest(self._entered(partition)):
            return
        by_key = {entry["id"]: entry for entry in entries}
        for key in self._keys[partition] - by_key.keys():
            self._unwritten[partition, key] = None
            if not any(key in keys for other, keys in self._keys.items() if other != partition):
                self._entries.pop(key, None)
        self._keys[partition] = set(by_key)
        self._entries.update(by_key)
        self._unwritten.update({(partition, key): entry for key, entry in by_key.items()})

    def on_revoked(self) -> None:
        self._enter_updates()
        self.is_recovered = False
        self._unwritten = {place: None for place, entry in self._unwritten.items() if entry is None}

    def on_takeover(self) -> None:
        self._head_start_until = time.monotonic() + _HEAD_START_S

    def on_recovered(self) -> None:
        """Faust has read the changelog over the table, so our own regions' entries are put back."""
        self.is_recovered = True
        self._outdated = set(self._latest)
        self._enter_updates()

    def forget(self, partition: int) -> None:
        """Its region has another owner now."""
        self._enter_updates()
        self._latest.pop(partition, None)
        self._outdated.discard(partition)
        self._unwritten = {place: entry for place, entry in self._unwritten.items() if place[0] != partition}

    async def keep_writing(self) -> None:
        """Decisions come first: while they keep the worker busy, few entries are written."""
        while True:
            await asyncio.sleep(
                _REST_WHILE_BUSY_S if self._setup.compute_lock.is_held else _REST_BETWEEN_WRITES_S
            )
            self._write_some()

    async def write_all(self) -> None:
        self._enter_updates()
        while self.is_recovered and self._unwritten:
            self._write_some()
            await asyncio.sleep(_REST_S / 10)

    def _write_some(self) -> None:
        self._enter_updates()
        producer: Any = self._table.app.producer
        # Faust's buffer has no limit, and a rebalance waits until it is empty.
        if self.is_recovered and not producer.buffer.size:
            for partition, key in list(islice(self._unwritten, _WRITES_AT_ONCE)):
                entry = self._unwritten.pop((partition, key))
                self._table.send_changelog(partition, key, entry, "raw", "json" if entry else "raw")

    async def _note_recovered(self, event: EventT[Any]) -> None:
        keys, key = self._keys[event.message.partition], str(event.key)
        if event.message.value is None:
            keys.discard(key)
        else:
            keys.add(key)
        # A long changelog would slow the region's own recovery, so that gets a head start.
        self._records_recovered += 1
        if self._records_recovered % _RECOVERED_AT_ONCE == 0 and time.monotonic() < self._head_start_until:
            await asyncio.sleep(_REST_S)


def _newest(entries: list[ServerEntry]) -> int:
    return max((entry["time"] or 0 for entry in entries), default=0)
