"""What a kind of input declares beside its columns, and the checks that follow from its declaration."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import Field
from enum import Enum, auto
from functools import reduce
from operator import and_, or_
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import Floats, Ints, Mask, Texts
from pdma_stream.events.columns import (
    Choice,
    Column,
    Flag,
    Id,
    Names,
    Number,
    Station,
    as_text,
    either,
    zone_names,
)
from pdma_stream.events.table import KNOWN_STATION, Rule, Table


def numbered(values: list[Any]) -> Ints:
    numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
    return np.fromiter(map(numbers.__getitem__, values), np.int64, len(values))


class Lasts(Enum):
    """How long an event matters. This decides what a backlog may drop, and what `--from` keeps."""

    UNTIL_REPLACED = auto()
    """A newer event about the same subject supersedes it, field by field."""
    AN_INSTANT = auto()
    """A sample. None supersedes another, and those before `--from` are dropped."""
    FOR_GOOD = auto()
    """An action. None supersedes another, and those before `--from` are kept."""


class Marks(Enum):
    """What a mark on the kind's topic means."""

    NOTHING = auto()
    """A tick only waits until the topic is read to its end."""
    TIME_HAS_PASSED = auto()
    """No earlier event will follow. In a replay, a tick waits for the mark or for silence."""
    LIST_IS_COMPLETE = auto()
    """The sender has reported all that it knows. `clock.await_reports` holds the first tick for this."""


class Events(Table):
    """A table whose rows are events. Each region gets them all, but for those about stations that it lacks.

    `name` names the topic, the file, its flag, the keyword of `load_scenario` and the field of `Scenario`.
    The first paragraph of the class's docstring describes its message in the schema.
    """

    message_name: ClassVar[str]
    """The name of its message in the schema."""
    flag_help: ClassVar[str | None]
    """The help for `--<name> FILE`, or None if a scenario has no such file."""
    flag_metavar: ClassVar[str] = "FILE"
    subject: ClassVar[tuple[str, ...]]
    """The columns that say what an event is about. The replay makes a message's key of them."""
    key_name: ClassVar[str] = ""
    """What the schema calls that key, if not by the columns' names."""
    lasts: ClassVar[Lasts]
    marks: ClassVar[Marks] = Marks.NOTHING
    topic_is_optional: ClassVar[bool] = True
    """A worker goes on without it. True for every new kind, as a running deployment has no right to it."""
    alternatives: ClassVar[tuple[tuple[str, ...], ...]] = ()
    """Groups of optional columns. An event needs the first group, or none of that and all of another."""
    _checking_order: ClassVar[list[tuple[str, Column]]]

    time: Floats

    def __init_subclass__(cls) -> None:
        fields = {name: value for name, value in vars(cls).items() if isinstance(value, Field)}
        if declared := {
            name: each.metadata[Column] for name, each in fields.items() if Column in each.metadata
        }:
            cls.declared = declared
            cls.texts = tuple(name for name, holds in declared.items() if not isinstance(holds, Number))
            cls.optional = tuple(name for name, holds in declared.items() if holds.optional)
            # Lists come last, so that a kind's own rules about their names follow them directly.
            cls._checking_order = sorted(declared.items(), key=lambda item: isinstance(item[1], Names))

    @classmethod
    def _as_column(cls, name: str, values: object) -> NDArray[Any]:
        if not isinstance(cls.declared.get(name), Flag | Names):
            return super()._as_column(name, values)
        rows = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
        return np.array([as_text(value) for value in rows], object)

    def with_time(self, time: Floats) -> Self:
        return type(self)(**self.columns() | {"time": time})

    def station_columns(self) -> list[Texts]:
        return [getattr(self, name) for name, holds in self.declared.items() if isinstance(holds, Station)]

    def subjects(self) -> list[Any]:
        """Each event's subject: a text if `subject` is one column, and otherwise a tuple."""
        columns: list[list[Any]] = [getattr(self, name).tolist() for name in self.subject]
        if not columns:
            return [()] * len(self)
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def subject_numbers(self) -> Ints:
        """The same number for the events of one subject. Each is below the number of events."""
        return numbered(self.subjects())

    def superseding_sets(self) -> list[Mask]:
        """Sets of rows. An event is superseded unless it is its subject's newest in one of them.

        An optional field stands until it is changed, so an older event may hold its newest value.
        """
        return [np.ones(len(self), bool), *map(self.given, self.optional)]

    def in_force_at(self, time: float) -> Mask:
        """Of these earlier events, which are in time order, those that have not ended by this time."""
        return np.ones(len(self), bool)

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        """A kind with further rules extends this."""
        usual, excused = self.alternatives[0] if self.alternatives else (), None
        for name, holds in self._checking_order:
            or_empty = (holds.optional or holds.may_be_empty) and name not in usual
            for rule in self._rules_of(name, holds, stations, or_empty):
                if name in usual and np.count_nonzero(rule.broken):
                    excused = self._has_an_alternative() if excused is None else excused
                    rule.broken[excused] = False
                yield rule

    def _rules_of(self, name: str, holds: Column, stations: Container[str], or_empty: bool) -> Iterator[Rule]:
        values = getattr(self, name)
        match holds:
            case Number():
                yield self._within(name, holds.low, holds.high, unless=or_empty and np.isnan(values))
                if holds.is_whole:
                    yield Rule(np.floor(values) < values, name, "a whole number")
            case Id():
                rule = self._an_id(name)
                yield rule._replace(broken=rule.broken & self.given(name)) if or_empty else rule
            case Station():
                yield self._one_of(name, stations, KNOWN_STATION, or_empty=or_empty)
                if other := holds.other_than:
                    yield Rule(values == getattr(self, other), name, f"another station than {other}")
            case Choice():
                yield self._one_of(name, holds.words, either(holds.words), or_empty=or_empty)
            case Names():
                readable = {text for text in set(values.tolist()) if zone_names(text) is not None}
                yield self._one_of(name, readable, "one or more names, or *", or_empty=or_empty)

    def _has_an_alternative(self) -> Mask:
        usual, *others = self.alternatives
        has_other = reduce(or_, [reduce(and_, map(self.given, group)) for group in others])
        return np.asarray(has_other & ~reduce(or_, map(self.given, usual)))


class UserEvents(Events):
    """Events that each belong to one user, who counts toward `input.max_users`.

    With several regions, only the user's region gets them.
    """

    subject = ("user",)
    stamped_by_devices: ClassVar[bool] = False
    """On a live feed, a time in the future then means a fast clock, and the event is due at once."""

    keeps_user: ClassVar[bool] = True
    """Whether an event, whatever its stamp, keeps its user known for `time.forget_s` from the next tick."""

    user: Texts
