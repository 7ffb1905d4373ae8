"""From the messages of one input topic to events. What cannot be used is named, and the rest is kept."""

import codecs
import math
import time
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError
from pydantic_core import from_json

from pdma_stream.arrays import Floats, Ints, Texts
from pdma_stream.events import KNOWN_STATION, KNOWN_ZONES, MAX_TIME, Acks, Events, UserEvents
from pdma_stream.events.columns import Choice, Column, Flag, Names, Time, as_text, either
from pdma_stream.notation import parse_number, parse_time
from pdma_stream.service.ingress.admission import Admission
from pdma_stream.service.ingress.plain import PlainReader
from pdma_stream.service.ingress.rejections import WHOLE, Rejection
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.wire.messages import INPUT_MESSAGES, MarkMessage

# A zero byte, then the schema's id in four. Text in UTF-16 may begin with one zero, but not with two.
_SCHEMA_REGISTRY_MAGIC, _SCHEMA_REGISTRY_BYTES = b"\0\0", 5
_MARK = TypeAdapter(MarkMessage)


@dataclass
class Decoded:
    events: Events
    offsets: Ints
    """The Kafka offset of each event's message."""
    mark: float = -math.inf
    rejections: list[Rejection] = field(default_factory=list)


class _Rows(NamedTuple):
    """Events that have the right fields, and whose values are yet to be checked."""

    events: Events
    places: Ints
    """The index of each event's message among the given messages."""
    indices: Ints

    def merged(self, other: "_Rows") -> "_Rows":
        """Both sets of rows, in the order of their messages."""
        if not len(other.events):
            return self
        places, indices = np.append(self.places, other.places), np.append(self.indices, other.indices)
        order = np.argsort(places, kind="stable")
        both: list[Any] = [self.events, other.events]
        return _Rows(self.events.concat(both)[order], places[order], indices[order])


class Decoder:
    def __init__(
        self, kind: type[Events], stations: Container[str], admission: Admission, settings: ServiceSettings
    ) -> None:
        self._kind, self._stations, self._admission = kind, stations, admission
        self._limits, self._interval_s = settings.input, settings.time.interval_s
        message = INPUT_MESSAGES[kind.name]
        event_or_other: Any = Annotated[message | Any, Field(union_mode="left_to_right")]
        self._one, self._many = TypeAdapter(message), TypeAdapter(list[event_or_other])
        self._fields = {**kind.declared, "mark": Time()}
        self._plain = PlainReader(message, settings.input.max_message_bytes)

    def decode(self, messages: Iterable[tuple[int, bytes | None]]) -> Decoded:
        given = list(messages)
        offsets, values = [offset for offset, _ in given], [value for _, value in given]
        result = Decoded(self._kind.empty(), np.empty(0, np.int64))
        latest = time.time() + self._limits.max_future_s

        plain = self._plain.read(values)
        rows = _Rows(self._table(plain.fields), plain.places, plain.indices)
        if plain.left:
            rows = rows.merged(self._read_carefully(given, plain.left, latest, result))
        events, event_offsets = rows.events, np.array(offsets, np.int64)[rows.places]

        if isinstance(events, Acks):  # An earlier release ignored this field, so it never costs the ack.
            events.time[~((events.time >= 0) & (events.time <= latest))] = np.nan
        faults = self._faults(events, latest)
        for row, fault in faults.items():
            result.rejections.append(Rejection(event_offsets.item(row), rows.indices.item(row), *fault))
        good = np.delete(np.arange(len(events)), list(faults)) if faults else slice(None)
        result.events, result.offsets = events[good], event_offsets[good]
        result.rejections.sort()
        return result

    def _read_carefully(
        self, messages: list[tuple[int, bytes | None]], wanted: list[int], latest: float, result: Decoded
    ) -> _Rows:
        """The messages at the wanted places. Their marks and rejections go into `result`."""
        items, places, indices = self._parse(messages, wanted, result.rejections)
        unusable = []
        for row in self._misfits(items):
            unusable.append(row)
            offset, _ = messages[places[row]]
            try:
                if self._is_mark(items[row]):
                    result.mark = max(result.mark, self._mark(items[row], latest))
                else:
                    items[row] = self._one.validate_python(self._from_text(items[row]))
                    unusable.pop()
            except ValidationError as error:
                result.rejections.append(
                    Rejection(offset, indices[row], "bad_field", _cause(error, self._fields))
                )
            except _Refusal as refusal:
                result.rejections.append(Rejection(offset, indices[row], *refusal.args))
        rows = np.delete(np.arange(len(items)), unusable)
        usable = [items[row] for row in rows.tolist()] if unusable else items
        table = self._table({name: [item.get(name) for item in usable] for name in self._kind.column_names()})
        return _Rows(table, np.array(places, np.int64)[rows], np.array(indices, np.int64)[rows])

    def _parse(
        self, messages: list[tuple[int, bytes | None]], wanted: list[int], rejections: list[Rejection]
    ) -> tuple[list[Any], list[int], list[int]]:
        items: list[Any] = []
        places: list[int] = []
        indices: list[int] = []
        most_bytes = self._limits.max_message_bytes
        for place in wanted:
            offset, value = messages[place]
            try:
                content = _json(value, most_bytes)
            except _Refusal as refusal:
                rejections.append(Rejection(offset, WHOLE, *refusal.args))
                continue
            if type(content) is list:
                items += content
                places += [place] * len(content)
                indices += range(len(content))
            else:
                items.append(content)
                places.append(place)
                indices.append(WHOLE)
        return items, places, indices

    def _misfits(self, items: list[Any]) -> list[int]:
        """The indices of the items that are not events in their plainest form."""
        # An event comes back as a copy, and anything else as itself. A flood's errors would fill the memory.
        checked = self._many.validate_python(items)
        return [row for row, item in enumerate(items) if item is checked[row]]

    def _is_mark(self, item: object) -> bool:
        return isinstance(item, dict) and "mark" in item and self._kind.texts[0] not in item

    def _mark(self, item: dict[str, Any], latest: float) -> float:
        mark = _MARK.validate_python(self._from_text(item))["mark"]
        if not 0 <= mark <= MAX_TIME:
            raise _Refusal("bad_value", f"mark must be a number from 0 to {MAX_TIME:.0f}")
        if mark > latest + self._interval_s:  # The mark that follows an acceptable event is acceptable.
            raise _Refusal("future", self._too_far_ahead("mark"))
        return mark

    def _from_text(self, item: Any) -> Any:
        """Fields may be written as in a file: numbers and times as text, and ids as whole numbers."""
        if not isinstance(item, dict):
            raise _Refusal("bad_field", "an event must be a JSON object")
        plain = dict(item)
        for name in item.keys() & self._fields.keys():
            value = item[name]
            if name in self._kind.texts:
                plain[name] = _ids_as_text(value)
            elif isinstance(value, str):
                parse = parse_time if isinstance(self._fields[name], Time) else parse_number
                with suppress(ValueError, OverflowError):
                    plain[name] = parse(value.strip()) if value.strip() else None
        if self._kind is Acks and not _is_finite_number(plain.get("time")):
            plain["time"] = None
        return plain

    def _table(self, fields: Mapping[str, list[Any]]) -> Events:
        columns: list[Any] = [self._column(name, fields[name]) for name in self._kind.column_names()]
        return self._kind(*columns)

    def _column(self, name: str, values: list[Any]) -> Floats | Texts:
        """A value is None where the field was left out."""
        is_text, count = name in self._kind.texts, len(values)
        if values[:1] == [None] and values.count(None) == count:
            return np.full(1, "", object).repeat(count) if is_text else np.full(count, np.nan)
        if not is_text:
            return np.fromiter(values, float, count)
        if isinstance(self._fields[name], Flag | Names):
            values = [as_text(value) for value in values]
        return np.fromiter(values if all(values) else [value or "" for value in values], object, count)

    def _faults(self, events: Events, latest: float) -> dict[int, tuple[str, str]]:
        faults = {
            row: (_reason(text, self._fields), text) for row, text in events.faults(self._stations).items()
        }
        for row in np.flatnonzero(events.time > latest).tolist():
            faults.setdefault(row, ("future", self._too_far_ahead("time")))
        if isinstance(events, UserEvents):
            rows = np.delete(np.arange(len(events)), list(faults)) if faults else np.arange(len(events))
            error = f"{self._limits.max_users:,} users are known already (input.max_users)"
            for row in rows[self._admission.refused(events.user[rows].tolist())].tolist():
                faults[row] = ("too_many_users", error)
        return faults

    def _too_far_ahead(self, name: str) -> str:
        return f"{name} is more than {self._limits.max_future_s:g} s ahead of the wall clock"


class _Refusal(Exception):
    """Its arguments are the reason and the error text of a rejection."""


def _json(value: bytes | None, most_bytes: int) -> Any:
    if not value:
        raise _Refusal("empty", "the message is a tombstone" if value is None else "the message is empty")
    if len(value) > most_bytes:
        raise _Refusal("too_large", f"{len(value):,} bytes are more than input.max_message_bytes")
    if value.startswith(_SCHEMA_REGISTRY_MAGIC) and len(value) > _SCHEMA_REGISTRY_BYTES:
        return _framed_json(value, most_bytes)
    try:
        # NaN is let through, so that it spoils only its own event.
        content = from_json(value.removeprefix(codecs.BOM_UTF8), allow_inf_nan=True, cache_strings="keys")
    except ValueError as error:
        if "recursion" in str(error):
            raise _Refusal("too_deep", "the JSON is nested more than 200 deep") from None
        raise _Refusal("bad_json", f"not JSON in UTF-8: {error}") from None
    if content == []:
        raise _Refusal("empty", "the array is empty")
    return content


def _ids_as_text(value: Any) -> Any:
    if type(value) is list:
        return [str(each) if type(each) is int else each for each in value]
    return str(value) if type(value) is int else value


def _is_finite_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= MAX_TIME


def _reason(fault: str, fields: Mapping[str, Column]) -> str:
    column, _, expected = fault.partition(" must be ")
    if expected.startswith(KNOWN_STATION):
        return "unknown_station"
    if expected.startswith(KNOWN_ZONES):
        return "unknown_zone"
    return "bad_field" if isinstance(fields.get(column), Choice) else "bad_value"


def _framed_json(value: bytes, most_bytes: int) -> Any:
    schema, inside = int.from_bytes(value[:_SCHEMA_REGISTRY_BYTES]), value[_SCHEMA_REGISTRY_BYTES:]
    if inside.lstrip().startswith((b"{", b"[")):
        return _json(inside, most_bytes)
    cause = f"Avro or Protobuf in Schema Registry's framing (schema {schema}); only JSON is read"
    raise _Refusal("bad_json", cause)


def _cause(error: ValidationError, fields: Mapping[str, Column]) -> str:
    """The first fault, in words that leave out the value, since that may be a coordinate."""
    first = error.errors(include_url=False, include_input=False)[0]
    name = str(first["loc"][0])
    if first["type"] == "missing":
        return f"{name} is missing"
    match holds := fields[name]:  # Of a union's errors, pydantic's first names only one member.
        case Flag():
            return f"{name} must be true or false"
        case Choice():
            return f"{name} must be {either(tuple(map(repr, holds.words)))}"
        case Names():
            return f"{name} must be names with spaces between, a list of names, or *"
        case Time() if first["type"] == "float_type":
            return f"{name} must be Unix seconds or ISO 8601"
    return first["msg"].replace("Input should", f"{name} must")
