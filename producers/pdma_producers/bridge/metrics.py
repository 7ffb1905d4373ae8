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
REFUSED_REQUESTS = _counter("refused_requests", "Webhook requests that were turned away.", "status")
SOURCE_UP = _gauge("source_up", "1 while the source is connected, or its last poll was answered.")
KAFKA_UP = _gauge("kafka_up", "1 unless the source's events are waiting for Kafka.")
LAST_EVENT = _gauge("last_event_timestamp_seconds", "When Kafka last acknowledged an event.")
LAG = _gauge("lag_messages", "Messages that a Kafka source has yet to read.")
