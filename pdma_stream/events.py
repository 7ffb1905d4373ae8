"""The scheduler's input, as tables of columns. Files and messages both end up here.

A row is an event, and rows keep the order of the input. A number that was left out is NaN, and a text
that was left out is "".
"""

import json
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdma_stream.arrays import MAX_AMOUNT, MAX_CPU, MIN_MIPS, Floats, Ints, Mask, Texts
from pdma_stream.errors import InputError, quoted

MAX_ID_LENGTH = 128
MAX_TIME = 32_503_680_000.0  # The year 3000: beyond it lie times in milliseconds.
SERVER_STATES = ("up", "draining", "down")
ACK_STATUSES = ("completed", "failed")
KNOWN_STATION, KNOWN_ZONES = "a known station", "zones that stations have"
MAX_PRIORITY = 10**9
ANYWHERE = "*"
NOT_GIVEN: Any = None
"""The default of a column that was added after its table was released."""


class StationIds(frozenset[str]):
    zones: frozenset[str] = frozenset()
    """Those that these stations have."""


class Rule(NamedTuple):
    """The rows that break a rule, the column at fault, and what it must be instead."""

    broken: Mask
    column: str
    expected: str


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length."""

    name: ClassVar[str]
    texts: ClassVar[tuple[str, ...]]
    optional: ClassVar[tuple[str, ...]] = ()
    lists: ClassVar[tuple[str, ...]] = ()

    def _fill_columns_not_given(self) -> None:
        for name, column in self.columns().items():
            if column is NOT_GIVEN:
                blank = np.full(len(self), "", object) if name in self.texts else np.full(len(self), np.nan)
                object.__setattr__(self, name, blank)

    def given(self, column: str) -> Mask:
        """The rows in which it was not left out."""
        values = getattr(self, column)
        return np.asarray(values != "" if column in self.texts else ~np.isnan(values))

    @classmethod
    def of(cls, **columns: ArrayLike | Sequence[object] | None) -> Self:
        """Build a table from lists or arrays. A single value stands for a whole column."""
        names = cls.column_names()
        if unknown := columns.keys() - set(names):
            raise InputError(f"{cls.name} has no column {quoted(min(unknown))}")
        if missing := set(names) - columns.keys() - set(cls.optional):
            raise InputError(f"{cls.name} needs the column {quoted(min(missing))}")
        try:
            arrays = [cls._as_column(name, columns.get(name)) for name in names]
            return cls(*(np.array(array) for array in np.broadcast_arrays(*arrays)))
        except (TypeError, ValueError) as error:
            raise InputError(f"{cls.name}: {error}") from None

    @classmethod
    def _as_column(cls, name: str, values: object) -> NDArray[Any]:
        if name not in cls.texts:
            return np.array(values, dtype=float, ndmin=1)
        given = np.array(values, dtype=object, ndmin=1).tolist()
        return np.array(["" if value is None else str(value) for value in given], dtype=object)

    @classmethod
    def empty(cls) -> Self:
        return cls(*(np.empty(0, object if name in cls.texts else float) for name in cls.column_names()))

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        if len(tables) < 2:
            return tables[0] if tables else cls.empty()
        return cls(*(np.concatenate([getattr(t, name) for t in tables]) for name in cls.column_names()))

    @classmethod
    def column_names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    def columns(self) -> dict[str, NDArray[Any]]:
        return dict(vars(self))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: slice | Mask | Ints) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        """What a usable row must satisfy, given the ids of the known stations."""
        raise NotImplementedError

    def faults(self, stations: Container[str]) -> dict[int, str]:
        """Why each unusable row is so. Coordinates stay out of the words, as these reach logs."""
        found: dict[int, str] = {}
        for broken, column, expected in self.rules(stations):
            for row in np.flatnonzero(broken).tolist():
                value = getattr(self, column).item(row)
                shown = "" if column in ("lat", "lon") or value != value else f", not {quoted(value)}"
                found.setdefault(row, f"{column} must be {expected}{shown}")
        return dict(sorted(found.items()))

    def check(self, stations: Container[str]) -> None:
        for row, fault in self.faults(stations).items():
            raise InputError(f"{self.name}, row {row}: {fault}")

    def _within(self, column: str, low: float, high: float, *, unless: Mask | bool = False) -> Rule:
        values = getattr(self, column)
        broken = ~((values >= low) & (values <= high) | unless)
        return Rule(broken, column, f"a number from {low:g} to {high:.12g}")

    def _within_or_empty(self, column: str, low: float, high: float) -> Rule:
        return self._within(column, low, high, unless=np.isnan(getattr(self, column)))

    def _an_id(self, column: str) -> Rule:
        values = getattr(self, column).tolist()
        bad = {text for text in set(values) if not (0 < len(text) <= MAX_ID_LENGTH and text.isprintable())}
        return Rule(_among(values, bad), column, f"1 to {MAX_ID_LENGTH} printable characters")

    def _one_of(self, column: str, allowed: Container[str], expected: str, *, or_empty: bool = False) -> Rule:
        values = getattr(self, column).tolist()
        bad = {text for text in set(values) if text not in allowed and (text or not or_empty)}
        return Rule(_among(values, bad), column, expected)


def _among(values: list[str], wanted: set[str]) -> Mask:
    return np.array([value in wanted for value in values]) if wanted else np.zeros(len(values), bool)


@dataclass(frozen=True, eq=False)
class Positions(Table):
    """Where users are: `lat` and `lon`, or the serving `station`."""

    name = "positions"
    texts = ("user", "station")
    optional = ("lat", "lon", "station")

    time: Floats
    user: Texts
    lat: Floats
    lon: Floats
    station: Texts

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        by_station = np.isnan(self.lat) & np.isnan(self.lon) & (self.station != "")
        yield self._within("time", 0, MAX_TIME)
        yield self._an_id("user")
        yield self._within("lat", -90, 90, unless=by_station)
        yield self._within("lon", -180, 180, unless=by_station)
        yield self._one_of("station", stations, KNOWN_STATION, or_empty=True)


@dataclass(frozen=True, eq=False)
class Utilization(Table):
    """The share of its request that each service uses, and optionally a new size."""

    name = "utilization"
    texts = ("user",)
    optional = ("mips", "memory_gb")

    time: Floats
    user: Texts
    cpu: Floats
    mips: Floats
    memory_gb: Floats

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        yield self._within("time", 0, MAX_TIME)
        yield self._an_id("user")
        yield self._within("cpu", 0, MAX_CPU)
        yield self._within_or_empty("mips", MIN_MIPS, MAX_AMOUNT)
        yield self._within_or_empty("memory_gb", 0, MAX_AMOUNT)


@dataclass(frozen=True, eq=False)
class Links(Table):
    """Backhaul delays, in both directions. No `ms` takes a link down; no `time` means from now on."""

    name = "links"
    texts = ("a", "b")
    optional = ("time",)

    time: Floats
    a: Texts
    b: Texts
    ms: Floats

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        yield self._within_or_empty("time", 0, MAX_TIME)
        yield self._one_of("a", stations, KNOWN_STATION)
        yield self._one_of("b", stations, KNOWN_STATION)
        yield Rule(self.a == self.b, "b", "another station than a")
        yield self._within_or_empty("ms", 0, MAX_AMOUNT)


@dataclass(frozen=True, eq=False)
class ServerStates(Table):
    """Servers going `up`, `draining` or `down`, and what other workloads use. Each stands until changed."""

    name = "servers"
    texts = ("server", "state")
    optional = ("state", "other_mips", "other_gb")

    time: Floats
    server: Texts
    state: Texts
    other_mips: Floats = NOT_GIVEN
    other_gb: Floats = NOT_GIVEN

    def __post_init__(self) -> None:
        self._fill_columns_not_given()

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        yield self._within("time", 0, MAX_TIME)
        yield self._one_of("server", stations, KNOWN_STATION)
        state = self._one_of("state", SERVER_STATES, "up, draining or down")
        is_of_workloads = ~self.given("state") & (self.given("other_mips") | self.given("other_gb"))
        yield state._replace(broken=state.broken & ~is_of_workloads)
        yield self._within_or_empty("other_mips", 0, MAX_AMOUNT)
        yield self._within_or_empty("other_gb", 0, MAX_AMOUNT)


@dataclass(frozen=True, eq=False)
class Acks(Table):
    """The orchestrator's answers: a command's `id`, `completed` or `failed`, and the `time` when it ended."""

    name = "acks"
    texts = ("id", "status")
    optional = ("time",)

    id: Texts
    status: Texts
    time: Floats = NOT_GIVEN

    def __post_init__(self) -> None:
        self._fill_columns_not_given()

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        yield self._an_id("id")
        yield self._one_of("status", ACK_STATUSES, "completed or failed")
        yield self._within_or_empty("time", 0, MAX_TIME)


@dataclass(frozen=True, eq=False)
class Placements(Table):
    """Where services really run. An empty `server` means nowhere."""

    name = "placements"
    texts = ("user", "server")

    time: Floats
    user: Texts
    server: Texts

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        yield self._within("time", 0, MAX_TIME)
        yield self._an_id("user")
        yield self._one_of("server", stations, KNOWN_STATION, or_empty=True)


@dataclass(frozen=True, eq=False)
class Services(Table):
    """Each service's needs, and its user's session. A field that is left out stays as it was.

    `zones` is names with spaces between, a JSON list, or `*`. `of` also takes a list of names for each row.
    """

    name = "services"
    texts = ("user", "pinned", "zones", "session")
    optional = ("max_delay_ms", "priority", "pinned", "zones", "session")
    lists = ("zones",)

    time: Floats
    user: Texts
    max_delay_ms: Floats
    priority: Floats
    pinned: Texts
    zones: Texts
    session: Texts

    @classmethod
    def of(cls, **columns: ArrayLike | Sequence[object] | None) -> Self:
        zones = columns.get("zones")
        is_one_row = (
            np.ndim(np.array(columns.get("user"), object))
            == np.ndim(np.array(columns.get("time"), object))
            == 0
        )
        if is_one_row and isinstance(zones, list | tuple) and all(isinstance(name, str) for name in zones):
            columns["zones"] = [zones]
        return super().of(**columns)

    @classmethod
    def _as_column(cls, name: str, values: object) -> NDArray[Any]:
        if name not in ("pinned", "zones"):
            return super()._as_column(name, values)
        rows = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
        return np.array([need_as_text(value) for value in rows], object)

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        yield self._within("time", 0, MAX_TIME)
        yield self._an_id("user")
        yield self._within_or_empty("max_delay_ms", 0.001, MAX_AMOUNT)
        yield self._within_or_empty("priority", -MAX_PRIORITY, MAX_PRIORITY)
        yield Rule(np.floor(self.priority) < self.priority, "priority", "a whole number")
        yield self._one_of("pinned", ("true", "false"), "true or false", or_empty=True)
        yield self._one_of("session", ("open", "closed"), "open or closed", or_empty=True)
        names = {text: zone_names(text) for text in set(self.zones.tolist())}
        readable = {text: zones for text, zones in names.items() if zones is not None}
        yield self._one_of("zones", readable, "one or more names, or *", or_empty=True)
        existing = stations.zones if isinstance(stations, StationIds) else frozenset()
        known = {text for text, zones in readable.items() if existing.issuperset(zones)}
        hint = " (in a JSON list, if a name has spaces)" if any(" " in name for name in existing) else ""
        yield self._one_of("zones", known, KNOWN_ZONES + hint, or_empty=True)


def need_as_text(value: object) -> str:
    """As it would stand in a file."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        return json.dumps(sorted(map(str, value)), ensure_ascii=False)
    return "" if value is None else str(value)


def zone_names(text: str) -> tuple[str, ...] | None:
    """Empty for anywhere, and None if the text names no zone."""
    try:
        names = json.loads(text, parse_int=str) if text.lstrip().startswith("[") else text.split()
    except (ValueError, RecursionError):
        return None
    if not names or not all(isinstance(name, str) for name in names):
        return None
    return () if names == [ANYWHERE] else tuple(sorted(set(names)))


UserEvents: TypeAlias = Positions | Utilization | Placements | Services
TimedEvents: TypeAlias = UserEvents | Links | ServerStates
Events: TypeAlias = TimedEvents | Acks
KINDS: dict[str, type[Events]] = {
    kind.name: kind for kind in (Positions, Utilization, Links, ServerStates, Acks, Placements, Services)
}
