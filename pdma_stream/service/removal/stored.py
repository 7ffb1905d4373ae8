"""The stations and the policy in force, and the servers of the services, as Kafka has them now.

Nothing is written, and no tick is run, so no policy is loaded. What has happened since a checkpoint is taken
from the stations and placements in the log after it, and from the commands that were sent.
"""

import math
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from pdma_stream.arrays import NONE
from pdma_stream.errors import StateError
from pdma_stream.events import Events, Links, Placements
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.regions.messages import RoutedEvents
from pdma_stream.scheduler.state import snapshot
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.log.checkpoints import Checkpoints
from pdma_stream.service.log.records import Assembler, Batch, Change, Configuration, Record
from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import CHECKPOINTS, LOG, ROUTER_CHECKPOINTS
from pdma_stream.settings import Settings
from pdma_stream.wire.metadata import exists
from pdma_stream.wire.transfer import log_holds, read_to_end

_CLOCKS_DIFFER_BY_MS = 600_000
_MOVES = ("place", "migrate", "release")

Saved = Mapping[str, Any]


class _Sighting(NamedTuple):
    """Of all that is known about a user's service, the latest counts. An empty `server` means nowhere."""

    time: float
    user: str
    server: str


class Stored:
    def __init__(self, setup: Setup, producer: AIOKafkaProducer, reader: AIOKafkaConsumer) -> None:
        self._setup, self._producer, self._reader = setup, producer, reader

    async def stations(self) -> Stations | None:
        """With their sizes, or None if none can be read. One region, or its router, has them all."""
        stations = None
        for number in range(len(self._setup.regions)):
            with suppress(StateError):
                saved = await self.checkpoint(number)
                is_part = (saved.get("state") or {}).get("part") and not saved["own"]["changes"]
                stations = _stations_of(
                    await self.checkpoint(number, ROUTER_CHECKPOINTS) if is_part else saved
                )
                async for _, record in self.log_after(saved, number):
                    if isinstance(record, Configuration | Change):
                        stations = _completed(_configuration_of(record))
            if stations is not None:
                break
        return stations

    async def configuration(self) -> Configuration | None:
        """The latest, or None if no worker has stored one."""
        saved, found = await self.checkpoint(0), None
        if saved.get("state") and (stations := await self.stations()) is not None:
            settings = Settings.model_validate(saved["state"]["settings"])
            found = Configuration(stations, settings, Links(**saved["file_links"]))
        async for _, record in self.log_after(saved, 0):
            if isinstance(record, Configuration | Change):
                found = _configuration_of(record)
        return found

    async def policies(self) -> set[str]:
        """The policies in the first region's checkpoint and in the log after it. All regions share them."""
        names = set()
        with suppress(StateError, KeyError, TypeError):  # The region's owner reports damaged state.
            saved = await self.checkpoint(0)
            if saved.get("state"):
                names.add(saved["state"]["settings"]["policy"])
            async for _, record in self.log_after(saved, 0):
                if isinstance(record, Configuration | Change):
                    names.add(_configuration_of(record).settings.policy)
        return names

    async def servers_of_services(self, regions: int) -> list[str]:
        """One id for each service of these regions: where it runs, or where it is in flight to."""
        latest: dict[str, _Sighting] = {}
        closed: dict[str, float] = {}
        commands_since_ms = math.inf

        def note(sightings: Iterable[_Sighting]) -> None:
            for each in sightings:
                if each.time >= latest.get(each.user, each).time:
                    latest[each.user] = each

        for number in range(regions):
            try:
                saved = await self.checkpoint(number)
                if saved.get("state"):
                    state = snapshot.restore(saved["state"])
                    closed[state.region] = state.closed
                    note(_in_state(state))
                async for written_ms, record in self.log_after(saved, number):
                    # Every command that the checkpoint lacks was sent after one of these records.
                    commands_since_ms = min(commands_since_ms, written_ms - _CLOCKS_DIFFER_BY_MS)
                    note(_in_placements(_events_of(record)))
                if not saved:
                    commands_since_ms = 0
            except StateError:
                commands_since_ms = 0
        if commands_since_ms < math.inf:
            async for value in self._commands(int(max(commands_since_ms, 0))):
                note(_in_command(value, closed))
        return [each.server for each in latest.values() if each.server]

    async def checkpoint(self, number: int, topic: str = CHECKPOINTS) -> Saved:
        checkpoints = Checkpoints(self._producer, await self._partition(topic, number))
        return await checkpoints.load(self._reader, lambda saved: saved or {})

    async def log_after(self, saved: Saved, number: int) -> AsyncIterator[tuple[int, Record | None]]:
        """Each record with the time at which it was written, in ms."""
        log, offset = await self._partition(LOG, number), saved.get("offset", 0)
        first = (await self._reader.beginning_offsets([log]))[log]
        if first > offset or (first < offset and not await log_holds(self._reader, log, offset - 1)):
            raise StateError(f"{log.topic} does not join up with the checkpoint")
        assembler = Assembler(saved.get("unfinished", {}))
        async for messages in read_to_end(self._reader, log, offset):
            for message in messages:
                try:
                    record = assembler.add(message.value or b"", message.offset)
                except (StateError, KeyError, TypeError, ValueError):
                    record = None  # The region's owner reports a damaged record.
                yield message.timestamp, record

    async def _partition(self, topic: str, number: int) -> TopicPartition:
        """`pdma recover` may be about to add it."""
        partition = self._setup.own(topic, number)
        if number not in await self._producer.partitions_for(partition.topic):
            raise StateError(f"{partition.topic} has no partition {number}")
        return partition

    async def _commands(self, since_ms: int) -> AsyncIterator[bytes | None]:
        if not await exists(self._reader, topic := self._setup.topics["commands"]):
            return
        partitions = [TopicPartition(topic, number) for number in await self._producer.partitions_for(topic)]
        starts = await self._reader.offsets_for_times(dict.fromkeys(partitions, since_ms))
        for partition, start in starts.items():
            if start and start.offset >= 0:
                async for messages in read_to_end(self._reader, partition, start.offset):
                    for message in messages:
                        yield message.value


@asynccontextmanager
async def reading_stored(setup: Setup) -> AsyncIterator[Stored]:
    # A fetch at a partition's end holds up the next request for as long as it may wait.
    async with (
        setup.connection.producer() as producer,
        setup.connection.consumer(fetch_max_wait_ms=10) as reader,
    ):
        yield Stored(setup, producer, reader)


def _configuration_of(record: Configuration | Change) -> Configuration:
    return record.configuration if isinstance(record, Change) else record


def _stations_of(saved: Saved) -> Stations | None:
    """Restoring the whole state would slow down every start. A change that is under way counts as made."""
    if changes := saved.get("own", {}).get("changes"):
        return _completed(Change.from_fields(changes[-1]).configuration)
    state = saved.get("state")
    return Stations(**state["stations"])[state["working"]] if state else None


def _completed(configuration: Configuration) -> Stations:
    return configuration.stations.completed(configuration.settings)


def _in_state(state: State) -> Iterator[_Sighting]:
    users, ids = state.users, np.append(state.network.stations.id, "")  # The last place takes NONE.
    servers = np.where(users.target == NONE, state.likely_hosts(), users.target)
    for times, places, rows in (
        (users.command_time, servers, servers != NONE),
        (users.report_time, users.report_server, users.is_report_waiting),
    ):
        yield from map(_Sighting, times[rows].tolist(), users.id[rows].tolist(), ids[places[rows]].tolist())
    yield from _in_placements(state.inbox.peek())


def _events_of(record: Record | None) -> list[Events]:
    if isinstance(record, Batch):
        return [record.events]
    return record.events if isinstance(record, RoutedEvents) else []


def _in_placements(tables: Iterable[Events]) -> Iterator[_Sighting]:
    for events in tables:
        if isinstance(events, Placements):
            yield from map(_Sighting, events.time.tolist(), events.user.tolist(), events.server.tolist())


def _in_command(value: bytes | None, closed: Mapping[str, float]) -> Iterator[_Sighting]:
    """A checkpoint knows better what became of the commands up to its `closed` time."""
    with suppress(orjson.JSONDecodeError, KeyError, TypeError):
        command = orjson.loads(value or b"")
        if command["action"] in _MOVES and command["time"] > closed.get(command["region"], -math.inf):
            yield _Sighting(command["time"], str(command["user"]), str(command["target"] or ""))
