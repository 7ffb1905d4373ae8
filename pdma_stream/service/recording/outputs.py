"""Decodes ticks, commands and marks. Others may write to their topics too, so none is taken on trust."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import orjson
from aiokafka import ConsumerRecord

from pdma_stream.arrays import Floats
from pdma_stream.events import MAX_ID_LENGTH, MAX_TIME, StationIds
from pdma_stream.events.table import first_broken
from pdma_stream.service.recording.ledger import Tick
from pdma_stream.traces.scenario import COMMAND_FIELDS, SentCommands


def ticks_in(messages: Iterable[ConsumerRecord]) -> Iterator[Tick]:
    for tick, sent in _objects(messages):
        region, time, in_flight = tick.get("region"), tick.get("time"), tick.get("in_flight")
        if type(region) is str and type(time) is int and 0 <= time <= MAX_TIME:
            is_counted = type(in_flight) is int and 0 <= in_flight < 2**63
            yield Tick(region, time, sent, tick.get("live") is True, in_flight if is_counted else None)


def marks_in(messages: Iterable[ConsumerRecord]) -> Iterator[tuple[float, float]]:
    """When each was sent, and its time. Only a mark with a message of its own is found, as in a replay."""
    for mark, sent in _objects(each for each in messages if (each.value or b"").startswith(b'{"mark"')):
        if type(time := mark["mark"]) in (int, float) and 0 <= time <= MAX_TIME:
            yield sent, time


def commands_in(messages: Iterable[ConsumerRecord], stations: StationIds) -> tuple[SentCommands, Floats]:
    """The usable commands, and when each was sent."""
    found = [(command, sent) for command, sent in _objects(messages) if _has_the_types(command)]
    columns = {name: [command.get(name) for command, _ in found] for name in COMMAND_FIELDS}
    # A move off a station that has since been removed still says where the service went.
    columns["source"] = [server if server in stations else None for server in columns["source"]]
    columns["reason"] = [
        word[:MAX_ID_LENGTH] if word and word.isprintable() else None for word in columns["reason"]
    ]
    commands, is_usable = (
        SentCommands.of(**columns) if found else SentCommands.empty(),
        np.ones(len(found), bool),
    )
    for _, rows in first_broken(commands, stations):
        is_usable[rows] = False
    return commands[is_usable], np.array([sent for _, sent in found])[is_usable]


def _has_the_types(command: dict[str, Any]) -> bool:
    return all(
        (value := command.get(name)) is None
        or type(value) in ((str,) if name in SentCommands.texts else (int, float))
        for name in COMMAND_FIELDS
    )


def _objects(messages: Iterable[ConsumerRecord]) -> Iterator[tuple[dict[str, Any], float]]:
    for message in messages:
        with suppress(orjson.JSONDecodeError):
            if type(value := orjson.loads(message.value or b"")) is dict:
                yield value, message.timestamp / 1000
