"""From the messages of one input topic to events. What cannot be used is named, and the rest is kept.

An array can hold half a million pieces of junk. So faults are found in bulk, and put into words only for the
few that are reported.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from pdma_stream.arrays import Floats, Ints, Texts
from pdma_stream.collector import collector_paused
from pdma_stream.events import KNOWN_STATION, KNOWN_ZONES, MAX_TIME, Acks, Events, Rule
from pdma_stream.events.columns import Choice, Flag, Names, Time, as_text, zone_names
from pdma_stream.events.table import fault_of, first_broken
from pdma_stream.service.ingress.fields import FieldCheck, time_of
from pdma_stream.service.ingress.junk_limit import JUNK_REASONS, JunkLimit, Message, sample_of
from pdma_stream.service.ingress.parse import Parsed, parse
from pdma_stream.service.ingress.plain import PlainReader
from pdma_stream.service.ingress.rejections import WHOLE, Faulty, Rejection, ReportLimit, counted
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.wire.messages import INPUT_MESSAGES, MarkMessage

_MARKS = FieldCheck(MarkMessage, {"mark": Time()})
_LONGEST_NAMES_AS_GIVEN = 1000


@dataclass
class Decoded:
    events: Events
    offsets: Ints
    indices: Ints
    """The Kafka offset of each event's message, and the event's place in its array."""
    mark: float
    rejections: list[Rejection]
    """The rejections that are to be reported on the topic."""
    rejected: Counter[tuple[int, str]]
    """The count of all rejections, reported or not, by offset and reason."""

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(
            parts[0].events.concat([part.events for part in parts]),
            np.concatenate([part.offsets for part in parts]),
            np.concatenate([part.indices for part in parts]),
            max(part.mark for part in parts),
            [rejection for part in parts for rejection in part.rejections],
            Counter({key: count for part in parts for key, count in part.rejected.items()}),
        )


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


class _Faults:
    """Gathers the faults of some messages."""

    def __init__(self, offsets: Ints) -> None:
        self._offsets = offsets
        self.found: list[Faulty] = []

    def add(self, reason: str, among: _Rows | Parsed, rows: Ints, error: str | Callable[[int], str]) -> None:
        """`error` is the text for all these rows, or gives that of one row."""

        def error_of(nth: int) -> str:
            return error if isinstance(error, str) else error(rows.item(nth))

        if len(rows):
            self.found.append(
                Faulty(reason, self._offsets[among.places[rows]], among.indices[rows], error_of)
            )

    def add_messages(self, reason: str, errors: Mapping[int, str]) -> None:
        """Reject whole messages. `errors` has the text for each, by its place among the messages."""
        offsets, texts = self._offsets[list(errors)], list(errors.values())
        self.found.append(Faulty(reason, offsets, np.full(len(texts), WHOLE), texts.__getitem__))


class Decoder:
    def __init__(self, kind: type[Events], stations: Container[str], settings: ServiceSettings) -> None:
        self._kind, self._stations = kind, stations
        self._limits, self._interval_s = settings.input, settings.time.interval_s
        message = INPUT_MESSAGES[kind.name]
        self._plain = PlainReader(message, settings.input.max_message_bytes)
        self._fields = FieldCheck(message, kind.declared, ignores_bad_time=kind is Acks)
        self._report_limit, self._junk_limit = ReportLimit(), JunkLimit()

    @collector_paused()
    def decode(self, messages: Iterable[Message]) -> Decoded:
        given, unread = list(messages), list[Faulty]()
        if self._junk_limit.is_reached():
            given, unread = self._judge_by_samples(given)
        offsets = np.array([offset for offset, _ in given], np.int64)
        faults = _Faults(offsets)
        rows, good, mark = self._read([value for _, value in given], faults)
        kept_offsets, rejected = offsets[rows.places[good]], counted(faults.found)
        if rejected:
            self._junk_limit.charge(given, kept_offsets, rejected)
        rejected.update(counted(unread))
        reports = self._report_limit.choose(faults.found + unread)
        return Decoded(rows.events[good], kept_offsets, rows.indices[good], mark, reports, rejected)

    def _read(self, values: list[bytes | None], faults: _Faults) -> tuple[_Rows, Ints | slice, float]:
        """The events that have the right fields, those of them without a fault, and the latest mark."""
        mark, latest = -math.inf, time.time() + self._limits.max_future_s
        plain = self._plain.read(values)
        rows = _Rows(self._table(plain.fields), plain.places, plain.indices)
        if plain.left:
            parsed = parse(values, plain.left, self._limits.max_message_bytes)
            others, mark = self._read_carefully(parsed, latest, faults)
            rows = rows.merged(others)
        return rows, self._check_values(rows, latest, faults), mark

    def _judge_by_samples(self, messages: list[Message]) -> tuple[list[Message], list[Faulty]]:
        """The messages to read, and the rejections of the arrays that begin with nothing but junk."""
        to_read, unread = [], _Faults(np.array([offset for offset, _ in messages], np.int64))
        for place, (offset, value) in enumerate(messages):
            if verdict := self._judge_by_sample(value):
                reason, error = verdict
                unread.add_messages(reason, {place: error})
            else:
                to_read.append((offset, value))
        return to_read, unread.found

    def _judge_by_sample(self, value: bytes | None) -> tuple[str, str] | None:
        if not (sampled := sample_of(value)):
            return None
        (sample, count), faults = sampled, _Faults(np.zeros(1, np.int64))
        self._read([sample], faults)
        junk = [each for each in faults.found if each.reason in JUNK_REASONS]
        if sum(len(each.offsets) for each in junk) < count:
            return None
        cause = f"its first {count} events are all bad, and junk floods the topic, so the rest was not read"
        return junk[0].reason, f"{junk[0].error_of(0)}; {cause}"

    def _read_carefully(self, parsed: Parsed, latest: float, faults: _Faults) -> tuple[_Rows, float]:
        """The events that have the right fields, and the latest mark."""
        for reason, errors in parsed.unreadable.items():
            faults.add_messages(reason, errors)
        items, subject = parsed.items, self._kind.texts[0]
        not_empty = compress(range(len(items)), items)
        objects = {row: items[row] for row in not_empty if type(items[row]) is dict}
        events = self._fields.passing(objects)
        marks = {row: item for row, item in objects.items() if "mark" in item and subject not in item}
        rows = np.fromiter(events, np.int64, len(events))
        is_faulty = np.ones(len(items), bool)
        is_faulty[rows] = is_faulty[list(marks)] = False
        faults.add(
            "bad_field", parsed, np.flatnonzero(is_faulty), lambda row: self._fields.fault_of(items[row])
        )
        fields = {name: [item.get(name) for item in events.values()] for name in self._kind.column_names()}
        mark = self._latest_mark(marks, parsed, latest, faults) if marks else -math.inf
        return _Rows(self._table(fields), parsed.places[rows], parsed.indices[rows]), mark

    def _latest_mark(self, marks: dict[int, Any], parsed: Parsed, latest: float, faults: _Faults) -> float:
        rows = np.fromiter(marks, np.int64, len(marks))
        times = np.array([time_of(item["mark"]) for item in marks.values()])
        faults.add("bad_field", parsed, rows[np.isnan(times)], lambda row: _MARKS.fault_of(marks[row]))
        rows, times = rows[~np.isnan(times)], times[~np.isnan(times)]
        in_range = (times >= 0) & (times <= MAX_TIME)
        faults.add("bad_value", parsed, rows[~in_range], f"mark must be a number from 0 to {MAX_TIME:.0f}")
        # The mark that follows an acceptable event is acceptable.
        is_ahead = in_range & (times > latest + self._interval_s)
        faults.add("future", parsed, rows[is_ahead], self._too_far_ahead("mark"))
        return float(times[in_range & ~is_ahead].max(initial=-math.inf))

    def _table(self, fields: Mapping[str, list[Any]]) -> Events:
        columns: list[Any] = [self._column(name, fields[name]) for name in self._kind.column_names()]
        return self._kind(*columns)

    def _column(self, name: str, values: list[Any]) -> Floats | Texts:
        """A value is None where the field was left out."""
        is_text, count, holds = name in self._kind.texts, len(values), self._kind.declared[name]
        if values[:1] == [None] and values.count(None) == count:
            return np.full(1, "", object).repeat(count) if is_text else np.full(count, np.nan)
        if not is_text:
            return np.fromiter(values, float, count)
        if isinstance(holds, Flag | Names):
            values = [as_text(value) for value in values]
        if isinstance(holds, Names):
            values = [_shortest(text) if len(text) > _LONGEST_NAMES_AS_GIVEN else text for text in values]
        return np.fromiter(values if all(values) else [value or "" for value in values], object, count)

    def _check_values(self, rows: _Rows, latest: float, faults: _Faults) -> Ints | slice:
        """Returns the rows without a fault."""
        events = rows.events
        if isinstance(events, Acks):  # An earlier release ignored this field, so it never costs the ack.
            events.time[~((events.time >= 0) & (events.time <= latest))] = np.nan
        is_good = np.ones(len(events), bool)
        for rule, broken in first_broken(events, self._stations):
            faults.add(self._reason(rule), rows, broken, partial(fault_of, events, rule))
            is_good[broken] = False
        ahead = np.flatnonzero(is_good & (events.time > latest))
        faults.add("future", rows, ahead, self._too_far_ahead("time"))
        is_good[ahead] = False
        return slice(None) if is_good.all() else np.flatnonzero(is_good)

    def _reason(self, rule: Rule) -> str:
        if rule.expected.startswith(KNOWN_STATION):
            return "unknown_station"
        if rule.expected.startswith(KNOWN_ZONES):
            return "unknown_zone"
        return "bad_field" if isinstance(self._kind.declared[rule.column], Choice) else "bad_value"

    def _too_far_ahead(self, name: str) -> str:
        return f"{name} is more than {self._limits.max_future_s:g} s ahead of the wall clock"


def _shortest(names: str) -> str:
    """Without repeats and padding, since the text is stored with its user and read in every tick."""
    distinct = zone_names(names)
    return names if distinct is None else as_text(distinct or "*")
