"""Faust's Kafka transport, with a shorter long poll and less patience for a broker that hangs."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any, cast

from faust.transport.drivers import aiokafka as driver

from pdma_stream.wire.aiokafka_patches import limit_waiting
from pdma_stream.wire.refusals import RefusedError, refusal_of_write

# While a poll for idle partitions is out, no other partition of that broker is fetched. Faust's takes 1.5 s.
LONG_POLL_MS = 100


# Faust would log its every step under the name of the module that has the subclass.
FAUST_LOG = logging.getLogger("faust")


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    logger = FAUST_LOG

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._fetch_max_wait_ms = LONG_POLL_MS  # Read when the consumer starts.
        limit_waiting(consumer._client, transport.broker_timeout_s)
        return consumer


class _Consumer(driver.Consumer):
    logger = FAUST_LOG

    def _new_consumer_thread(self) -> driver.AIOKafkaConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)


class _Producer(driver.Producer):
    logger = FAUST_LOG

    def _new_producer(self, transactional_id: str | None = None) -> Any:
        producer, transport = super()._new_producer(transactional_id), cast(Transport, self.transport)
        limit_waiting(producer.client, transport.broker_timeout_s)
        return producer

    async def send(self, topic: str, *arguments: Any, **options: Any) -> Any:
        """Faust would only log a failure."""

        def note_refusal(receipt: asyncio.Future[Any]) -> None:
            if not receipt.cancelled() and (error := receipt.exception()):
                cast(Transport, self.transport).on_refusal(refusal_of_write(topic, error))

        receipt: Any = await super().send(topic, *arguments, **options)
        receipt.add_done_callback(note_refusal)
        return receipt


class Transport(driver.Transport):
    Consumer = _Consumer
    Producer = _Producer
    broker_timeout_s: float
    on_refusal: Callable[[RefusedError | None], object]
