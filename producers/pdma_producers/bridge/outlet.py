"""Where a source hands its records: to Kafka here, and to the terminal in `dry_run.py`."""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence

from pdma_producers.bridge import metrics
from pdma_producers.bridge.broker_watch import BrokerWatch
from pdma_producers.bridge.conversion import Converter
from pdma_producers.bridge.records import REJECTIONS, SKIPS, Converted, Event, Fault, Record
from pdma_producers.bridge.sender import Sender
from pdma_stream.errors import quoted

log = logging.getLogger(__name__)

_REPORT_EVERY_S = 60
_SLICE_BYTES = 2**21


class Outlet(ABC):
    def __init__(self, name: str, converter: Converter) -> None:
        self.name, self._converter = name, converter
        self.is_source_up = False
        self.in_progress = asyncio.Lock()
        """A source holds this from sending to acknowledging. A clean stop waits for it."""

    def convert(self, records: Sequence[Record]) -> Converted:
        converted = self._converter.convert(records, round(time.time(), 3))
        self.account(len(records), converted)
        return converted

    async def forward(self, records: Sequence[Record]) -> None:
        """Convert and send, a slice at a time.

        A compressed fetch of arrays can hold millions of events. All at once, they would fill the memory, and
        keep the event loop from Kafka's heartbeats.
        """
        start = size = 0
        for end, record in enumerate(records, 1):
            size += len(record.value or b"")
            if size >= _SLICE_BYTES or end == len(records):
                await self.send(self.convert(records[start:end]).events)
                await asyncio.sleep(0)
                start, size = end, 0

    @abstractmethod
    def account(self, messages: int, converted: Converted) -> None:
        """Count and report what became of so many messages."""

    @abstractmethod
    async def send(self, events: list[Event]) -> None:
        """Returns once the source may acknowledge the events' messages."""


def described(fault: Fault) -> str:
    topic, place = fault.record.topic, fault.record.place
    where = f" on {quoted(topic)}" if topic else ""
    where += f", partition {place[0]}, offset {place[1]}" if place else ""
    return f"rejected a message{where}: {fault.error}"


class KafkaOutlet(Outlet):
    def __init__(self, name: str, converter: Converter, sender: Sender, watch: BrokerWatch) -> None:
        super().__init__(name, converter)
        self.sender, self._watch = sender, watch
        self._reported_at = dict.fromkeys(REJECTIONS, -math.inf)
        self._unreported = dict.fromkeys(REJECTIONS, 0)
        self._messages, self._events = metrics.MESSAGES.labels(name), metrics.EVENTS.labels(name)
        self._skipped = {reason: metrics.SKIPPED.labels(name, reason) for reason in SKIPS}
        self._rejected = {reason: metrics.REJECTED.labels(name, reason) for reason in REJECTIONS}
        self._last_event = metrics.LAST_EVENT.labels(name)
        metrics.SOURCE_UP.labels(name).set_function(lambda: self.is_source_up)
        metrics.KAFKA_UP.labels(name).set_function(lambda: self.is_kafka_up)

    @property
    def is_kafka_up(self) -> bool:
        return self.sender.is_up and self._watch.is_up

    def account(self, messages: int, converted: Converted) -> None:
        self._messages.inc(messages)
        for reason, count in converted.skipped.items():
            self._skipped[reason].inc(count)
        for reason, count in converted.rejected.items():
            self._reject(next(fault for fault in converted.faults if fault.reason == reason), count)

    async def send(self, events: list[Event]) -> None:
        if not events:
            return
        if too_large := await self.sender.send(events):
            error = "the event is larger than its topic's max.message.bytes"
            self._reject(Fault("too_large", error, Record(None)), too_large)
        if len(events) > too_large:
            self._events.inc(len(events) - too_large)
            self._last_event.set_to_current_time()

    def _reject(self, example: Fault, count: int) -> None:
        """Each reason has its own limit, so that a flood of one fault hides no other."""
        reason, now = example.reason, time.monotonic()
        self._rejected[reason].inc(count)
        self._unreported[reason] += count
        if now - self._reported_at[reason] >= _REPORT_EVERY_S:
            count, self._unreported[reason], self._reported_at[reason] = self._unreported[reason], 0, now
            log.warning("%s: %s (%s: %d since the last report)", self.name, described(example), reason, count)
