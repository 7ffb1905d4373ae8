"""From a source's records to our events. There is no I/O here, and nothing is kept between calls."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import orjson

from pdma_producers.bridge.expressions import Expression, is_true
from pdma_producers.bridge.formats import FORMATS
from pdma_producers.bridge.functions import Scope
from pdma_producers.bridge.records import Converted, Event, Record, Unusable
from pdma_producers.bridge.values import UNITS_IN_A_SECOND, Reader, reader_of
from pdma_producers.packing import keys_of
from pdma_stream.arrays import Mask
from pdma_stream.events import KNOWN_ZONES, MAX_ID_LENGTH, MAX_TIME, Events
from pdma_stream.events.columns import Column, Id, Number, Station, Time
from pdma_stream.events.table import fault_of, first_broken
from pdma_stream.wire.messages import event_rows


@dataclass(frozen=True)
class Rules:
    """How one source's messages become events: its keys, with its preset filled in."""

    kind: type[Events]
    format: str
    each: str | None
    where: tuple[str, ...]
    fields: Mapping[str, str]
    time_unit: str
    scale: Mapping[str, float]
    lookup: Mapping[str, Mapping[str, str]]
    max_bytes: int


def fields_of(kind: type[Events]) -> dict[str, Column]:
    """An ack's key is its user, whom the event does not name. So that field serves only as the key."""
    is_keyed_apart = kind.key_name == "user" and "user" not in kind.declared
    return {**kind.declared, **({"user": Id(optional=True)} if is_keyed_apart else {})}


class _Field(NamedTuple):
    name: str
    expression: Expression
    read: Reader
    holds: Column
    blank: float | str


class _AnyStation:
    """Only a worker knows the stations, and it reports an unknown one."""

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and 0 < len(name) <= MAX_ID_LENGTH and name.isprintable()


class Converter:
    def __init__(self, rules: Rules, max_event_bytes: int) -> None:
        self._rules, self._max_event_bytes = rules, max_event_bytes
        self._scope = Scope(UNITS_IN_A_SECOND[rules.time_unit])
        self._decode = FORMATS[rules.format]
        self._each = Expression(rules.each, self._scope) if rules.each else None
        self._filters = [Expression(text, self._scope) for text in rules.where]
        groups = [group for group in rules.kind.alternatives if rules.fields.keys() >= set(group)]
        self._needed = groups[0] if len(groups) == 1 else ()
        """Optional fields for which this source has no alternative."""
        self._fields = [
            _Field(
                name,
                Expression(rules.fields[name], self._scope),
                reader_of(holds, rules.time_unit, rules.scale.get(name), rules.lookup.get(name, {})),
                holds,
                math.nan if isinstance(holds, Number) else "",
            )
            for name, holds in fields_of(rules.kind).items()
            if name in rules.fields
        ]

    def convert(self, records: Iterable[Record], now: float) -> Converted:
        result, scope = Converted(), self._scope
        rows: list[list[Any]] = []
        origins: list[Record] = []
        scope.now = now
        for record in records:
            scope.record = record
            for scope.message in self._messages(record, result):
                for item in self._items(result):
                    try:
                        if self._is_wanted(item):
                            rows.append(self._row(item))
                            origins.append(record)
                        else:
                            result.skipped["filtered"] += 1
                    except Unusable as error:
                        result.reject("bad_field", f"{error}{self._hint(item)}", record)
        if rows:
            self._add_events(rows, origins, result)
        return result

    def _messages(self, record: Record, result: Converted) -> list[Any]:
        if not record.value:  # A tombstone in Kafka, or what clears a retained message in MQTT.
            result.skipped["empty"] += 1
        elif len(record.value) > self._rules.max_bytes:
            result.reject(
                "too_large", f"the message has over {self._rules.max_bytes:,} bytes (max_bytes)", record
            )
        else:
            try:
                return self._decode(record.value)
            except Unusable as error:
                result.reject("unreadable", str(error), record)
        return []

    def _items(self, result: Converted) -> list[Any]:
        if self._each is None:
            return [self._scope.message]
        try:
            items = self._each.search(self._scope.message)
            if not isinstance(items, list | dict):
                raise Unusable("gives no array or object")
        except Unusable as error:
            result.reject("bad_field", f"each: {error}", self._scope.record)
            return []
        return items if isinstance(items, list) else [items]

    def _is_wanted(self, item: Any) -> bool:
        try:
            return all(is_true(condition.search(item)) for condition in self._filters)
        except Unusable as error:
            raise Unusable(f"where: {error}") from None

    def _row(self, item: Any) -> list[Any]:
        row = []
        for name, expression, read, holds, blank in self._fields:
            try:
                value = expression.search(item)
                if value is not None and value != "":
                    row.append(read(value))
                # A null delay takes a link down, which a mere gap in the message must not do.
                elif (holds.optional and name not in self._needed) or (
                    holds.may_be_empty
                    and (value == blank or (value is None and expression.means_its_null(item)))
                ):
                    row.append(blank)
                else:
                    raise Unusable("is missing")
            except Unusable as error:
                raise Unusable(f"fields.{name}: {error}") from None
        return row

    def _hint(self, item: Any) -> str:
        return '; for an array of events, set each = "@"' if type(item) is list and not self._each else ""

    def _add_events(self, rows: list[list[Any]], origins: list[Record], result: Converted) -> None:
        kind = self._rules.kind
        columns = {
            field.name: np.array(values, float if isinstance(field.holds, Number) else object)
            for field, values in zip(self._fields, zip(*rows, strict=True), strict=True)
        }
        blanks = {name: np.array("", object) if name in kind.texts else np.nan for name in kind.declared}
        table = kind(**{name: columns.get(name, np.full(len(rows), blank)) for name, blank in blanks.items()})
        good = np.flatnonzero(self._check(table, origins, result))
        events = table[good]
        keys = keys_of(events)
        if "user" in columns.keys() - kind.declared.keys():
            keys = [user or key for user, key in zip(columns["user"][good].tolist(), keys, strict=True)]
        for row, key, event in zip(good.tolist(), keys, event_rows(events), strict=True):
            # orjson leaves a kilobyte of room behind each result, which the copy gives back.
            value = bytes(memoryview(orjson.dumps(event)))
            if len(value) > self._max_event_bytes:
                result.reject("too_large", "the event is larger than input.max_message_bytes", origins[row])
            else:
                result.events.append(Event(key.encode(errors="replace"), value))

    def _check(self, table: Events, origins: list[Record], result: Converted) -> Mask:
        """The rows that a worker would accept, as far as we can know."""
        is_good = np.ones(len(table), bool)
        for rule, rows in first_broken(table, _AnyStation()):
            if rule.expected.startswith(KNOWN_ZONES):
                continue
            is_good[rows] = False
            holds, values = table.declared[rule.column], getattr(table, rule.column)
            other_end = getattr(table, holds.other_than, None) if isinstance(holds, Station) else None
            for row in rows.tolist():
                if (
                    other_end is not None and values[row] == other_end[row]
                ):  # A mesh's probes ping themselves.
                    result.skipped["loop"] += 1
                else:
                    hint = (
                        "; is time_unit right?" if isinstance(holds, Time) and values[row] > MAX_TIME else ""
                    )
                    result.reject("bad_value", fault_of(table, rule, row) + hint, origins[row])
        return is_good
