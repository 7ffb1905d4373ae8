"""Follows a deployment's ticks from now on."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, ConsumerRecord

from pdma_stream.errors import InputError
from pdma_stream.wire.metadata import partitions_of
from pdma_stream.wire.topics import Topics
from pdma_stream.wire.transfer import read_to_end

Tick = dict[str, Any]

_LAST_MESSAGES = 32
_POLL_MS = 200


class Ticks:
    def __init__(self, reader: AIOKafkaConsumer, topics: Topics) -> None:
        self._reader, self._topic = reader, topics["ticks"]
        self.last: Tick | None = None
        """The latest before we began."""
        self.have_come = False
        self._by_time: defaultdict[int, dict[str, Tick]] = defaultdict(dict)
        self._whole_up_to = -1

    async def start(self) -> None:
        reader = self._reader
        if not (partitions := await partitions_of(reader, self._topic)):
            raise InputError(
                f"there is no topic {self._topic}, so no worker has run; check --broker and --prefix"
            )
        ends = await reader.end_offsets(partitions)
        earlier: list[Tick] = []
        for partition, first in (await reader.beginning_offsets(partitions)).items():
            async for records in read_to_end(reader, partition, max(first, ends[partition] - _LAST_MESSAGES)):
                earlier += _ticks_in(records)
                ends[partition] = records[-1].offset + 1
        self.last = max(earlier, key=lambda tick: tick["time"], default=None)
        reader.assign(partitions)
        for partition, end in ends.items():
            reader.seek(partition, end)

    async def poll(self) -> list[Tick]:
        """The messages that come within a moment."""
        fetched = await self._reader.getmany(timeout_ms=_POLL_MS)
        ticks = [tick for records in fetched.values() for tick in _ticks_in(records)]
        self.have_come |= bool(ticks)
        for tick in ticks:
            if tick["time"] > self._whole_up_to:
                self._by_time[tick["time"]][tick["region"]] = tick
        return ticks

    def take_whole(self, since: int) -> Iterator[list[Tick]]:
        """All regions' messages, for each further tick from this time on that they have all sent."""
        for time in sorted(self._by_time):
            ticks = list(self._by_time[time].values())
            if time >= since and len(ticks) >= ticks[0].get("regions", 1):
                self._whole_up_to = time
                yield ticks
        for time in [time for time in self._by_time if time <= self._whole_up_to]:
            del self._by_time[time]


def _ticks_in(records: Iterable[ConsumerRecord]) -> Iterator[Tick]:
    for record in records:
        with suppress(orjson.JSONDecodeError, KeyError, TypeError):
            tick = orjson.loads(record.value or b"")
            if type(tick["time"]) is int and type(tick["region"]) is str:
                yield tick
