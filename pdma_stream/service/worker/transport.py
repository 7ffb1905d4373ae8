"""Faust's Kafka transport, with a shorter long poll."""

from typing import Any

from faust.transport.drivers import aiokafka as driver

# While a poll for idle partitions is out, no other partition of that broker is fetched. Faust's takes 1.5 s.
LONG_POLL_MS = 100


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: driver.Transport) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._fetch_max_wait_ms = LONG_POLL_MS  # Read when the consumer starts.
        return consumer


class _Consumer(driver.Consumer):
    def _new_consumer_thread(self) -> driver.AIOKafkaConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)


class Transport(driver.Transport):
    Consumer = _Consumer
