"""A helper for futures whose outcome nobody waits for."""

import asyncio
from typing import Any


def ignore_failure(future: asyncio.Future[Any]) -> None:
    """Mark a finished future's error as seen, so that asyncio does not log it as never retrieved."""
    if not future.cancelled():
        future.exception()
