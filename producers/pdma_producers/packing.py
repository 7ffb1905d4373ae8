"""From events to Kafka messages. All events of one key go to one partition, in order."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import NamedTuple

import orjson

from pdma_stream.events import Events
from pdma_stream.wire.aiokafka_internals import key_hash
from pdma_stream.wire.messages import encode_mark, event_rows
from pdma_stream.wire.topics import CLOCK_INPUTS, REPORT_INPUTS

MAX_BATCH = 500
MAX_BYTES = 250_000  # Well under the 1 MB that a broker takes by default.


class Message(NamedTuple):
    """`kind` is the topic without its prefix. An array of events has no key, and nor has a mark."""

    kind: str
    partition: int
    key: bytes | None
    value: bytes


class Packer:
    def __init__(self, partitions: Mapping[str, int], batch: int, max_bytes: int = MAX_BYTES) -> None:
        self._partitions = partitions
        self._batch = batch
        self._max_bytes = min(max_bytes, MAX_BYTES)
        self._hash = cache(_hash)

    def marks(self, tick: int) -> list[Message]:
        return [
            Message(kind, partition, None, encode_mark(tick))
            for kind in (*REPORT_INPUTS, *CLOCK_INPUTS)
            for partition in range(self._partitions.get(kind, 0))
        ]

    def messages(self, events: Events) -> Iterator[Message]:
        keys, rows, count = keys_of(events), event_rows(events), self._partitions[events.name]
        shares: dict[int, list[int]] = defaultdict(list)
        for index, key in enumerate(keys):
            shares[self._hash(key) % count].append(index)

        def packed(partition: int, indices: list[int]) -> Iterator[Message]:
            if len(indices) == 1:
                yield Message(
                    events.name, partition, keys[indices[0]].encode(), orjson.dumps(rows[indices[0]])
                )
            elif len(value := orjson.dumps([rows[index] for index in indices])) <= self._max_bytes:
                yield Message(events.name, partition, None, value)
            else:
                yield from packed(partition, indices[: len(indices) // 2])
                yield from packed(partition, indices[len(indices) // 2 :])

        for partition, share in shares.items():
            for start in range(0, len(share), self._batch):
                yield from packed(partition, share[start : start + self._batch])


def keys_of(events: Events) -> list[str]:
    """The key of each event's message."""
    subjects = events.subjects()
    return subjects if len(events.subject) == 1 else list(map("|".join, subjects))


def _hash(key: str) -> int:
    """As Kafka's default partitioner has it, so that other producers agree on a key's partition."""
    return key_hash(key.encode())
