"""Unusable input, and how it is reported."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import orjson
from aiokafka import TopicPartition

from pdma_stream.wire.messages import RejectedMessage

log = logging.getLogger(__name__)

REASONS = (
    "empty",
    "too_large",
    "too_deep",
    "bad_json",
    "bad_field",
    "bad_value",
    "unknown_station",
    "future",
    "too_many_users",
)
WHOLE = -1
"""In place of a place, where the message is not an array."""
MOST_REPORTED_OF_A_MESSAGE = 1000


class Rejection(NamedTuple):
    offset: int
    place: int
    reason: str
    error: str


def reports_of(partition: TopicPartition, rejections: list[Rejection]) -> Iterator[bytes]:
    """The messages for the topic of rejections. One bad array cannot flood it."""
    totals, reported = Counter(rejection.offset for rejection in rejections), Counter[int]()
    for offset, place, reason, error in rejections:
        reported[offset] += 1
        if reported[offset] > MOST_REPORTED_OF_A_MESSAGE:
            continue
        if reported[offset] == MOST_REPORTED_OF_A_MESSAGE < totals[offset]:
            error += f"; {totals[offset] - reported[offset]:,} more of this message are rejected too"
        yield orjson.dumps(
            RejectedMessage(
                topic=partition.topic,
                partition=partition.partition,
                offset=offset,
                index=None if place == WHOLE else place,
                reason=reason,
                error=error,
            )
        )
    if rejections:  # The causes stay out of the log, as they may quote the input.
        reasons = dict(Counter(rejection.reason for rejection in rejections))
        log.warning("rejected input from %s: %s", partition.topic, reasons)
