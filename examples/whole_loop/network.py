"""Real sockets with emulated delays. Only the proxies know the delays; the scheduler has to learn them."""

import asyncio
import json
import random
import socket
from contextlib import closing, suppress
from typing import Any

from pdma_stream.demo.ports import LOOPBACK

Message = dict[str, Any]

SITES_KM = {"west": 0.0, "mill": 8.0, "park": 16.0, "east": 24.0}
"""Where each site stands along a road."""
ROAD_KM = max(SITES_KM.values())
_BASE_MS, _MS_PER_KM, _JITTER = 8, 6, 0.1
_SLOW_UPLINK_MS = {"park": 25}  # So the nearest site is not always the fastest.
_KM_PER_DEGREE = 111.2
_LONGEST_LINE_BYTES = 2**24


def coordinates(km: float) -> dict[str, float]:
    return {"lat": 45 + km / _KM_PER_DEGREE, "lon": 10.0}


class Peer:
    """Sends a line of JSON to an address, and waits for the line that answers it."""

    def __init__(self, name: str) -> None:
        self.name = name

    async def ask(self, address: str, /, **request: Any) -> Message:
        host, _, port = address.rpartition(":")
        reader, writer = await asyncio.open_connection(host, int(port), limit=_LONGEST_LINE_BYTES)
        with closing(writer):
            writer.write(json.dumps({"sender": self.name} | request).encode() + b"\n")
            return json.loads(await reader.readline())


class Server:
    """Answers one line on each connection."""

    def __init__(self) -> None:
        self._socket = socket.create_server((LOOPBACK, 0))
        self.address = f"{LOOPBACK}:{self._socket.getsockname()[1]}"

    async def answer(self, request: Message) -> Message:
        raise NotImplementedError

    async def listen(self) -> asyncio.Server:
        return await asyncio.start_server(self._serve, sock=self._socket, limit=_LONGEST_LINE_BYTES)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(asyncio.CancelledError):  # Ctrl-C is not this request's error.
            if line := await reader.readline():
                writer.write(json.dumps(await self.answer(json.loads(line))).encode() + b"\n")


class Proxy(Server):
    """Stands before a site, and holds each request and its answer for as long as the way would take."""

    def __init__(self, site: str, upstream: Server, places_km: dict[str, float]) -> None:
        super().__init__()
        self._site, self.upstream, self._places_km = site, upstream, places_km

    async def answer(self, request: Message) -> Message:
        km = abs(self._places_km[request["sender"]] - SITES_KM[self._site])
        round_trip_ms = _BASE_MS + _MS_PER_KM * km + _SLOW_UPLINK_MS.get(self._site, 0)
        one_way_s = round_trip_ms * random.uniform(1 - _JITTER, 1 + _JITTER) / 2000
        await asyncio.sleep(one_way_s)
        answer = await Peer(request["sender"]).ask(self.upstream.address, **request)
        await asyncio.sleep(one_way_s)
        return answer
