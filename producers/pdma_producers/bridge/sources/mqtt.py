"""Reads an MQTT topic in a persistent session, and acknowledges a message once its events are written."""

import re
import secrets
from hashlib import blake2b

from paho.mqtt.client import topic_matches_sub

from pdma_producers.bridge.config import MqttSource
from pdma_producers.bridge.loading import Plan
from pdma_producers.bridge.outlet import Outlet
from pdma_producers.bridge.records import Converted, Record
from pdma_producers.bridge.sources.base import Context, Reader
from pdma_producers.bridge.sources.mqtt_connection import MqttConnection


class MqttReader(Reader):
    def __init__(self, plan: Plan, outlet: Outlet, context: Context) -> None:
        super().__init__(plan, outlet, context)
        assert isinstance(plan.source, MqttSource)
        self._source = source = plan.source
        self._filter = re.sub(r"^\$(share/[^/]+|queue|exclusive)/", "", source.topic)
        # The id names the session, so it must survive a restart and a new order of the sources.
        # Every broker takes 23 letters and digits.
        identity = "\0".join([context.topics[plan.rules.kind.name], source.topic, source.name or ""])
        self._client_id = source.client_id or f"pdma{blake2b(identity.encode(), digest_size=8).hexdigest()}"

    async def run(self) -> None:
        connection = MqttConnection(self._source, self.plan.tls, self._client_id, is_persistent=True)
        async with connection.subscribed(self._source.topic):
            while True:
                self.outlet.is_source_up = connection.is_subscribed
                records, receipts = await connection.take()
                async with self.outlet.in_progress:
                    await self.outlet.forward(self._on_our_topic(records))
                    connection.acknowledge(receipts)

    def _on_our_topic(self, records: list[Record]) -> list[Record]:
        """A session keeps the subscriptions of earlier configurations."""
        topics = {each.topic or "" for each in records}
        matching = {topic for topic in topics if topic_matches_sub(self._filter, topic)}
        ours, others = [each for each in records if each.topic in matching], Converted()
        others.skipped["filtered"] = len(records) - len(ours)
        self.outlet.account(others.skipped.total(), others)
        return ours

    async def preview(self, limit: int) -> None:
        """A member of a shared subscription would take messages away from the others, so this is none."""
        client_id = f"pdmadry{secrets.token_hex(8)}"
        connection = MqttConnection(self._source, self.plan.tls, client_id, is_persistent=False)
        async with connection.subscribed(self._filter):
            while limit > 0:
                records, _ = await connection.take()
                self.outlet.is_source_up = True
                await self.outlet.forward(records[:limit])
                limit -= len(records)
