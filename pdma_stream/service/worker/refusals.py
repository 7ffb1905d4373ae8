"""Remembers for a while that Kafka has refused a request.

Otherwise the worker would look healthy during each retry, until that retry fails too.
"""

import logging
import time

from pdma_stream.service.topic_watch import LEAST_MESSAGE_BYTES
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.refusals import as_refusal

log = logging.getLogger(__name__)

# Within this time a region writes to each of its topics again, so a lasting refusal is repeated.
_REMEMBER_FOR_S = 40


class Refusals:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._last, self._until = "", 0.0

    @property
    def recent(self) -> str | None:
        return self._last if time.monotonic() < self._until else None

    def note(self, error: BaseException | None, written_with_bytes: int | None = None) -> bool:
        """Log and remember the error if it is a refusal, and return whether it is.

        `written_with_bytes` is the size limit under which we wrote. If Kafka found a message too large, the
        limit is halved. That is how a worker without the right to read a topic's limit finds it.
        """
        if not (refusal := as_refusal(error)):
            return False
        if refusal.is_of_size and written_with_bytes and written_with_bytes > LEAST_MESSAGE_BYTES:
            connection, half = self._connection, max(written_with_bytes // 2, LEAST_MESSAGE_BYTES)
            connection.max_message_bytes = min(connection.max_message_bytes, half)
            log.warning(
                "%s. Until then, messages are kept under %d bytes", refusal, connection.max_message_bytes
            )
        else:
            self._last, self._until = str(refusal), time.monotonic() + _REMEMBER_FOR_S
            log.error("%s", refusal)
        return True
