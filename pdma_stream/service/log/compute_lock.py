"""A worker's state machines compute one at a time: together, their threads would starve the event loop."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

_LONGEST_HOLD_S = 2.0
_GROWTH = 4


class ComputeLock:
    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._overruns = 0

    @property
    def is_held(self) -> bool:
        return self._lock.locked()

    @asynccontextmanager
    async def hold(self) -> AsyncIterator[None]:
        """Hold the lock up to a deadline. Then the next holder starts too, so a stuck region stalls no other.

        Each holder that misses its deadline quadruples the next one's time limit. Otherwise slow regions
        would soon all run at once.
        """
        await self._lock.acquire()
        has_overrun = False

        def let_the_next_in() -> None:
            nonlocal has_overrun
            has_overrun = True
            self._overruns += 1
            self._lock.release()

        hold_s = _LONGEST_HOLD_S * _GROWTH**self._overruns
        timer = asyncio.get_running_loop().call_later(hold_s, let_the_next_in)
        try:
            yield
        finally:
            timer.cancel()
            if has_overrun:
                self._overruns -= 1
            else:
                self._lock.release()
