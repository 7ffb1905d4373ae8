"""The records that the Faust agent has received for one partition, until its runner takes them."""

import asyncio
from collections import deque

MOST_BYTES = 64 * 2**20


class AgentQueue:
    """Putting never waits, so a slow region holds up no other.

    A record that does not fit is dropped, and the runner later reads it from Kafka like any other gap.
    """

    def __init__(self) -> None:
        self._records: deque[tuple[int, bytes]] = deque()
        self._bytes = 0
        self._changed = asyncio.Event()
        self.end = 0
        """The offset after the last record that the agent has seen."""
        self.is_flowing = False
        """Whether Faust delivers records. It does not during a rebalance, or while it recovers its table."""
        self._may_have_gap = False

    def resume(self) -> None:
        """Note that Faust delivers again. It may have skipped earlier records, so one catch-up is due."""
        self.is_flowing = self._may_have_gap = True
        self._changed.set()

    def suspend(self) -> None:
        self.is_flowing = False
        self._changed.set()

    def put(self, offset: int, message: bytes) -> None:
        self.end = max(self.end, offset + 1)
        if self._bytes < MOST_BYTES:
            self._records.append((offset, message))
            self._bytes += len(message)
        self._changed.set()

    def has(self, offset: int) -> bool:
        """Whether the record at this offset is next in the queue. Earlier ones are dropped as repeats."""
        while self._records and self._records[0][0] < offset:
            self._pop()
        return bool(self._records) and self._records[0][0] == offset

    def take(self, offset: int, most: int) -> list[tuple[int, bytes]]:
        """Remove and return the records from this offset on, up to the first gap."""
        taken: list[tuple[int, bytes]] = []
        while len(taken) < most and self.has(offset + len(taken)):
            taken.append(self._pop())
        return taken

    def needs_catch_up(self, offset: int) -> bool:
        """Whether the log may hold a record at this offset that Faust will not deliver."""
        return self._may_have_gap or not self.is_flowing or offset < self.end

    def begin_catch_up(self) -> None:
        self._may_have_gap = False

    async def changed(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _pop(self) -> tuple[int, bytes]:
        record = self._records.popleft()
        self._bytes -= len(record[1])
        return record
