"""Polls Prometheus, or a GTFS Realtime feed, and leaves out the events that earlier polls gave."""

import asyncio
from abc import abstractmethod
from base64 import b64encode
from contextlib import suppress

import aiohttp
from yarl import URL

from pdma_producers.bridge.config import GtfsSource, PolledSource
from pdma_producers.bridge.loading import Plan
from pdma_producers.bridge.outlet import Outlet
from pdma_producers.bridge.records import Converted, Event, Record
from pdma_producers.bridge.sources.base import Context, Reader, SourceError, read_at_most
from pdma_producers.payloads import json_of
from pdma_stream.errors import quoted

_TIMEOUT_S = 30
_REMEMBERED_EVENTS = 100_000


class RecentEvents:
    """Two generations of hashes. An event that every poll repeats is always in the newer one."""

    def __init__(self, size: int = _REMEMBERED_EVENTS) -> None:
        self._size = size
        self._newer: set[int] = set()
        self._older: set[int] = set()

    def __len__(self) -> int:
        return len(self._newer) + len(self._older)

    def new_among(self, events: list[Event]) -> list[Event]:
        if len(self._newer) >= self._size:
            self._newer, self._older = set(), self._newer
        new = []
        for event in events:
            digest = hash(event.value)
            if digest not in self._newer and digest not in self._older:
                new.append(event)
            self._newer.add(digest)
        return new


class _PolledReader(Reader):
    def __init__(self, plan: Plan, outlet: Outlet, context: Context) -> None:
        super().__init__(plan, outlet, context)
        assert isinstance(plan.source, PolledSource)
        self._source, self._recent = plan.source, RecentEvents()
        self.shortest_pause_s = self.longest_pause_s = plan.source.every_s  # A feed may have a quota.

    async def run(self) -> None:
        clock = asyncio.get_running_loop().time
        while True:
            began = clock()
            await self._poll()
            await asyncio.sleep(began + self._source.every_s - clock())

    async def preview(self, limit: int) -> None:
        await self._poll()

    async def _poll(self) -> None:
        answer = await self._fetch()
        async with self.outlet.in_progress:
            # A large feed takes seconds, for which the other sources must not stand still.
            converted = await asyncio.to_thread(self.outlet.convert, [Record(answer)])
            is_whole = len(answer) <= self._source.max_bytes
            self.outlet.is_source_up, events = (
                is_whole and not converted.rejected["unreadable"],
                converted.events,
            )
            new, repeats = self._recent.new_among(events), Converted()
            repeats.skipped["repeat"] = len(events) - len(new)
            self.outlet.account(0, repeats)
            await self.outlet.send(new)

    @abstractmethod
    async def _fetch(self) -> bytes: ...

    async def _get(self, url: URL) -> tuple[int, bytes]:
        source, headers = self._source, dict(self._source.headers)
        if source.username:
            login = f"{source.username}:{source.secret('password') or ''}"
            headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"
        if token := source.secret("token"):
            if source.token_parameter:
                url = url.update_query({source.token_parameter: token})
            elif source.token_header:
                headers[source.token_header] = token
            else:
                headers["Authorization"] = f"Bearer {token}"
        # aiohttp keeps Authorization from another host, but would pass on a token in any other header.
        may_follow = not source.token_header
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=_TIMEOUT_S)) as session,
                session.get(
                    url, headers=headers, ssl=self.plan.tls or True, allow_redirects=may_follow
                ) as answer,
            ):
                return answer.status, await read_at_most(answer.content, source.max_bytes)
        except (aiohttp.ClientError, OSError, ValueError) as error:  # Its own text may quote the whole URL.
            cause = error.os_error.strerror if isinstance(error, aiohttp.ClientConnectorError) else None
            raise SourceError(
                f"cannot poll {source.shown_address}: {cause or type(error).__name__}"
            ) from None


class PrometheusReader(_PolledReader):
    async def _fetch(self) -> bytes:
        base = URL(self._source.url)
        path = base.path.rstrip("/").removesuffix("/api/v1/query") + "/api/v1/query"
        status, body = await self._get(
            base.with_path(path).with_query({**base.query, "query": self.plan.query})
        )
        if status == 200:
            return body
        cause = ""
        with suppress(ValueError, LookupError, TypeError):
            if status in (400, 422):  # These are about the query. Any other answer might echo a token.
                cause = f": {quoted(json_of(body)['error'], 300)}"
        raise SourceError(f"{self._source.shown_address} answers the query with status {status}{cause}")


class GtfsReader(_PolledReader):
    async def _fetch(self) -> bytes:
        if self._source.is_file:
            return await asyncio.to_thread(self._read_file)
        status, body = await self._get(URL(self._source.url))
        if status != 200:
            raise SourceError(f"{self._source.shown_address} answers with status {status}")
        return body

    def _read_file(self) -> bytes:
        assert isinstance(self._source, GtfsSource)
        try:
            with self._source.path(self.plan.folder).open("rb") as file:
                return file.read(self._source.max_bytes + 1)
        except OSError as error:
            raise SourceError(f"cannot read {self._source.shown_address}: {error.strerror}") from None
