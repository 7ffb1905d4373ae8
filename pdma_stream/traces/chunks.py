"""Builds a checked table from the chunks of cells that a format's reader yields.

A format only has to split its files. All formats share the parsing, the rules and the error messages.
"""

import logging
from bisect import bisect_right
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import Floats, Ints, Mask
from pdma_stream.errors import InputError, quoted
from pdma_stream.events import Rule, Table
from pdma_stream.events.columns import Choice, Number, Time
from pdma_stream.model.addresses import addresses_among
from pdma_stream.model.stations import CLOUD, EDGE, Stations
from pdma_stream.settings.service import Files
from pdma_stream.traces.cut import Sieve, sieve_for
from pdma_stream.traces.progress import Progress
from pdma_stream.traces.text.cells import Faults, Locator, Numbers, TextPool
from pdma_stream.traces.text.files import named
from pdma_stream.traces.text.times import Times

log = logging.getLogger(__name__)

CHUNK_ROWS = 500  # Few enough to be freed before the garbage collector first looks at them.
FEW_ROWS, FEW_SHARE = 10, 0.02  # Broken rows are skipped up to the larger of these.

AnyTable = TypeVar("AnyTable", bound=Table)


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows: their cells by column, and how to tell a user where a row is."""

    columns: Mapping[str, Sequence[str]]
    locate: Locator
    faults: Faults = field(default_factory=dict)
    """Rows that could not be split. They keep their place, with empty cells."""
    later_s: Floats | None = None
    """Seconds to add to each row's time."""
    cpu_in_percent: bool = False
    time_unit: str = "auto"
    """The unit that the title of the time names."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def at_lines(path: Path, lines: Sequence[int]) -> Locator:
    kept = lines if isinstance(lines, range) else np.array(lines, np.int64)
    return lambda row: named(path, int(kept[row]))


def _among_rows(locate: Locator, rows: Ints) -> Locator:
    return lambda row: locate(int(rows[row]))


def build_table(
    kind: type[AnyTable],
    chunks: Iterable[Chunk],
    station_ids: Container[str],
    reading: Files,
    sieve: Sieve[AnyTable] | None = None,
) -> AnyTable:
    """The rows in the order given. A few broken rows are skipped; too many raise an InputError."""
    sieve = sieve or sieve_for(kind, reading)
    builder = _Builder(kind, station_ids, reading, sieve)
    with closing(Progress()) as progress:
        chunks = filter(len, chunks)
        for chunk in _with_usable_addresses(_with_known_tiers(chunks)) if kind is Stations else chunks:
            builder.add(chunk)
            if progress.is_due():
                progress.show(
                    f"read {builder.rows_read:,} {kind.name} rows, up to {chunk.locate(len(chunk) - 1)}"
                )
    table = builder.finish()
    return sieve.finish(table) if sieve else table


def _with_known_tiers(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """A stations file's `tier` and `delay_ms` may mean something else, so only a cloud's count."""
    has_warned = False
    for chunk in chunks:
        given = list(chunk.columns.get("tier", [""] * len(chunk)))
        tiers = [cell.strip().lower() for cell in given]
        for row, tier in enumerate(tiers):
            if tier not in ("", EDGE, CLOUD):
                if not has_warned:
                    message = "%s: the tier %s is neither edge nor cloud; such stations count as edge"
                    log.warning(message, chunk.locate(row), quoted(given[row]))
                tiers[row], has_warned = EDGE, True
        delays = chunk.columns.get("delay_ms", [""] * len(chunk))
        delays = [cell if tier == CLOUD else "" for cell, tier in zip(delays, tiers, strict=True)]
        yield replace(chunk, columns={**chunk.columns, "tier": tiers, "delay_ms": delays})


def _with_usable_addresses(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """A stations file's `address` may be a street's."""
    has_warned = False
    for chunk in chunks:
        cells = [cell.strip() for cell in chunk.columns.get("address", [""] * len(chunk))]
        usable = addresses_among(set(cells))
        for row, cell in enumerate(cells):
            if cell and cell not in usable:
                if not has_warned:
                    message = "%s: the address %s is no host or URL; such addresses are ignored"
                    log.warning(message, chunk.locate(row), quoted(cell))
                cells[row], has_warned = "", True
        yield replace(chunk, columns={**chunk.columns, "address": cells})


class _Builder(Generic[AnyTable]):
    def __init__(
        self, kind: type[AnyTable], station_ids: Container[str], reading: Files, sieve: Sieve[AnyTable] | None
    ) -> None:
        self._kind, self._station_ids, self._reading, self._sieve = kind, station_ids, reading, sieve
        self.rows_read = 0
        """Includes the rows that the sieve dropped. All other row numbers here count only the kept ones."""
        self._first_non_utf8_at = ""
        self._pool, self._numbers = TextPool(), Numbers(reading, _may_reach_thousands(kind))
        self._times = {
            name: Times(reading) for name, holds in kind.declared.items() if isinstance(holds, Time)
        }
        self._parts: list[AnyTable] = []
        self._later_s: list[tuple[Floats, Floats]] = []
        self._starts, self._rows = list[int](), 0
        self._locators: list[Locator] = []
        self._unread: list[NDArray[np.int64]] = []
        self._first_fault: Faults = {}
        self._swap_name = "positions" if kind.name == "positions" else "stations"

    def add(self, chunk: Chunk) -> None:
        faults = dict(chunk.faults)
        columns = {name: self._values(name, chunk, faults) for name in self._kind.column_names()}
        if "lat" in columns and self._reading.swap_lat_lon in (self._swap_name, "both"):
            columns["lat"], columns["lon"] = columns["lon"], columns["lat"]
        part, locate = self._kind(**columns), chunk.locate
        self.rows_read += len(part)
        if (non_utf8 := self._pool.first_non_utf8) and not self._first_non_utf8_at:
            self._first_non_utf8_at = locate(
                int(np.any([columns[name] == non_utf8 for name in part.texts], 0).argmax())
            )
        if self._sieve and all(times.settle_early(columns[name]) for name, times in self._times.items()):
            if chunk.later_s is not None:
                columns["time"] += chunk.later_s
            held = self._held_by(self._sieve, part, faults)
            part, locate = part[held], _among_rows(locate, held)
            faults = {int(np.searchsorted(held, row)): fault for row, fault in faults.items()}
        elif chunk.later_s is not None:
            self._later_s.append((columns["time"], chunk.later_s))
        if faults:
            self._unread.append(np.array(list(faults)) + self._rows)
            self._first_fault = self._first_fault or {self._rows + min(faults): faults[min(faults)]}
        if len(part):
            self._parts.append(part)
            self._starts.append(self._rows)
            self._locators.append(locate)
            self._rows += len(part)

    def _held_by(self, sieve: Sieve[AnyTable], part: AnyTable, faults: Faults) -> Ints:
        """The rows that pass the sieve, and the broken ones, which are counted over the whole table."""
        held = np.any([rule.broken for rule in part.rules(self._station_ids)], axis=0)
        held[list(faults)] = True
        held[~held] = sieve.keeps(part[~held] if held.any() else part)
        return np.flatnonzero(held)

    def _values(self, name: str, chunk: Chunk, faults: Faults) -> NDArray[Any]:
        cells, is_text = chunk.columns.get(name), name in self._kind.texts
        if cells is None:
            return (np.array("", object) if is_text else np.array(np.nan)).repeat(len(chunk))
        if is_text:
            is_any_case = isinstance(self._kind.declared.get(name), Choice)
            return self._pool.texts([cell.lower() for cell in cells] if is_any_case else cells)
        if name in self._times:
            unit = chunk.time_unit if name == "time" else "auto"
            values, found = self._times[name].read(cells, chunk.locate, unit)
        else:
            values, found = self._numbers.read(name, cells, chunk.locate, chunk.cpu_in_percent)
        for row, fault in found.items():
            faults.setdefault(row, f"{name} {fault}")
        return values

    def finish(self) -> AnyTable:
        self._numbers.settle()
        for name in self._times:
            self._times[name].settle()
        for time, later_s in self._later_s:
            time += later_s
        table = self._kind.concat(self._parts)
        self._parts, self._later_s, self._times = [], [], {}  # Frees the chunks' arrays.
        self._refuse_swapped(table)
        broken = np.zeros(len(table), bool)
        for rows in self._unread:
            broken[rows] = True
        unique: list[Rule] = []
        for rule in table.rules(self._station_ids):
            if rule.expected == "unique":
                unique.append(rule)
            else:
                broken |= rule.broken
        if broken.any():
            self._skip_or_refuse(table, broken)
        for rule in unique:
            broken[self._repeats(table, rule.column, rule.broken & ~broken)] = True
        if non_utf8 := self._pool.first_non_utf8:
            log.warning(
                "%s: is not UTF-8; read as Windows-1252, it has %s", self._first_non_utf8_at, quoted(non_utf8)
            )
        return table[~broken] if broken.any() else table

    def _repeats(self, table: Table, key: str, sharing: Mask) -> list[int]:
        """The rows that repeat an earlier one exactly. Two different rows with one key are an error."""
        said: dict[str, str] = {}
        repeats = []
        for row in np.flatnonzero(sharing).tolist():
            name, values = getattr(table, key)[row], repr([each[row] for each in table.columns().values()])
            if name in said:
                repeats.append(row)
            if said.setdefault(name, values) != values:
                raise InputError(f"{self._locate(row)}: {key} must be unique, not {quoted(name)}")
        return repeats

    def _refuse_swapped(self, table: Table) -> None:
        if "lat" in (columns := table.columns()) and ((columns["lat"] > 90) | (columns["lat"] < -90)).any():
            lat, lon = np.abs(columns["lat"]), np.abs(columns["lon"])
            swapped = (lat > 90) & (lat <= 180) & (lon <= 90)
            if swapped.sum() > (lat <= 90).sum() + self.rows_read - len(table):
                done = self._reading.swap_lat_lon in (self._swap_name, "both")
                flag = (
                    "leave out --swap-lat-lon" if done else f"give --swap-lat-lon {self._swap_name} (or both)"
                )
                place = self._locate(int(swapped.argmax()))
                raise InputError(f"{place}: latitude and longitude look swapped, as lat is beyond 90; {flag}")

    def _skip_or_refuse(self, table: Table, broken: Mask) -> None:
        rows = np.flatnonzero(broken)
        # Without its cloud, a run would look sound and mean something else.
        clouds = rows[table.is_cloud[rows]] if isinstance(table, Stations) else rows[:0]
        first = int(np.append(clouds, rows)[0])
        cause = self._first_fault.get(first) or _cause(table[first : first + 1], self._station_ids)
        fault = f"{self._locate(first)}: {cause}"
        if self._reading.strict or self.rows_read == 1 or len(clouds):
            raise InputError(fault)
        if len(rows) > max(FEW_ROWS, FEW_SHARE * self.rows_read) or 2 * len(rows) >= self.rows_read:
            raise InputError(
                f"{fault}; too many to skip, {len(rows):,} of {self.rows_read:,} {table.name} rows"
            )
        count = len(set(map(self._locate, rows.tolist())))  # A line of a file may hold many fixes.
        rows_skipped = "1 broken row" if count == 1 else f"{count:,} broken rows"
        log.warning("skipped %s, which --strict would refuse; the first is %s", rows_skipped, fault)

    def _locate(self, row: int) -> str:
        chunk = bisect_right(self._starts, row) - 1
        return self._locators[chunk](row - self._starts[chunk])


def _may_reach_thousands(kind: type[Table]) -> set[str]:
    """The columns in which 1,500 could mean 1500. A `cpu` is a share, and hardly ever so large."""
    large = {
        name for name, holds in kind.declared.items() if isinstance(holds, Number) and holds.high >= 1000
    }
    return large - {"cpu"} | {"mips", "memory_gb", "delay_ms"}  # The stations have these.


def _cause(row: Table, station_ids: Container[str]) -> str:
    """Why a row is broken, with a hint if its id differs from a station's only in its Unicode form."""
    cause = row.faults(station_ids)[0]
    for text in (getattr(row, name)[0] for name in row.texts):
        if text not in station_ids and any(normalize(form, text) in station_ids for form in ("NFC", "NFD")):
            return f"{cause}; the stations file encodes its accents in another Unicode form (NFC or NFD)"
    return cause
