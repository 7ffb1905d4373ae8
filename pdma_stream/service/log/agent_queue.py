"""The records that the Faust agent has received for one partition, until its runner takes them."""

import asyncio
from collections import deque

MOST_BYTES = 64 * 2**20


class AgentQueue:
    """The agent never waits here, so a slow region holds up no other. What does not fit is read again."""

    def __init__(self) -> None:
        self._records: deque[tuple[int, bytes]] = deque()
        self._bytes = 0
        self._changed = asyncio.Event()
        self.end = 0
        """The offset after the last record that the agent has seen."""
        self.is_flowing = False
        """False during a rebalance, and until Faust has recovered its table."""
        self._has_gap = False

    def resume(self) -> None:
        """Faust delivers from here on. It may have skipped what came before."""
        self.is_flowing = self._has_gap = True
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
        """Whether this record comes next. Earlier ones are repeats, and are dropped."""
        while self._records and self._records[0][0] < offset:
            self._pop()
        return bool(self._records) and self._records[0][0] == offset

    def take(self, offset: int, most: int) -> list[tuple[int, bytes]]:
        """The records from this offset on, up to the first gap."""
        taken: list[tuple[int, bytes]] = []
        while len(taken) < most and self.has(offset + len(taken)):
            taken.append(self._pop())
        return taken

    def needs_catch_up(self, offset: int) -> bool:
        """Whether the log may hold this record, and the agent will not bring it."""
        return self._has_gap or not self.is_flowing or offset < self.end

    def begin_catch_up(self) -> None:
        self._has_gap = False

    async def changed(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _pop(self) -> tuple[int, bytes]:
        record = self._records.popleft()
        self._bytes -= len(record[1])
        return record
