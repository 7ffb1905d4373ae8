"""Splits and converts plain CSV with pyarrow, which is optional. Whatever is in doubt gives None.

Nothing here refuses or warns: the careful reader does that, with whatever comes back as None.
"""

import csv
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pdma_stream.arrays import Floats, Ints
from pdma_stream.traces.cells import BulkCells
from pdma_stream.traces.header import Header

# The part of ISO 8601 on which pyarrow and Python agree, in years whose microseconds fit a float exactly.
_CLOCK = r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,9})?)?"
_ZONE = r"Z|[-+]([01]\d|2[0-3])(:?[0-5]\d)?"
_ISO_TIME = re.compile(rf"^(19|20|21)\d\d-\d\d-\d\d[T ]{_CLOCK}(?P<zone>{_ZONE})?$")


class ArrowCells(BulkCells):
    def __init__(self, cells: pa.StringArray) -> None:
        self._cells = cells

    @cached_property
    def _listed(self) -> list[str]:
        return list(self._cells.to_pylist())

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, row: Any) -> Any:
        return self._listed[row]

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def joined(self, separator: str) -> str:
        if not separator:  # That is how the cells lie in memory.
            _, offsets, data = self._cells.buffers()
            start, end = np.frombuffer(offsets, np.int32)[self._cells.offset + np.array([0, len(self)])]
            return str(data[start:end], "utf-8")
        as_one_list = pa.ListArray.from_arrays([0, len(self)], self._cells)
        return str(pc.binary_join(as_one_list, separator)[0].as_py())

    def distinct(self) -> tuple[list[str], Ints]:
        encoded = self._cells.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.int64)

    def numbers(self, decimal_mark: str = ".") -> Floats | None:
        cells = self._cells if decimal_mark == "." else pc.replace_substring(self._cells, decimal_mark, ".")
        try:
            cells[:1].cast(pa.float64())  # A cast goes on after its first failure, and each is slow.
            values = np.array(cells.cast(pa.float64()).to_numpy())
        except pa.ArrowInvalid:
            return None
        return values if np.isfinite(values).all() else None

    def iso_times(self) -> Floats | None:
        if not (first := _ISO_TIME.match(self._cells[0].as_py())) or not _all_match(self._cells, _ISO_TIME):
            return None
        try:
            moments = self._cells.cast(pa.timestamp("ns", "UTC" if first["zone"] else None))
        except pa.ArrowInvalid:  # No such day, or only some have a zone.
            return None
        return np.asarray(moments.cast(pa.int64()).to_numpy() // 1000 / 1e6)  # Python keeps microseconds.


def split_block(parts: list[str], line_count: int, header: Header) -> list[ArrowCells] | None:
    """The columns, if each line is one row of the header's width, and is neither blank nor the header."""
    if parts[0].startswith("\ufeff"):  # pyarrow would drop it.
        return None
    has_quotes = any('"' in part for part in parts)
    try:
        if has_quotes and not _all_match(pa.array(parts), _plainly_quoted(header.delimiter)):
            return None
        columns = _columns(parts, header)
    except (UnicodeError, pa.ArrowInvalid):
        return None
    if len(columns[0]) != line_count:
        return None
    if any(pc.max(pc.binary_length(cells)).as_py() >= csv.field_size_limit() for cells in columns):
        return None
    if not has_quotes and any(" " in part for part in parts):
        columns = [pc.ascii_ltrim(cells, " ") for cells in columns]
    if not any(map(_is_data_throughout, columns, header.titles)):
        return None
    return [ArrowCells(cells) for cells in columns]


def _columns(parts: list[str], header: Header) -> list[pa.StringArray]:
    names = [str(index) for index in range(len(header.titles))]
    stream = pa.BufferOutputStream()  # pyarrow's thread must hold no Python object when the program ends.
    stream.writelines(map(str.encode, parts))
    data = stream.getvalue()
    table = pyarrow.csv.read_csv(
        data,
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        pyarrow.csv.ParseOptions(delimiter=header.delimiter),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    return [column.chunk(0) for column in table.combine_chunks().columns]


def _plainly_quoted(delimiter: str) -> re.Pattern[str]:
    """Quotes enclose whole cells within a line, and no bare cell starts with a space, which csv skips."""
    cell = rf'("([^"\r\n]|"")*"|[^ "\r\n{delimiter}][^"\r\n{delimiter}]*)?'
    return re.compile(rf"^{cell}([{delimiter}\r\n]{cell})*$")


def _all_match(cells: pa.StringArray, pattern: re.Pattern[str]) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern.pattern)).as_py())


def _is_data_throughout(cells: pa.StringArray, title: str) -> bool:
    """Each cell starts with a visible character, and none is the title."""
    ends = pc.min_max(cells).as_py()
    if ends["min"] < "!" or ends["max"] > "~":
        return False
    if not ends["min"] <= title <= ends["max"]:
        return True
    return title.isascii() and not pc.any(pc.equal(cells, title)).as_py()  # A title may not be UTF-8.
