"""The bridge's process: a task for each source, and the routes for health and metrics."""

import asyncio
import logging
import signal
import traceback
from contextlib import AsyncExitStack, suppress

from aiohttp import web
from prometheus_client import generate_latest

from pdma_producers.bridge import metrics
from pdma_producers.bridge.broker_watch import BrokerWatch
from pdma_producers.bridge.conversion import Converter
from pdma_producers.bridge.loading import Plan
from pdma_producers.bridge.outlet import KafkaOutlet
from pdma_producers.bridge.sender import GaveUpError, Sender
from pdma_producers.bridge.sources import reader_for
from pdma_producers.bridge.sources.base import Context, Reader
from pdma_producers.bridge.sources.webhook import serving_webhooks
from pdma_stream.errors import PdmaError
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.http import METRICS_TYPE, listening
from pdma_stream.wire.topics import Topics

log = logging.getLogger(__name__)

DEFAULT_HTTP = ("127.0.0.1", 6068)
_FINISH_S = 5


class Bridge:
    def __init__(
        self,
        plans: list[Plan],
        connection: Connection,
        topics: Topics,
        max_event_bytes: int,
        max_outage_s: float | None,
    ) -> None:
        self._outlets: list[KafkaOutlet] = []
        self._readers: list[Reader] = []
        self._watch = BrokerWatch(connection, max_outage_s)
        for plan in plans:
            sender = Sender(connection, topics[plan.rules.kind.name], max_outage_s)
            outlet = KafkaOutlet(plan.name, Converter(plan.rules, max_event_bytes), sender, self._watch)
            self._outlets.append(outlet)
            self._readers.append(reader_for(plan, outlet, Context(connection, topics)))

    async def run(self, http: tuple[str, int] | None) -> None:
        """Until a signal, or a failure that needs the operator."""
        is_stopped = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, is_stopped.set)
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(serving_webhooks(self._readers))
            try:
                await stack.enter_async_context(listening(self._routes(), *(http or DEFAULT_HTTP)))
            except PdmaError as error:
                if http:
                    raise
                log.warning("%s; going on without metrics", error)  # Another bridge may have the default.
            tasks = [
                asyncio.create_task(_feed(*pair)) for pair in zip(self._readers, self._outlets, strict=True)
            ]
            tasks += [
                asyncio.create_task(self._watch.run()),
                asyncio.create_task(self._finish_when(is_stopped)),
            ]
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            done.pop().result()

    async def _finish_when(self, is_stopped: asyncio.Event) -> None:
        await is_stopped.wait()
        with suppress(TimeoutError):
            async with asyncio.timeout(_FINISH_S):
                await asyncio.gather(*(outlet.in_progress.acquire() for outlet in self._outlets))

    def _routes(self) -> web.Application:
        async def health(_: web.Request) -> web.Response:
            return web.Response(text="ok\n")

        async def readiness(_: web.Request) -> web.Response:
            problems = [
                f"{outlet.name}: waits for {'its source' if outlet.is_kafka_up else 'Kafka'}\n"
                for outlet in self._outlets
                if not (outlet.is_kafka_up and outlet.is_source_up)
            ]
            return web.Response(text="".join(problems) or "ready\n", status=503 if problems else 200)

        async def exposition(_: web.Request) -> web.Response:
            return web.Response(
                body=generate_latest(metrics.REGISTRY), headers={"Content-Type": METRICS_TYPE}
            )

        application = web.Application()
        for path, handler in {"/healthz": health, "/readyz": readiness, "/metrics": exposition}.items():
            application.router.add_get(path, handler)
        return application


async def _feed(reader: Reader, outlet: KafkaOutlet) -> None:
    try:
        await outlet.sender.start()
        log.info("%s: feeding %s", outlet.name, reader.context.topics[reader.plan.rules.kind.name])
        pause_s = 0.0
        while True:
            try:
                await reader.run()
            except GaveUpError:
                raise
            except Exception as error:  # Whatever befalls one source, the others go on.
                pause_s = 0 if outlet.is_source_up else 2 * pause_s
                pause_s = min(max(pause_s, reader.shortest_pause_s), reader.longest_pause_s)
                outlet.is_source_up = False
                log.warning("%s: %s; trying again in %g s", outlet.name, _cause_of(error), pause_s)
            await asyncio.sleep(pause_s)
    finally:
        await outlet.sender.close()


def _cause_of(error: Exception) -> str:
    """A library's own text may quote a secret."""
    if isinstance(error, PdmaError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {place.filename}:{place.lineno}"
