"""A reader for each kind of source."""

from pdma_producers.bridge.loading import Plan
from pdma_producers.bridge.outlet import Outlet
from pdma_producers.bridge.sources.base import Context, Reader
from pdma_producers.bridge.sources.kafka import KafkaReader
from pdma_producers.bridge.sources.mqtt import MqttReader
from pdma_producers.bridge.sources.polled import GtfsReader, PrometheusReader
from pdma_producers.bridge.sources.webhook import WebhookReader

_READERS: dict[str, type[Reader]] = {
    "kafka": KafkaReader,
    "mqtt": MqttReader,
    "prometheus": PrometheusReader,
    "gtfs-realtime": GtfsReader,
    "webhook": WebhookReader,
}


def reader_for(plan: Plan, outlet: Outlet, context: Context) -> Reader:
    return _READERS[plan.source.kind](plan, outlet, context)
