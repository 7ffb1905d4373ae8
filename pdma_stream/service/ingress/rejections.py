"""Unusable input, and how it is reported."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import orjson
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from pdma_stream.errors import BrokerError
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.messages import RejectedMessage
from pdma_stream.wire.transfer import send_all

log = logging.getLogger(__name__)

REASONS = (
    "empty",
    "too_large",
    "too_deep",
    "bad_json",
    "bad_field",
    "bad_value",
    "unknown_station",
    "unknown_zone",
    "future",
    "too_many_users",
)
WHOLE = -1
"""The index that is reported when a whole message is rejected."""
MOST_REPORTED_OF_A_MESSAGE = 1000
_MOST_WAITING = 100_000
_PATIENCE_S = 2
_RETRY_S = 5


class Rejection(NamedTuple):
    offset: int
    place: int
    reason: str
    error: str


def reports_of(partition: TopicPartition, rejections: list[Rejection]) -> Iterator[tuple[bytes, bytes]]:
    """The keys and values for the topic of rejections. One bad array cannot flood it."""
    totals, reported = Counter(rejection.offset for rejection in rejections), Counter[int]()
    for offset, place, reason, error in rejections:
        reported[offset] += 1
        if reported[offset] > MOST_REPORTED_OF_A_MESSAGE:
            continue
        if reported[offset] == MOST_REPORTED_OF_A_MESSAGE < totals[offset]:
            error += f"; {totals[offset] - reported[offset]:,} more of this message are rejected too"
        key = f"{partition.topic}/{partition.partition}/{offset}" + ("" if place == WHOLE else f"/{place}")
        yield (
            key.encode(),
            orjson.dumps(
                RejectedMessage(
                    topic=partition.topic,
                    partition=partition.partition,
                    offset=offset,
                    index=None if place == WHOLE else place,
                    reason=reason,
                    error=error,
                )
            ),
        )
    if rejections:  # The causes stay out of the log, as they may quote the input.
        reasons = dict(Counter(rejection.reason for rejection in rejections))
        log.warning("rejected input from %s: %s", partition.topic, reasons)


class RejectionReporter:
    """It has a producer of its own, so that trouble with its topic never stops a tick."""

    def __init__(self, connection: Connection, topic: str) -> None:
        self._connection, self._topic = connection, topic
        self._waiting: list[tuple[bytes, bytes]] = []
        self._has_work, self._is_done = asyncio.Event(), asyncio.Event()
        self.trouble: str | None = None

    async def report(self, rejected: Iterable[tuple[TopicPartition, list[Rejection]]]) -> None:
        """Returns once the broker has them, unless the topic is in trouble."""
        if not (reports := [report for each in rejected for report in reports_of(*each)]):
            return
        if self.trouble and len(self._waiting) > _MOST_WAITING:
            log.warning(
                "%d rejections are counted, but will not be reported on %s", len(reports), self._topic
            )
            return
        self._waiting += reports
        self._has_work.set()
        self._is_done.clear()
        if not self.trouble:
            with suppress(TimeoutError):
                async with asyncio.timeout(_PATIENCE_S):
                    await self._is_done.wait()
            if not self._is_done.is_set():
                self.trouble = self.trouble or f"{self._topic} is slow to take them"

    async def run(self) -> None:
        while True:
            await self._has_work.wait()
            try:
                async with self._connection.producer() as producer:
                    while await self._has_work.wait():
                        sending = list(self._waiting)
                        await send_all(producer, self._topic, sending)
                        del self._waiting[: len(sending)]
                        if not self._waiting:
                            self.trouble = None
                            self._has_work.clear()
                            self._is_done.set()
            except (KafkaError, BrokerError, ConnectionError) as error:
                self.trouble = str(error) or type(error).__name__
                log.warning("rejections wait, and ticks go on: %s", self.trouble)
                await asyncio.sleep(_RETRY_S)
