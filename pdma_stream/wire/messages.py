"""The JSON on our public topics."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
import orjson
from pydantic import ConfigDict, Field, with_config
from typing_extensions import TypedDict

from pdma_stream.arrays import Floats
from pdma_stream.events import Events, Services
from pdma_stream.model.results import TickFigures, TickResult

_message = with_config(ConfigDict(strict=True, allow_inf_nan=False))
Time = Annotated[float, Field(description="Unix seconds")]


@_message
class PositionMessage(TypedDict):
    """Where a user is: `lat` and `lon`, or the serving `station`."""

    time: Time
    user: str
    lat: NotRequired[float | None]
    lon: NotRequired[float | None]
    station: NotRequired[str | None]


@_message
class UtilizationMessage(TypedDict):
    """The share of its request that a service uses. A size stands until changed."""

    time: Time
    user: str
    cpu: float
    mips: NotRequired[float | None]
    memory_gb: NotRequired[float | None]


@_message
class LinkMessage(TypedDict):
    """A link's delay, in both directions. A null `ms` takes it down."""

    time: NotRequired[Time | None]
    a: str
    b: str
    ms: float | None


@_message
class ServerMessage(TypedDict):
    """A server's `state`, or what other workloads use of it, or both. Each stands until changed."""

    time: Time
    server: str
    state: NotRequired[Literal["up", "draining", "down", ""] | None]
    other_mips: NotRequired[float | None]
    other_gb: NotRequired[float | None]


@_message
class PlacementMessage(TypedDict):
    """Where a service really runs. An empty `server` means nowhere."""

    time: Time
    user: str
    server: str | None


@_message
class ServiceMessage(TypedDict):
    """A service's needs, and its user's session. A field that is left out stays as it was."""

    time: Time
    user: str
    max_delay_ms: NotRequired[float | None]
    priority: NotRequired[float | None]
    pinned: NotRequired[bool | Literal["true", "false", ""] | None]
    zones: NotRequired[str | list[str] | None]
    session: NotRequired[Literal["open", "closed", ""] | None]


@_message
class AckMessage(TypedDict):
    """The outcome of a command, and when it ended. A `time` that cannot be used is ignored."""

    id: str
    status: Literal["completed", "failed"]
    time: NotRequired[Time | None]


@_message
class MarkMessage(TypedDict):
    """Nothing earlier than this time will follow on this partition."""

    mark: Time


class RejectedMessage(TypedDict):
    """An input that could not be used. `index` is its place in the message's array, if there was one."""

    topic: str
    partition: int
    offset: int
    index: int | None
    reason: str
    error: str


class ServerEntry(TypedDict):
    """A server after the tick at `time`, which is null before the first."""

    id: str
    region: str
    time: int | None
    lat: float
    lon: float
    state: Literal["up", "draining", "down"]
    power: Literal["on", "starting", "stopped", "off"]
    power_w: float
    mips: float
    memory_gb: float
    services: int
    arriving: int
    used_memory_gb: float
    utilization: float
    overloaded: bool


class DelayHistogram(TypedDict):
    """Each delay to the nearest `ms`, and how many served `users` had it."""

    ms: list[float]
    users: list[int]


INPUT_MESSAGES: Mapping[str, Any] = {
    "positions": PositionMessage,
    "utilization": UtilizationMessage,
    "links": LinkMessage,
    "servers": ServerMessage,
    "acks": AckMessage,
    "placements": PlacementMessage,
    "services": ServiceMessage,
}


def event_rows(events: Events) -> list[dict[str, object]]:
    """Each event as the object that goes on its topic, without the fields that were left out."""
    columns = {name: column.tolist() for name, column in events.columns().items()}
    if isinstance(events, Services):
        columns["pinned"] = [text and text == "true" for text in columns["pinned"]]
        columns["priority"] = [int(value) if value == value else value for value in columns["priority"]]
    return [
        {
            name: value
            for name, value in zip(columns, row, strict=True)
            if name not in events.optional or (value == value and value != "")
        }
        for row in zip(*columns.values(), strict=True)
    ]


def encode_mark(time: float) -> bytes:
    return orjson.dumps(MarkMessage(mark=time))


def encode_tick(result: TickResult) -> bytes:
    """The tick's figures, and its delays to the nearest ms so that percentiles over a run can be had."""
    milliseconds, users = np.unique(np.rint(result.delays_ms), return_counts=True)
    histogram = DelayHistogram(ms=milliseconds.tolist(), users=users.tolist())
    advice = {"shadow": True} if result.is_advice else {}
    return orjson.dumps(vars(result.figures) | {"delay_histogram": histogram} | advice)


def decode_tick(message: bytes) -> tuple[TickFigures, Floats]:
    fields = orjson.loads(message)
    histogram, _ = fields.pop("delay_histogram"), fields.pop("shadow", None)
    delays = np.repeat(np.array(histogram["ms"], float), np.array(histogram["users"], int))
    return TickFigures(**fields), delays
