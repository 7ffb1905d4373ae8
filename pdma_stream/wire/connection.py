"""Opens Kafka clients, all with the same address and security, and names the broker when that fails."""

import asyncio
import logging
import re
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from itertools import chain
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError, UnknownError

from pdma_stream.errors import BrokerError, InputError, quoted
from pdma_stream.settings.service import Kafka, read_secret
from pdma_stream.wire.aiokafka_patches import accept_empty_control_batches, limit_waiting

CLOSE_TIMEOUT_S = 2
RETRY_S = 0.3
_LEAST_BROKER_TIMEOUT_S = 6
_MAX_BATCH_BYTES = 256 * 1024
_BATCH_HEADER_BYTES = 1024

accept_empty_control_batches()


class Connection:
    def __init__(self, address: str, settings: Kafka) -> None:
        if "@" in address:  # Not shown, as it may hold a password.
            raise InputError("--broker takes HOST:PORT; a login goes in kafka.username and kafka.password")
        self.address = address
        self.settings = settings
        self.servers = [_checked_address(server.strip()) for server in address.split(",")]
        self.ssl_context = _ssl_context(settings) if "SSL" in settings.security_protocol else None
        self.password = read_secret(settings.password, settings.password_file)
        self.broker_timeout_s = max(settings.session_timeout_s, _LEAST_BROKER_TIMEOUT_S)
        self.max_message_bytes = 1_000_000
        """Kafka's default, until one of the topics that we write is found to take less."""

    def producer(self, **options: Any) -> AbstractAsyncContextManager[AIOKafkaProducer]:
        """Idempotent where the broker allows, so that a retry does not repeat. A retry never reorders.

        Await what you send before leaving.
        """
        batch_bytes = min(_MAX_BATCH_BYTES, self.max_message_bytes - _BATCH_HEADER_BYTES)
        options = {"enable_idempotence": True, "acks": "all", "max_batch_size": batch_bytes} | options
        return self._open(AIOKafkaProducer, options)

    def consumer(self, *topics: str, **options: Any) -> AbstractAsyncContextManager[AIOKafkaConsumer]:
        """Without a group, and from the start of each partition, unless told otherwise."""
        defaults = {"enable_auto_commit": False, "auto_offset_reset": "earliest", "fetch_max_wait_ms": 100}
        return self._open(lambda **given: AIOKafkaConsumer(*topics, **given), defaults | options)

    def admin(self) -> AbstractAsyncContextManager[AIOKafkaAdminClient]:
        return self._open(AIOKafkaAdminClient, {})

    @asynccontextmanager
    async def _open(self, make: Callable[..., Any], options: dict[str, Any]) -> AsyncIterator[Any]:
        client = await self._connect(make, self._common_options() | options)
        try:
            yield client
        finally:
            await _close(client)

    def _common_options(self) -> dict[str, Any]:
        return {
            "bootstrap_servers": self.servers,
            "client_id": "pdma-stream",
            "security_protocol": self.settings.security_protocol,
            "ssl_context": self.ssl_context,
            "sasl_mechanism": self.settings.sasl_mechanism,
            "sasl_plain_username": self.settings.username,
            "sasl_plain_password": self.password,
        }

    async def _connect(self, make: Callable[..., Any], options: dict[str, Any]) -> Any:
        cause, _last_failure.text = "no answer", ""
        with suppress(TimeoutError):
            async with asyncio.timeout(self.settings.connect_timeout_s):
                while True:
                    client = make(**options)
                    is_producer = isinstance(client, AIOKafkaProducer)
                    limit_waiting(client.client if is_producer else client._client, self.broker_timeout_s)
                    try:
                        await client.start()
                    except BaseException as error:
                        await _close(client)
                        if not isinstance(error, KafkaError | OSError):
                            raise
                        if isinstance(error, UnknownError) and options.get("enable_idempotence"):
                            # The embedded broker answers so when it is asked for a producer id.
                            options = options | {"enable_idempotence": False}
                            continue
                        cause = _last_failure.text or str(error) or cause
                    else:
                        return client
                    await asyncio.sleep(RETRY_S)
        if cause.endswith(" closed") or "Unable to bootstrap" in cause:  # A broker hangs up without a word.
            cause += "; does it expect another kafka.security_protocol, or a kafka.cert_file?"
        raise BrokerError(
            f"cannot reach Kafka at {self.address} ({self.settings.security_protocol}): {cause}"
        )


class _LastFailure(logging.Filter):
    """aiokafka logs why it could not connect (refused, a bad certificate), and then raises without it."""

    text = ""

    def filter(self, record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Unable connect") and isinstance(record.args, tuple):
            self.text = str(record.args[-1])
        return True


_last_failure = _LastFailure()
logging.getLogger("aiokafka").addFilter(_last_failure)


async def _close(client: Any) -> None:
    """A producer waits to deliver what it holds, which is for ever if the broker has gone."""
    close: Callable[[], Awaitable[None]] = getattr(client, "stop", None) or client.close
    closing = asyncio.ensure_future(close())
    await asyncio.wait([closing], timeout=CLOSE_TIMEOUT_S)
    if not closing.done():
        closing.cancel()
        if isinstance(client, AIOKafkaProducer):
            # Left running, its sender would deliver stale messages once the broker is back.
            held = client._message_accumulator
            held.fail_all(KafkaError("the producer was closed"))
            for batch in chain(held._pending_batches, *held._batches.values()):
                batch._drain_waiter.exception()  # Or asyncio would report it as never retrieved.
            sender = client._sender.sender_task
            sender.remove_done_callback(client._sender._fail_all)  # It crashes without a transaction.
            sender.add_done_callback(ignore_failure)
            sender.cancel()
            await client.client.close()
    else:
        ignore_failure(closing)
    if isinstance(client, AIOKafkaConsumer):
        await client._client.close()  # `stop` breaks off before this if a fetch is being retried.


def ignore_failure(task: asyncio.Future[Any]) -> None:
    """Or asyncio would report it as never retrieved."""
    if not task.cancelled():
        task.exception()


def _checked_address(server: str) -> str:
    match = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?", server, re.ASCII)
    if not match or not 0 < int(match[2] or 9092) < 65536:
        raise InputError(f"--broker takes HOST:PORT, not {quoted(server)}")
    return f"{match[1]}:{match[2] or 9092}"


def _ssl_context(settings: Kafka) -> ssl.SSLContext:
    reading = f"kafka.ca_file {settings.ca_file}"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            reading = f"kafka.cert_file {settings.cert_file} with kafka.key_file {settings.key_file}"
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise InputError(f"cannot use {reading}: {error.strerror}") from None
    return context
