"""Checkpoints, in a compacted topic.

A checkpoint is compressed and cut into records keyed `offset/digest/index/count`. The complete one with the
highest log offset counts, whoever wrote it and whenever. Older ones are deleted once the broker has it.
"""

import asyncio
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from pdma_stream.errors import StateError
from pdma_stream.service.log.packing import pieces, unpack
from pdma_stream.service.log.records import digest
from pdma_stream.wire.transfer import read_to_end, send_all

Restored = TypeVar("Restored")
Restore = Callable[[Mapping[str, Any] | None], Restored]

_KEY = re.compile(rb"(\d{1,19})/([0-9a-f]{16})/(\d{1,6})/(\d{1,6})")


class _Name(NamedTuple):
    offset: int
    digest: str
    pieces: int


class Checkpoints:
    def __init__(
        self, producer: AIOKafkaProducer, partition: TopicPartition, max_message_bytes: int = 10**6
    ) -> None:
        self._producer, self._partition, self._max_message_bytes = producer, partition, max_message_bytes
        self._stored_keys: set[bytes] = set()

    async def load(self, consumer: AIOKafkaConsumer, restore: Restore[Restored]) -> Restored:
        """`restore` is given None if there is no checkpoint."""
        values: dict[bytes, bytes] = {}
        read_to = None
        # Read until nothing more comes. Compaction may meanwhile remove a checkpoint for a newer one.
        while True:
            started_at = read_to
            async for records in read_to_end(consumer, self._partition, read_to):
                for record in records:
                    if record.value is None:
                        values.pop(record.key, None)
                    else:
                        values[record.key or b""] = record.value
                read_to = records[-1].offset + 1
            if read_to == started_at:
                break
        self._stored_keys = set(values)
        try:
            return await asyncio.to_thread(_newest, values, restore)
        except StateError as error:
            raise StateError(f"the checkpoint in {self._partition.topic} cannot be read: {error}") from None

    async def save(self, offset: int, packed: bytes, *, replace_all: bool = False) -> None:
        data = await asyncio.to_thread(zlib.compress, packed, 1)
        name, parts = digest(data), pieces(data, self._max_message_bytes)
        new = {f"{offset}/{name}/{index}/{len(parts)}".encode(): part for index, part in enumerate(parts)}
        topic, partition = self._partition
        await send_all(self._producer, topic, new.items(), partition)
        # Keep keys with a later offset, because the next owner may be writing that checkpoint right now.
        old = {
            key for key in self._stored_keys - new.keys() if replace_all or int(key.split(b"/")[0]) < offset
        }
        await send_all(self._producer, topic, dict.fromkeys(old).items(), partition)
        self._stored_keys = self._stored_keys - old | new.keys()


def _newest(values: dict[bytes, bytes], restore: Restore[Restored]) -> Restored:
    found: defaultdict[_Name, dict[int, bytes]] = defaultdict(dict)
    for key, value in values.items():
        if not (match := _KEY.fullmatch(key)):
            raise StateError("the topic holds a record that is no part of a checkpoint")
        found[_Name(int(match[1]), match[2].decode(), int(match[4]))][int(match[3])] = value
    name = max((name for name, parts in found.items() if len(parts) == name.pieces), default=None)
    if name is None:
        return restore(None)
    data = b"".join(part for _, part in sorted(found[name].items()))
    if digest(data) != name.digest:
        raise StateError("it is damaged (wrong digest)")
    try:
        return restore(unpack(zlib.decompress(data)))
    except (zlib.error, AttributeError, KeyError, TypeError, ValueError) as error:
        raise StateError(f"it is damaged ({type(error).__name__})") from None
