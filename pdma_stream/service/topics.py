"""The service's own topics, and how they are created."""

from collections.abc import Iterable

from pdma_stream.settings.service import Kafka
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics, ensure_topics

LOG, CHECKPOINTS, SERVER_TABLE = "region-log", "checkpoints", "server-table"
ROUTER_LOG, ROUTER_CHECKPOINTS = "directory-log", "directory-checkpoints"
ROUTES = "routes"
OUTPUTS = ("commands", "ticks", "rejected")

# Kafka compacts only closed segments, and by default closes one a week.
_COMPACTED = {
    "cleanup.policy": "compact",
    "segment.ms": "300000",
    "segment.bytes": str(50 * 2**20),  # The least that Confluent Cloud allows.
    "delete.retention.ms": "600000",
    "min.cleanable.dirty.ratio": "0.2",
}


def config_of(name: str, settings: Kafka) -> dict[str, str]:
    if name == ROUTES:  # A reader that is away for up to a day still finds every tombstone.
        return _COMPACTED | {"delete.retention.ms": "86400000"}
    if name not in (LOG, ROUTER_LOG):
        return _COMPACTED
    retention_ms = settings.log_retention_hours * 3_600_000
    return {"cleanup.policy": "delete", "retention.ms": str(retention_ms), "segment.ms": "3600000"}


async def ensure_public_topics(connection: Connection, topics: Topics) -> dict[str, int]:
    return await ensure_topics(
        connection, {name: {} for name in (*topics.inputs, *(topics[n] for n in OUTPUTS))}
    )


async def ensure_own_topics(
    connection: Connection,
    topics: Topics,
    names: Iterable[str] = (LOG, CHECKPOINTS, SERVER_TABLE),
    regions: int = 1,
) -> dict[str, int]:
    """Those that are missing get a partition for each region."""
    own = {topics[name]: config_of(name, connection.settings) for name in names}
    return await ensure_topics(connection, own, regions)
