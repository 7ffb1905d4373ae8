"""Takes messages by HTTP, and answers each request once its events have been written."""

import asyncio
import hmac
from base64 import b64decode
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from aiohttp import web

from pdma_producers.bridge import metrics
from pdma_producers.bridge.config import WebhookSource
from pdma_producers.bridge.loading import Plan
from pdma_producers.bridge.outlet import Outlet
from pdma_producers.bridge.records import Event, Record
from pdma_producers.bridge.sources.base import Context, Reader, read_at_most
from pdma_stream.errors import PdmaError
from pdma_stream.options import parse_http
from pdma_stream.wire.http import listening

_ROOM_BYTES = 64 * 2**20  # For the bodies of all requests in progress.
_LEAST_REQUEST_BYTES = 32 * 2**10
_READ_TIMEOUT_S = 10
_SEND_TIMEOUT_S = 10
_SECRET_HEADERS = ("authorization", "proxy-authorization", "cookie")


class WebhookReader(Reader):
    def __init__(self, plan: Plan, outlet: Outlet, context: Context) -> None:
        super().__init__(plan, outlet, context)
        assert isinstance(plan.source, WebhookSource)
        self.source, self._token = plan.source, plan.source.secret("token")
        self._reserved_bytes = 0
        self._waiting: dict[asyncio.Event, list[Event]] = {}
        """The events of each request that waits, by the signal that they were written."""
        self._has_news = asyncio.Event()
        self._previewed = asyncio.Semaphore(0)

    async def run(self) -> None:
        """The requests that arrive during one write share the next."""
        self.outlet.is_source_up = True
        while True:
            await self._has_news.wait()
            async with self.outlet.in_progress:
                self._has_news.clear()
                taken, self._waiting = self._waiting, {}
                await self.outlet.send([event for events in taken.values() for event in events])
                for is_written in taken:
                    is_written.set()

    async def preview(self, limit: int) -> None:
        self.outlet.is_source_up = True
        for _ in range(limit):
            await self._previewed.acquire()

    async def handle(self, request: web.Request) -> web.Response:
        if not self._is_allowed(request):
            return self._refuse(401, "the token is missing or wrong")
        size = self.source.max_bytes
        if request.content_length is not None and "Content-Encoding" not in request.headers:
            size = min(size, request.content_length)
        size = max(size, _LEAST_REQUEST_BYTES)
        if self._reserved_bytes >= _ROOM_BYTES:
            return self._refuse(503, "too many requests are waiting")
        self._reserved_bytes += size
        try:
            return await self._take(request)
        finally:
            self._reserved_bytes -= size

    async def _take(self, request: web.Request) -> web.Response:
        try:
            async with asyncio.timeout(_READ_TIMEOUT_S):
                body = await read_at_most(request.content, self.source.max_bytes)
        except TimeoutError:
            return self._refuse(408, "the body came too slowly")
        except (web.RequestPayloadError, ConnectionError):
            return self._refuse(400, "the body cannot be read")
        headers = [(name.lower(), value) for name, value in request.headers.items()]
        record = Record(body, headers=[header for header in headers if header[0] not in _SECRET_HEADERS])
        converted = self.outlet.convert([record])
        if self.context.is_dry_run:
            await self.outlet.send(converted.events)
            self._previewed.release()
            return self._refuse(503, "this is a dry run, so nothing was kept")
        if converted.events and not await self._write(converted.events):
            return self._refuse(503, "Kafka has not taken the events; send them again")
        if not converted.faults:
            return web.Response(status=204)
        status = 200 if converted.events else 413 if len(body) > self.source.max_bytes else 400
        outcome = {"sent": len(converted.events), "rejected": converted.rejected.total()}
        return web.json_response(outcome | {"error": converted.faults[0].error}, status=status)

    async def _write(self, events: list[Event]) -> bool:
        is_written = asyncio.Event()
        self._waiting[is_written] = events
        self._has_news.set()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_SEND_TIMEOUT_S):
                    await is_written.wait()
        finally:
            self._waiting.pop(is_written, None)
        return is_written.is_set()

    def _is_allowed(self, request: web.Request) -> bool:
        """Some senders know only Basic logins, and some can be given nothing but a URL."""
        if self._token is None:
            return "Origin" not in request.headers  # Or any web page could post to loopback.
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        in_query = request.query.get("token", "").encode(errors="replace")
        offered = [in_query, in_query.replace(b" ", b"+")]  # An unescaped + arrives as a space.
        if scheme.lower() == "bearer":
            offered.append(given.strip().encode(errors="replace"))
        elif scheme.lower() == "basic":
            with suppress(ValueError):
                offered.append(b64decode(given).partition(b":")[2])
        return any(hmac.compare_digest(each, self._token.encode()) for each in offered)

    def _refuse(self, status: int, error: str) -> web.Response:
        metrics.REFUSED_REQUESTS.labels(self.outlet.name, str(status)).inc()
        headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}.get(status)
        return web.json_response({"error": error}, status=status, headers=headers)


@asynccontextmanager
async def serving_webhooks(readers: Iterable[Reader]) -> AsyncIterator[None]:
    """Webhooks with the same `listen` share a server."""
    applications: dict[str, web.Application] = defaultdict(web.Application)
    for reader in readers:
        if isinstance(reader, WebhookReader):
            for method in ("POST", "PUT"):
                applications[reader.source.listen].router.add_route(method, reader.source.path, reader.handle)
    async with AsyncExitStack() as servers:
        for address, application in applications.items():
            try:
                await servers.enter_async_context(listening(application, *parse_http(address)))
            except PdmaError as error:
                raise PdmaError(str(error).replace("--http", "a webhook's listen")) from None
        yield
