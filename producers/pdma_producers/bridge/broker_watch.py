"""Asks Kafka for a sign of life. While no event comes, nothing else would notice that it has gone."""

import asyncio
import math
import time
from contextlib import AsyncExitStack

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from pdma_producers.bridge.sender import giving_up
from pdma_stream.errors import BrokerError
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.metadata import metadata_of

_ASK_EVERY_S = 2
_AWAY_AFTER_S = 10


class BrokerWatch:
    def __init__(self, connection: Connection, max_outage_s: float | None) -> None:
        self._connection, self._max_outage_s = connection, max_outage_s
        self._open = AsyncExitStack()
        self._admin: AIOKafkaAdminClient | None = None
        self._asking_since = math.inf

    @property
    def is_up(self) -> bool:
        return time.monotonic() - self._asking_since < _AWAY_AFTER_S

    async def run(self) -> None:
        """Until Kafka has been away for longer than `--max-outage`."""
        async with self._open:
            while True:
                self._asking_since = time.monotonic()
                async with giving_up(self._connection, self._max_outage_s):
                    while not await self._is_answered():
                        await asyncio.sleep(_ASK_EVERY_S)
                self._asking_since = math.inf
                await asyncio.sleep(_ASK_EVERY_S)

    async def _is_answered(self) -> bool:
        try:
            self._admin = self._admin or await self._open.enter_async_context(self._connection.admin())
            await metadata_of(self._admin, [])
        except (KafkaError, BrokerError, OSError):
            self._admin = None
            await self._open.aclose()
            return False
        return True
