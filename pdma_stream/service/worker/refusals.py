"""Remembers that Kafka has refused a worker something, since a retry that has yet to fail looks healthy."""

import logging
import time

from pdma_stream.service.topic_watch import LEAST_MESSAGE_BYTES
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.refusals import as_refusal

log = logging.getLogger(__name__)

_STANDS_FOR_S = 40  # By then a region has written all its topics again, its checkpoints too.


class Refusals:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._last, self._until = "", 0.0

    @property
    def standing(self) -> str | None:
        return self._last if time.monotonic() < self._until else None

    def note(self, error: BaseException | None, written_with_bytes: int | None = None) -> bool:
        """Returns whether it was a refusal. Without the right to read a size limit, we find it by halving."""
        if not (refusal := as_refusal(error)):
            return False
        if refusal.is_of_size and written_with_bytes and written_with_bytes > LEAST_MESSAGE_BYTES:
            connection, half = self._connection, max(written_with_bytes // 2, LEAST_MESSAGE_BYTES)
            connection.max_message_bytes = min(connection.max_message_bytes, half)
            log.warning(
                "%s. Until then, messages are kept under %d bytes", refusal, connection.max_message_bytes
            )
        else:
            self._last, self._until = str(refusal), time.monotonic() + _STANDS_FOR_S
            log.error("%s", refusal)
        return True
