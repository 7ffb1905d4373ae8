"""Whether a partition's last records come from a live feed. There is no I/O here, and no clock."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from aiokafka import ConsumerRecord

from pdma_producers.payloads import json_of
from pdma_stream.events import MAX_TIME
from pdma_stream.notation import parse_time


def last_tick_is_live(records: Sequence[ConsumerRecord]) -> bool:
    ticks = [item for record in records for item in _objects(record) if "time" in item]
    return bool(ticks) and ticks[-1].get("live") is True


def positions_were_current(records: Sequence[ConsumerRecord], presence_s: float) -> bool:
    """Whether half the devices' last positions were current when sent, however long ago that was."""
    is_current = {user: abs(age_s) <= presence_s for user, age_s in fixes(records)}
    return bool(is_current) and sum(is_current.values()) >= len(is_current) / 2


def marks_are_current(records: Sequence[ConsumerRecord], presence_s: float, now: float) -> bool:
    """A feed with marks goes on sending them while no device reports."""
    marks = [_seconds(item["mark"]) for record in records for item in _objects(record) if "mark" in item]
    return any(mark is not None and abs(now - mark) <= presence_s for mark in marks)


def fixes(records: Sequence[ConsumerRecord]) -> Iterator[tuple[str, float]]:
    """Each position's user, and its age in seconds when its record was stamped."""
    for record in records:
        for item in _objects(record):
            is_position = "user" in item and ("lat" in item or "station" in item)
            if is_position and (time := _seconds(item.get("time"))) is not None:
                yield str(item["user"]), record.timestamp / 1000 - time


def _objects(record: ConsumerRecord) -> list[dict[str, Any]]:
    """Takes the forms that a worker takes, and leaves out all else."""
    try:
        content = json_of(record.value or b"")
    except ValueError:
        return []
    return [item for item in (content if isinstance(content, list) else [content]) if isinstance(item, dict)]


def _seconds(value: object) -> float | None:
    with suppress(ValueError, OverflowError):
        if 0 <= (seconds := parse_time(str(value).strip())) <= MAX_TIME:
            return seconds
    return None
