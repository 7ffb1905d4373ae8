"""The bridge's Prometheus metrics. Labels come from the configuration, and never from a message."""

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)


def _counter(name: str, text: str, *labels: str) -> Counter:
    return Counter(f"pdma_bridge_{name}", text, ["source", *labels], registry=REGISTRY)


def _gauge(name: str, text: str) -> Gauge:
    return Gauge(f"pdma_bridge_{name}", text, ["source"], registry=REGISTRY)


MESSAGES = _counter("messages", "Messages that were read. A poll's answer is one.")
EVENTS = _counter("events", "Events that Kafka has acknowledged.")
SKIPPED = _counter("skipped", "Messages or items that were left out on purpose.", "reason")
REJECTED = _counter("rejected", "Messages or items that could not be converted or sent.", "reason")
EXPIRED = _counter("expired_messages", "Messages of a Kafka source that were deleted before they were read.")
REFUSED_REQUESTS = _counter("refused_requests", "Webhook requests that were turned away.", "status")
SOURCE_UP = _gauge("source_up", "1 while the source is connected, or its last poll gave a readable answer.")
KAFKA_UP = _gauge("kafka_up", "1 while Kafka answers, and takes the source's events.")
LAST_EVENT = _gauge("last_event_timestamp_seconds", "When Kafka last acknowledged an event.")
LAG = _gauge("lag_messages", "Messages that a Kafka source had yet to convert at its last read.")
