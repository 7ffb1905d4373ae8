"""The JSON on our public topics."""

from collections.abc import Mapping
from dataclasses import fields as fields_of
from hashlib import blake2b
from typing import Annotated, Any, Literal, NotRequired, cast

import numpy as np
import orjson
from pydantic import ConfigDict, Field, with_config
from typing_extensions import TypedDict

from pdma_stream.arrays import Floats
from pdma_stream.events import KINDS, Events, Table, columns
from pdma_stream.model.results import Outcome, TickFigures, TickResult

WRAPPING_BYTES = 2048
"""What a message leaves free of the broker's limit, for its key and its batch's header."""

_message = with_config(ConfigDict(strict=True, allow_inf_nan=False))
Time = Annotated[float, Field(description="Unix seconds")]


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
    state: Literal["up", "cordoned", "draining", "down"]
    power: Literal["on", "starting", "stopped", "off"]
    power_w: float
    mips: float
    memory_gb: float
    services: int
    arriving: int
    used_memory_gb: float
    utilization: float
    overloaded: bool


class RouteEntry(TypedDict):
    """Where a user's service has run since the tick at `time`. `address` is null if the server has none."""

    user: str
    server: str
    address: str | None
    time: int


class DelayHistogram(TypedDict):
    """Each delay to the nearest `ms`, and how many served `users` had it."""

    ms: list[float]
    users: list[int]


class OutcomeMessage(TypedDict):
    """What became of a control. `refusal` and `why` are null if it took effect.

    Ticks name no user, so `id` is a digest of the control's time, action, user and server.
    """

    id: str
    time: float
    action: str
    server: str | None
    by: str | None
    refusal: str | None
    why: str | None


def outcome_id(time: float, action: str, user: str | None, server: str | None) -> str:
    return blake2b(orjson.dumps([float(time), action, user, server]), digest_size=8).hexdigest()


def _outcome_message(outcome: Outcome) -> OutcomeMessage:
    shown = {name: value for name, value in vars(outcome).items() if name != "user"}
    name = outcome_id(outcome.time, outcome.action, outcome.user, outcome.server)
    return cast(OutcomeMessage, {"id": name} | shown)


def _message_of(kind: type[Events]) -> Any:
    """The TypedDict of one event in its plainest form."""
    fields = {name: _field_of(holds) for name, holds in kind.declared.items()}
    message: Any = cast(Any, TypedDict)(kind.message_name, fields)
    message.__doc__ = (kind.__doc__ or "").partition("\n\n")[0]
    return _message(message)


def _field_of(holds: columns.Column) -> Any:
    may_be_empty = holds.optional or holds.may_be_empty
    value: Any = str
    if isinstance(holds, columns.Number):
        value = Time if isinstance(holds, columns.Time) else float
    elif isinstance(holds, columns.Names):
        value = str | Annotated[list[str], Field(fail_fast=True)]  # Or each piece of junk gets an error.
    elif isinstance(holds, columns.Choice):
        value = Literal[(*holds.words, "") if may_be_empty else holds.words]
        value = bool | value if isinstance(holds, columns.Flag) else value
    value = value | None if may_be_empty else value
    return NotRequired[value] if holds.optional else value


INPUT_MESSAGES: Mapping[str, Any] = {name: _message_of(kind) for name, kind in KINDS.items()}


def event_rows(events: Table) -> list[dict[str, object]]:
    """Each event as the object that goes on its topic, without the fields that were left out."""
    values = {name: column.tolist() for name, column in events.columns().items()}
    for name, holds in events.declared.items():
        if isinstance(holds, columns.Flag):
            values[name] = [text and text == "true" for text in values[name]]
        elif isinstance(holds, columns.Number) and holds.is_whole:
            values[name] = [int(value) if value == value else value for value in values[name]]
    return [
        {
            name: value
            for name, value in zip(values, row, strict=True)
            if name not in events.optional or (value == value and value != "")
        }
        for row in zip(*values.values(), strict=True)
    ]


def encode_mark(time: float) -> bytes:
    return orjson.dumps(MarkMessage(mark=time))


def encode_tick(result: TickResult, max_message_bytes: int = 10**6, regions: int = 1) -> bytes:
    """The tick's figures, and its delays to the nearest ms so that percentiles over a run can be had.

    If that is too much for one message, the delays keep fewer digits.
    """
    room = max_message_bytes - WRAPPING_BYTES
    extras = {
        "shadow": result.is_advice,
        "live": result.is_live,
        "frozen": result.is_frozen,
        "controls": _fitting([_outcome_message(outcome) for outcome in result.outcomes], room // 4),
        "drains": _fitting([vars(drain) for drain in result.drains], room // 4),
    }
    rest = {"regions": regions} | {name: value for name, value in extras.items() if value}
    delays_ms, digits = np.rint(result.delays_ms), 4
    while True:
        milliseconds, users = np.unique(delays_ms, return_counts=True)
        histogram = DelayHistogram(ms=milliseconds.tolist(), users=users.tolist())
        message = orjson.dumps(vars(result.figures) | {"delay_histogram": histogram} | rest)
        if len(message) <= room or not digits:
            return message
        delays_ms, digits = _to_significant(np.rint(result.delays_ms), digits), digits - 1


def _fitting(items: list[Any], most_bytes: int) -> list[Any]:
    """The first ones, as many as fit."""
    sizes = np.cumsum([len(orjson.dumps(item)) + 1 for item in items])
    return items[: np.searchsorted(sizes, most_bytes, side="right")]


def _to_significant(whole_numbers: Floats, digits: int) -> Floats:
    step = 10 ** np.maximum(0, np.floor(np.log10(np.maximum(whole_numbers, 1))) + 1 - digits)
    return np.asarray(np.rint(whole_numbers / step) * step)


def decode_tick(message: bytes) -> tuple[TickFigures, Floats]:
    tick = orjson.loads(message)
    histogram = tick["delay_histogram"]
    delays = np.repeat(np.array(histogram["ms"], float), np.array(histogram["users"], int))
    return TickFigures(
        **{each.name: tick[each.name] for each in fields_of(TickFigures) if each.name in tick}
    ), delays
