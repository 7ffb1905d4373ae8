"""A user's last commands and their answers. They are read from Kafka when asked for, and cost no tick."""

import asyncio
import time
from contextlib import aclosing, suppress
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from pdma_stream.events import Acks
from pdma_stream.service.ingress.decode import Decoder
from pdma_stream.service.setup import Setup
from pdma_stream.wire.metadata import partitions_of
from pdma_stream.wire.transfer import partition_of, read_to_end

MOST_COMMANDS = 10
_RECORDS_AT_ONCE = 20_000
_SEARCH_S = 5
"""For the commands, and as long again for their acks."""
_CLOCKS_DIFFER_BY_MS = 60_000
_SHOWN = ("id", "time", "action", "source", "target", "reason")


class History:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._one_at_a_time = setup, asyncio.Lock()

    async def of(self, user: str) -> dict[str, Any]:
        """The fields that `/v1/users/{id}?history` adds."""
        connection = self._setup.connection
        options = {"isolation_level": "read_committed", "fetch_max_wait_ms": 10}
        async with self._one_at_a_time, connection.consumer(**options) as reader:
            records, is_complete = await self._last_commands(reader, user)
            commands: list[dict[str, Any]] = [
                {name: message.get(name) for name in _SHOWN} for _, message in records
            ]
            awaited = {
                each["id"] for each in commands if each["target"] and self._setup.settings.acks.enabled
            }
            answers = await self._answers(reader, awaited, records[0][0].timestamp) if awaited else {}
        return {
            "history": [each | {"answer": answers.get(each["id"])} for each in commands],
            "history_is_complete": is_complete,
        }

    async def _last_commands(
        self, reader: AIOKafkaConsumer, user: str
    ) -> tuple[list[tuple[ConsumerRecord, dict[str, Any]]], bool]:
        """The oldest first, and whether the search, which goes backward, ended in time."""
        partitions, key = await partitions_of(reader, self._setup.topics["commands"]), user.encode()
        if not partitions:
            return [], True
        partition = partitions[partition_of(key, list(range(len(partitions))))]
        first = (await reader.beginning_offsets([partition]))[partition]
        end, deadline = (await reader.end_offsets([partition]))[partition], time.monotonic() + _SEARCH_S
        found: dict[str, tuple[ConsumerRecord, dict[str, Any]]] = {}
        while end > first and len(found) < MOST_COMMANDS and time.monotonic() < deadline:
            start = max(first, end - _RECORDS_AT_ONCE)
            for record in reversed(await _keyed(reader, partition, key, range(start, end))):
                with suppress(orjson.JSONDecodeError, KeyError, TypeError):
                    message = orjson.loads(record.value or b"")
                    if message["user"] == user and type(message["time"]) is int:
                        found[str(message["id"])] = record, message  # Of its repeats, the first stands.
            end = start
        ordered = sorted(found.values(), key=lambda each: each[1]["time"])
        return ordered[-MOST_COMMANDS:], end <= first or len(found) >= MOST_COMMANDS

    async def _answers(self, reader: AIOKafkaConsumer, ids: set[str], since_ms: int) -> dict[str, str]:
        """By id: the first ack's status, `none`, or `unknown` if the time for the search ran out."""
        partitions = await partitions_of(reader, self._setup.topics["acks"])
        since = dict.fromkeys(partitions, max(0, since_ms - _CLOCKS_DIFFER_BY_MS))
        decoder, wanted = Decoder(Acks, (), self._setup.settings), [each.encode() for each in ids]
        answers: dict[str, str] = {}
        with suppress(TimeoutError):
            async with asyncio.timeout(_SEARCH_S):
                for partition, start in (await reader.offsets_for_times(since)).items():
                    if not start or start.offset < 0:
                        continue
                    async for records in read_to_end(reader, partition, start.offset):
                        named = [r for r in records if r.value and any(each in r.value for each in wanted)]
                        acks = decoder.decode((r.offset, r.value) for r in named).events.columns()
                        for command, status in zip(acks["id"].tolist(), acks["status"].tolist(), strict=True):
                            answers.setdefault(command, status)
                        await asyncio.sleep(0)
                return dict.fromkeys(ids, "none") | {each: answers[each] for each in ids & answers.keys()}
        return dict.fromkeys(ids, "unknown") | {each: answers[each] for each in ids & answers.keys()}


async def _keyed(
    reader: AIOKafkaConsumer, partition: TopicPartition, key: bytes, offsets: range
) -> list[ConsumerRecord]:
    found = []
    async with aclosing(read_to_end(reader, partition, offsets.start)) as reading:
        async for records in reading:
            found += [record for record in records if record.key == key and record.offset in offsets]
            if records[-1].offset + 1 >= offsets.stop:
                break
    return found
