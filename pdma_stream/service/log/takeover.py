"""Taking a log over from another release, which may have left no checkpoint, and may still be running."""

from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import fields
from operator import attrgetter
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from pdma_stream.model.results import Command, SentTick
from pdma_stream.service.log.records import Takeover, encode
from pdma_stream.service.setup import Setup
from pdma_stream.wire.transfer import read_to_end, send_placed

_CLOCKS_DIFFER_BY_MS = 600_000


class SupersededError(Exception):
    """Another release has taken the log over."""


async def log_takeover(setup: Setup, producer: AIOKafkaProducer, log: TopicPartition) -> int:
    """Append the record that claims the log for our release, and return its offset."""
    [message] = encode(Takeover(setup.release))
    [stored] = await send_placed(producer, log.topic, [(log.partition, None, message)])
    return stored.start


async def sent_since(
    setup: Setup, reader: AIOKafkaConsumer, producer: AIOKafkaProducer, log: TopicPartition, offset: int
) -> dict[int, SentTick]:
    """The region's ticks that were sent after the record at this offset was written, by tick time."""
    since_ms = 0
    async for first, *_ in read_to_end(reader, log, offset):
        since_ms = max(0, first.timestamp - _CLOCKS_DIFFER_BY_MS)
        break
    region, names = setup.regions[log.partition], [field.name for field in fields(Command)]
    # Read the ticks before the commands: once a tick's message is stored, all its commands are too.
    whole = {
        tick["time"]
        async for tick in _messages(setup.topics["ticks"], region, since_ms, reader, producer)
        if not tick.get("shadow")
    }
    commands: defaultdict[int, set[Command]] = defaultdict(set)
    async for message in _messages(setup.topics["commands"], region, since_ms, reader, producer):
        with suppress(KeyError, TypeError):
            commands[message["time"]].add(
                Command(**{name: message[name] for name in names if name in message})
            )
    return {
        time: SentTick(sorted(commands[time], key=attrgetter("seq")), time in whole)
        for time in whole | commands.keys()
    }


async def _messages(
    topic: str, region: str, since_ms: int, reader: AIOKafkaConsumer, producer: AIOKafkaProducer
) -> AsyncIterator[dict[str, Any]]:
    partitions = [TopicPartition(topic, number) for number in await producer.partitions_for(topic)]
    for partition, start in (await reader.offsets_for_times(dict.fromkeys(partitions, since_ms))).items():
        if not start or start.offset < 0:
            continue
        async for records in read_to_end(reader, partition, start.offset):
            for record in records:
                with suppress(orjson.JSONDecodeError, AttributeError):
                    message = orjson.loads(record.value or b"")
                    if message.get("region") == region and type(message.get("time")) is int:
                        yield message
