"""What the readers have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from aiohttp import StreamReader

from pdma_producers.bridge.loading import Plan
from pdma_producers.bridge.outlet import Outlet
from pdma_stream.errors import PdmaError
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics


class SourceError(PdmaError):
    """A source cannot be reached, or refuses us. The text holds no secret."""


@dataclass(frozen=True)
class Context:
    connection: Connection | None
    """To our own cluster. A dry run may have none."""
    topics: Topics
    is_dry_run: bool = False


class Reader(ABC):
    """A reader takes in no more than a bounded amount while it waits for its outlet."""

    def __init__(self, plan: Plan, outlet: Outlet, context: Context) -> None:
        self.plan, self.outlet, self.context = plan, outlet, context
        self.shortest_pause_s, self.longest_pause_s = 0.5, 10.0
        """Between two attempts to reach the source."""

    @abstractmethod
    async def run(self) -> None:
        """Feed the outlet until the source fails, and then raise a `SourceError`. It is then called again."""

    @abstractmethod
    async def preview(self, limit: int) -> None:
        """Feed the outlet so many messages at most, and disturb neither the source nor a running bridge."""


async def read_at_most(body: StreamReader, max_bytes: int) -> bytes:
    """One byte more if the body is too large. The limit applies after decompression."""
    data = bytearray()
    while len(data) <= max_bytes and (chunk := await body.read(min(max_bytes + 1 - len(data), 2**16))):
        data += chunk
    return bytes(data)
