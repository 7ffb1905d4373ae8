"""Sends messages without waiting for each, and waits for all of them when asked."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError, KafkaTimeoutError

from pdma_producers.packing import Message
from pdma_stream.errors import BrokerError
from pdma_stream.wire.aiokafka_internals import never_expire_batches
from pdma_stream.wire.futures import ignore_failure
from pdma_stream.wire.topics import Topics

log = logging.getLogger(__name__)

WARN_AFTER_S = 5


class Outbox:
    """The producer retries for ever, so the limit on an outage is kept here."""

    def __init__(self, producer: AIOKafkaProducer, topics: Topics, address: str, max_outage_s: float) -> None:
        never_expire_batches(producer)
        self._producer = producer
        self._topics = topics
        self._address = address
        self._max_outage_s = max_outage_s
        self._receipts: deque[asyncio.Future[object]] = deque()

    async def send(self, message: Message) -> None:
        receipt = await self._patiently(partial(self._enqueue, message))
        receipt.add_done_callback(ignore_failure)  # Only the first failure is raised.
        self._receipts.append(receipt)

    async def acknowledged(self) -> None:
        """Return once the broker has every message sent so far."""
        while self._receipts:
            await self._patiently(partial(asyncio.shield, self._receipts[0]))
            self._receipts.popleft()

    async def _enqueue(self, message: Message) -> Any:
        kind, partition, key, value = message
        while True:
            try:
                return await self._producer.send(self._topics[kind], value, key, partition)
            except KafkaTimeoutError:  # The buffer stayed full and did not take it, so this is no repeat.
                continue

    async def _patiently(self, operation: Callable[[], Awaitable[Any]]) -> Any:
        warning = asyncio.get_running_loop().call_later(
            WARN_AFTER_S, log.warning, "Kafka at %s does not answer; still trying", self._address
        )
        try:
            async with asyncio.timeout(self._max_outage_s):
                return await operation()
        except TimeoutError:
            raise BrokerError(
                f"Kafka at {self._address} gave no answer for {self._max_outage_s:g} s"
            ) from None
        except KafkaError as error:
            raise BrokerError(f"Kafka at {self._address} refused a message: {error}") from None
        finally:
            warning.cancel()
