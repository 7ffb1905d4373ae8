"""Follows a drain, tick by tick, until it is done or blocked."""

import time
from collections import Counter
from collections.abc import AsyncIterator
from typing import NamedTuple

from pdma_stream.errors import PdmaError
from pdma_stream.notation import utc
from pdma_stream.steering.session import Session
from pdma_stream.steering.ticks import Tick
from pdma_stream.views.drains import progress, what_blocks

_BLOCKED_TICKS = 2
"""One is not enough, since room may be about to come free."""


class Progress(NamedTuple):
    time: int
    services: int
    arriving: int
    blocked: Counter[str]

    def __str__(self) -> str:
        blocked = f" ({what_blocks(self.blocked)})" if self.blocked else ""
        return f"{utc(self.time)}  {progress(self.services, self.arriving)}{blocked}"


async def follow_drain(session: Session, server: str, since: int) -> AsyncIterator[Progress]:
    """From the tick at this time, up to the one after which the server is empty."""
    blocked_ticks, deadline = 0, time.monotonic() + session.timeout_s
    while time.monotonic() < deadline:
        for ticks in session.ticks.take_whole(since):
            yield (now := _progress_in(ticks, server))
            if not (left := now.services + now.arriving):
                return
            blocked_ticks = blocked_ticks + 1 if now.blocked.total() >= left else 0
            if blocked_ticks >= _BLOCKED_TICKS:
                raise PdmaError(
                    f"the drain of {server} is blocked: {what_blocks(now.blocked)}. It stays in force"
                )
            deadline = time.monotonic() + session.timeout_s
        await session.ticks.poll()
    raise PdmaError(
        f"no tick has run in all regions for {session.timeout_s:g} s (--timeout); see `pdma status`. "
        "The drain stays in force"
    )


def _progress_in(ticks: list[Tick], server: str) -> Progress:
    drains = [drain for tick in ticks for drain in tick.get("drains", ()) if drain["server"] == server]
    if not (own := [drain for drain in drains if drain["is_own"]]):
        raise PdmaError(f"{server} no longer drains: it is down, or someone has ended the drain")
    # The server's region hears a tick late that others' services have left, so its count is the safe one.
    return Progress(
        time=ticks[0]["time"],
        services=sum(drain["services"] for drain in own),
        arriving=sum(drain["arriving"] for drain in own),
        blocked=sum((Counter(drain["blocked"]) for drain in drains), Counter[str]()),
    )
