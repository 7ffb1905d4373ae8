"""Writes one source's events to Kafka, through outages of any length. It holds only what it is sending."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from pdma_producers.bridge.records import Event
from pdma_stream.errors import BrokerError
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.refusals import RefusedError
from pdma_stream.wire.topics import ensure_topics
from pdma_stream.wire.transfer import partition_of, send_all

log = logging.getLogger(__name__)

_BATCH_BYTES = 200_000  # Below the producer's own limit, so that it does not split what we give it.
_RECORD_OVERHEAD_BYTES = 20
_ATTEMPT_S = 30
_STUCK_AFTER_S = 5
_RETRY_S = 1


class GaveUpError(BrokerError):
    """Kafka has been away for longer than `--max-outage`."""


@asynccontextmanager
async def giving_up(connection: Connection, max_outage_s: float | None) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(max_outage_s):
            yield
    except TimeoutError:
        raise GaveUpError(f"Kafka at {connection.address} took nothing for {max_outage_s:g} s") from None


class Sender:
    """One task uses it at a time.

    After any failure it starts a new producer, because a failed batch leaves a gap in an idempotent
    producer's sequence numbers.
    """

    def __init__(self, connection: Connection, topic: str, max_outage_s: float | None) -> None:
        self._connection, self._topic, self._max_outage_s = connection, topic, max_outage_s
        self._open = AsyncExitStack()
        self._producer: AIOKafkaProducer | None = None
        self._has_started = False
        self._busy_since: float | None = None
        self._batch_bytes = _BATCH_BYTES

    @property
    def is_up(self) -> bool:
        is_stuck = self._busy_since is not None and time.monotonic() - self._busy_since > _STUCK_AFTER_S
        return self._has_started and not is_stuck

    async def start(self) -> None:
        """Returns once the topic is there. A refusal at this point needs the operator, and is raised."""
        await self.send([])
        self._has_started = True

    async def close(self) -> None:
        self._producer = None
        await self._open.aclose()

    async def send(self, events: list[Event]) -> int:
        """Returns once Kafka has them all, but for those that are too large for it. It counts these."""
        self._busy_since = time.monotonic()
        try:
            async with giving_up(self._connection, self._max_outage_s):
                return await self._send_until_done(events)
        finally:
            self._busy_since = None

    async def _send_until_done(self, events: list[Event]) -> int:
        too_large: list[Event] = []
        while True:
            shares: dict[int, list[Event]] = {}
            try:
                producer = await self._connected()
                shares = await self._by_partition(producer, events)
                sends = (self._send_share(producer, *share, too_large) for share in shares.items())
                for outcome in await asyncio.gather(*sends, return_exceptions=True):
                    if outcome is not None:
                        raise outcome
                return len(too_large)
            except (KafkaError, BrokerError, OSError) as error:
                if isinstance(error, RefusedError) and not self._has_started:
                    raise
                if shares:
                    events = [event for share in shares.values() for event in share]
                await self.close()
                if not (isinstance(error, RefusedError) and error.is_of_size):
                    log.warning(
                        "cannot write to %s, and will try again: %s", self._topic, str(error) or "no answer"
                    )
                    await asyncio.sleep(_RETRY_S)

    async def _connected(self) -> AIOKafkaProducer:
        if self._producer is None:
            await ensure_topics(self._connection, {self._topic: {}})
            self._producer = await self._open.enter_async_context(self._connection.producer())
        return self._producer

    async def _by_partition(self, producer: AIOKafkaProducer, events: list[Event]) -> dict[int, list[Event]]:
        async with asyncio.timeout(_ATTEMPT_S):
            partitions = sorted(await producer.partitions_for(self._topic))
        shares = defaultdict(list)
        for event in events:
            shares[partition_of(event.key, partitions)].append(event)
        return shares

    async def _send_share(
        self, producer: AIOKafkaProducer, partition: int, share: list[Event], too_large: list[Event]
    ) -> None:
        """Sends one batch at a time, so that no event overtakes a failed one. Removes what is settled."""
        while share:
            count, size = self._next_batch(share)
            try:
                async with asyncio.timeout(_ATTEMPT_S):
                    await send_all(producer, self._topic, share[:count], partition)
            except RefusedError as error:
                if error.is_of_size and count == 1:
                    too_large.append(share.pop(0))
                elif error.is_of_size:  # The topic's limit applies to a whole batch.
                    self._batch_bytes = min(self._batch_bytes, size // 2)
                raise
            del share[:count]

    def _next_batch(self, share: list[Event]) -> tuple[int, int]:
        """How many of the first events make a batch, and their bytes."""
        size = 0
        for count, (key, value) in enumerate(share):
            more = len(key) + len(value) + _RECORD_OVERHEAD_BYTES
            if count and size + more > self._batch_bytes:
                return count, size
            size += more
        return len(share), size
