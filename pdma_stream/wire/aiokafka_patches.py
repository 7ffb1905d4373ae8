"""Where aiokafka 0.14 needs correcting. This reaches into it, which is why its version is bound tightly."""

import math
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.protocol.group import JoinGroupRequest, SyncGroupRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord

_METADATA_MAX_AGE_MS = 10_000  # So that an idle client has heard of a lost broker before its next use.


def limit_waiting(client: AIOKafkaClient, timeout_s: float) -> None:
    """Give up on one broker after this long, while a call goes on trying others for as long as before.

    aiokafka has one timeout for both, so a broker that hangs would use up the whole call.
    """
    whole_call_s, connect = client._request_timeout_ms / 1000, client._get_conn
    client._request_timeout_ms = int(timeout_s * 1000 / 2)  # For each step of connecting.

    def limited(connection: Any) -> Any:
        send = connection.send

        def send_in_time(request: Any, expect_response: bool = True) -> Any:
            waits_for_other_members = isinstance(request, JoinGroupRequest | SyncGroupRequest)
            connection._request_timeout = whole_call_s if waits_for_other_members else timeout_s
            return send(request, expect_response)

        return send_in_time

    async def connection_to(node: int, **options: Any) -> Any:
        connection = await connect(node, **options)
        if connection and "send" not in vars(connection):
            connection.send = limited(connection)
        return connection

    client._get_conn = connection_to
    client._metadata_max_age_ms = _METADATA_MAX_AGE_MS


def outwait_elections(producer: AIOKafkaProducer) -> None:
    """aiokafka drops what has waited through an outage, if the broker comes back before it has a leader."""
    producer._message_accumulator._batch_ttl = math.inf


def accept_empty_control_batches() -> None:
    """Compaction empties the markers of old transactions. aiokafka would raise on one at every read."""

    def is_abort(_: PartitionRecords, batch: Any) -> bool:
        marker = next(batch, None)
        return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)

    PartitionRecords._contains_abort_marker = is_abort
