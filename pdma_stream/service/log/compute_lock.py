"""A worker's state machines compute one at a time: together, their threads would starve the event loop."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

_LONGEST_HOLD_S = 2


class ComputeLock:
    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    @property
    def is_held(self) -> bool:
        return self._lock.locked()

    @asynccontextmanager
    async def hold(self) -> AsyncIterator[None]:
        """A holder that overruns goes on beside the next, so that a stuck region stalls no other."""
        await self._lock.acquire()
        is_released = False

        def release() -> None:
            nonlocal is_released
            if not is_released:
                is_released = True
                self._lock.release()

        timer = asyncio.get_running_loop().call_later(_LONGEST_HOLD_S, release)
        try:
            yield
        finally:
            timer.cancel()
            release()
