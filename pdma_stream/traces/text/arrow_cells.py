"""Columns of text that pyarrow holds and converts. Needs pyarrow.

`pyarrow.array`, `to_numpy` and Python values as arguments of a compute function all import pandas where it is
installed, which takes 0.25 s and 40 MB. So arrays go in and out through their buffers.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from pdma_stream.arrays import Floats, Ints
from pdma_stream.traces.text.cells import BulkCells

# The part of ISO 8601 on which pyarrow and Python agree, in years whose microseconds fit a float exactly.
_CLOCK = r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,9})?)?"
_ZONE = r"Z|[-+]([01]\d|2[0-3])(:?[0-5]\d)?"
_ISO_TIME = re.compile(rf"^(19|20|21)\d\d-\d\d-\d\d[T ]{_CLOCK}(?P<zone>{_ZONE})?$")


def arrow_texts(texts: Iterable[str]) -> pa.StringArray:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def stored_values(array: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
    """A read-only view of an array of fixed width. The value in the place of a null is arbitrary."""
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def all_match(cells: pa.StringArray, pattern: re.Pattern[str]) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern.pattern)).as_py())


class ArrowCells(BulkCells):
    def __init__(self, cells: pa.StringArray) -> None:
        """None of the cells may be null."""
        self._cells = cells

    @cached_property
    def _listed(self) -> list[str]:
        return list(self._cells.to_pylist())

    @cached_property
    def _distinct(self) -> tuple[list[str], Ints]:
        encoded = self._cells.dictionary_encode()
        return encoded.dictionary.to_pylist(), stored_values(encoded.indices, np.int32).astype(np.int64)

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, row: Any) -> Any:
        return self._listed[row]

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def joined(self, separator: str) -> str:
        if not separator:  # The cells lie end to end in memory already.
            _, offsets, data = self._cells.buffers()
            start, end = np.frombuffer(offsets, np.int32)[self._cells.offset + np.array([0, len(self)])]
            return str(data[start:end], "utf-8")
        ends = pa.py_buffer(np.array([0, len(self)], np.int32))
        as_one_list = pa.Array.from_buffers(pa.list_(pa.string()), 1, [None, ends], children=[self._cells])
        return str(pc.binary_join(as_one_list, arrow_texts([separator])[0])[0].as_py())

    def distinct(self) -> tuple[list[str], Ints]:
        return self._distinct

    def numbers(self, decimal_mark: str = ".") -> Floats | None:
        cells = self._cells if decimal_mark == "." else pc.replace_substring(self._cells, decimal_mark, ".")
        try:
            cells[:1].cast(pa.float64())  # Fails early: a cast goes on after a failure, and each is slow.
            values = stored_values(cells.cast(pa.float64()), np.float64).copy()
        except pa.ArrowInvalid:
            return None
        return values if np.isfinite(values).all() else None

    def moments(self) -> Floats | None:
        if not (first := _ISO_TIME.match(self._cells[0].as_py())) or not all_match(self._cells, _ISO_TIME):
            return None
        try:
            moments = self._cells.cast(pa.timestamp("ns", "UTC" if first["zone"] else None))
        except pa.ArrowInvalid:  # A day does not exist, or only some times have a zone.
            return None
        return np.asarray(stored_values(moments, np.int64) // 1000 / 1e6)  # Python keeps only microseconds.
