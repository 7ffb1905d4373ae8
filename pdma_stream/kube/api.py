"""Calls to the API server: so many at once, and tried again while it is busy or away."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import httpx2
import yaml
from lightkube import ApiError, AsyncClient, ConfigError, KubeConfig
from lightkube.generic_resource import create_global_resource, create_namespaced_resource

from pdma_stream.errors import InputError, PdmaError
from pdma_stream.kube.metrics import RETRIES

log = logging.getLogger(__name__)

Object: TypeAlias = dict[str, Any]
Result = TypeVar("Result")

# As plain dictionaries, so that a template keeps fields that the library has no model for.
NODE: Any = create_global_resource("", "v1", "Node", "nodes")
POD: Any = create_namespaced_resource("", "v1", "Pod", "pods")
SERVICE: Any = create_namespaced_resource("", "v1", "Service", "services")
SLICE: Any = create_namespaced_resource("discovery.k8s.io", "v1", "EndpointSlice", "endpointslices")
LEASE: Any = create_namespaced_resource("coordination.k8s.io", "v1", "Lease", "leases")
POD_METRICS: Any = create_namespaced_resource("metrics.k8s.io", "v1beta1", "PodMetrics", "pods")

ALL_NAMESPACES = "*"
_CALLS_AT_ONCE = 32
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.2, 5.0
_TRIES_WHEN_DENIED = 5  # An API server that has just started has yet to load its roles.
_WATCH_S = 240


class KubeError(PdmaError):
    def __init__(self, what: str, code: int, cause: str) -> None:
        super().__init__(f"cannot {what}: {cause}")
        self.code = code


class LeaseLostError(Exception):
    """Another instance may be acting."""


class Api:
    def __init__(
        self, kubeconfig: Path | None, namespace: str | None = None, patience_s: float = math.inf
    ) -> None:
        try:
            config = KubeConfig.from_file(kubeconfig) if kubeconfig else KubeConfig.from_env()
            self.client: Any = AsyncClient(config, namespace, field_manager="pdma-stream")
        except (
            ConfigError,
            OSError,
            yaml.YAMLError,
            AttributeError,
            KeyError,
            TypeError,
            ValueError,
        ) as error:
            # A parser's message may quote a token.
            cause = error if isinstance(error, ConfigError | OSError) else "it is not a kubeconfig"
            raise InputError(f"{kubeconfig or 'no --kubeconfig'}: {cause}") from None
        self.namespace, self._patience_s = namespace, patience_s
        self._slots = asyncio.Semaphore(_CALLS_AT_ONCE)
        self.may_write_until = -math.inf
        """By the monotonic clock. A process that was frozen must not go on where it was."""

    async def get(self, kind: Any, name: str) -> Object | None:
        try:
            return dict(await self._call("get", kind, lambda: self.client.get(kind, name)))
        except KubeError as error:
            if error.code == 404:
                return None
            raise

    async def list_all(self, kind: Any, **options: Any) -> tuple[list[Object], str]:
        """With the version from which to watch."""

        async def read() -> tuple[list[Object], str]:
            pages = self.client.list(kind, chunk_size=500, **options)
            return [item async for item in pages], pages.resourceVersion

        return await self._call("list", kind, read)

    async def create(self, kind: Any, body: Object, dry_run: bool = False) -> Object:
        return dict(
            await self._call(
                "create", kind, lambda: self.client.create(kind(body), dry_run=dry_run), not dry_run
            )
        )

    async def replace(self, kind: Any, body: Object) -> Object:
        return dict(await self._call("update", kind, lambda: self.client.replace(kind(body)), writes=True))

    async def delete(self, kind: Any, name: str, grace_s: int | None = None) -> None:
        try:
            await self._call(
                "delete", kind, lambda: self.client.delete(kind, name, grace_period=grace_s), writes=True
            )
        except KubeError as error:
            if error.code != 404:
                raise

    async def follow(
        self,
        kind: Any,
        on_list: Callable[[list[Object]], None],
        on_event: Callable[[Object, bool], None],
        **options: Any,
    ) -> None:
        """For ever. `on_event` is told whether the object has gone. After a 410, all are listed again."""
        while True:
            items, version = await self.list_all(kind, **options)
            on_list(items)
            del items
            try:
                while True:
                    version = await self._watch(kind, version, on_event, options)
            except (ApiError, httpx2.HTTPError) as error:
                code = _code(error)
                RETRIES.labels(str(code or "unreachable")).inc()
                if code == 403:
                    log.error("we may list %ss, and may not watch them", kind.__name__)
                await asyncio.sleep(_FIRST_PAUSE_S if code == 410 else 1)

    async def _watch(
        self, kind: Any, version: str, on_event: Callable[[Object, bool], None], options: Object
    ) -> str:
        """For a while only, since a connection can die without a word."""
        with suppress(TimeoutError):
            async with (
                asyncio.timeout(_WATCH_S),
                aclosing(self.client.watch(kind, resource_version=version, **options)) as events,
            ):
                async for change, item in events:
                    version = item["metadata"]["resourceVersion"]
                    on_event(item, change == "DELETED")
        return version

    async def _call(
        self, verb: str, kind: Any, call: Callable[[], Awaitable[Result]], writes: bool = False
    ) -> Result:
        what, denials, pause_s = f"{verb} {kind.__name__}", 0, _FIRST_PAUSE_S
        give_up_at = time.monotonic() + self._patience_s
        while True:
            # The Lease must be renewed however many other calls wait.
            async with nullcontext() if kind is LEASE else self._slots:
                if writes and kind is not LEASE and time.monotonic() > self.may_write_until:
                    raise LeaseLostError
                try:
                    return await call()
                except (ApiError, httpx2.HTTPError) as error:
                    code, cause = _code(error), str(error) or type(error).__name__
                    denials += code in (401, 403)
                    is_passing = code in (0, 410, 429) or code >= 500 or 0 < denials < _TRIES_WHEN_DENIED
                    if not is_passing or time.monotonic() > give_up_at:
                        raise KubeError(what, code, cause) from None
                    RETRIES.labels(str(code or "unreachable")).inc()
                    log.warning("cannot %s yet: %s", what, cause)
                    wait_s = max(pause_s, _retry_after_s(error))
                if code == 429:  # In its slot, so that all calls slow down.
                    await asyncio.sleep(wait_s)
            if code != 429:
                await asyncio.sleep(wait_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)


def _code(error: Exception) -> int:
    """0 if no answer came."""
    if response := getattr(error, "response", None):
        return int(response.status_code)
    return int(error.status.code or 0) if isinstance(error, ApiError) else 0


def _retry_after_s(error: Exception) -> float:
    response = getattr(error, "response", None)
    seconds = response.headers.get("Retry-After", "") if response else ""
    return float(seconds) if seconds.isdecimal() else 0
