"""Parquet as the lines of a CSV file, a batch at a time. Needs pyarrow."""

import csv
import json
from collections.abc import Iterator
from itertools import chain, takewhile
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pdma_stream.errors import InputError, quoted

BATCH_ROWS = 20_000
_BATCH_BYTES = 2**24
_MEAN_VALUE_BYTES = 4096
_UNITS_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def parquet_lines(path: Path, place: str) -> Iterator[str]:
    """The titles, and then a line for each row."""
    return chain.from_iterable(_batches(path, place))


def _batches(path: Path, place: str) -> Iterator[list[str]]:
    try:
        with pa.OSFile(str(path)) as source:
            yield from _read(source, _partitions(path), place)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{place}: the Parquet data is damaged or cut short: {quoted(str(error))}") from None


def _read(source: pa.NativeFile, partitions: dict[str, str], place: str) -> Iterator[list[str]]:
    layout = pq.ParquetFile(source)
    titles = [field.name for field in layout.schema_arrow if _is_cell(field.type)]
    if len(set(titles)) < len(titles):
        raise InputError(f"{place}: has the column {quoted(max(titles, key=titles.count))} more than once")
    _refuse_bulky(layout.metadata, titles, place)
    shared = {title: value for title, value in partitions.items() if title not in titles}
    yield [",".join(_in_quotes(pa.array([*titles, *shared], pa.string())).to_pylist()) + "\n"]

    file = pq.ParquetFile(
        source,
        read_dictionary=titles,  # So that a repeated text is measured before it is copied.
        coerce_int96_timestamp_unit="us",  # Spark's times overflow as nanoseconds.
        buffer_size=2**20,
        pre_buffer=False,
    )
    constants = list(_in_quotes(pa.array(shared.values(), pa.string())))
    for batch in file.iter_batches(BATCH_ROWS, columns=titles, use_threads=False):
        widest = sum(_longest_value(batch[title], title, place) for title in titles)
        step = _BATCH_BYTES // (widest + 1) + 1
        for start in range(0, len(batch), step):
            cells = [_cells(batch[title].slice(start, step)).fill_null("") for title in titles]
            rows = pc.binary_join_element_wise(*cells, *constants, ",")
            yield pc.binary_join_element_wise(rows, "\n", "").to_pylist()


def _partitions(path: Path) -> dict[str, str]:
    """Spark and pandas move a column's value out of the file, into a folder's name such as `user=7`."""
    names = takewhile(lambda name: "=" in name, (folder.name for folder in path.absolute().parents))
    pairs = (name.split("=", 1) for name in names)
    return {unquote(title): "" if value == _NULL_PARTITION else unquote(value) for title, value in pairs}


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType)


def _is_cell(kind: pa.DataType) -> bool:
    """Of nested values, only a list of names has a use, as `zones`."""
    if _is_list(kind):
        return kind.value_type in (pa.string(), pa.large_string())
    return not pa.types.is_nested(getattr(kind, "storage_type", kind))


def _refuse_bulky(metadata: pq.FileMetaData, titles: list[str], place: str) -> None:
    """The footer tells what a column will unpack to, before any memory is spent on it."""
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            is_read = column.path_in_schema in titles or column.path_in_schema.partition(".")[0] in titles
            if is_read and column.total_uncompressed_size > _BATCH_BYTES + _MEAN_VALUE_BYTES * group.num_rows:
                cause = f"takes more than the limit of {_MEAN_VALUE_BYTES:,} bytes a row"
                raise InputError(f"{place}: the column {quoted(column.path_in_schema)} {cause}")


def _longest_value(values: pa.Array, title: str, place: str) -> int:
    if not pa.types.is_dictionary(values.type):
        return 0
    longest = pc.max(pc.binary_length(values.dictionary)).as_py() or 0
    if longest > (limit := csv.field_size_limit()):
        raise InputError(f"{place}: a value of {quoted(title)} is longer than the limit of {limit:,} bytes")
    return int(longest)


def _cells(values: pa.Array) -> pa.StringArray:
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind = values.type
    if pa.types.is_timestamp(kind):  # Whatever its zone, it is stored as UTC.
        moments = values.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.binary_join_element_wise(moments, "Z", "") if kind.tz else moments
    if pa.types.is_duration(kind):
        return _numbers(
            pc.divide(values.cast(pa.int64()).cast(pa.float64(), safe=False), _UNITS_A_SECOND[kind.unit])
        )
    if pa.types.is_floating(kind):
        return _numbers(values.cast(pa.float32()) if kind == pa.float16() else values)
    if pa.types.is_integer(kind) or pa.types.is_temporal(kind) or pa.types.is_decimal(kind):
        return values.cast(pa.string())
    if kind in (pa.string(), pa.large_string(), pa.bool_()):
        return _in_quotes(values.cast(pa.string()))
    return _in_quotes(pa.array(map(_as_text, values.to_pylist()), pa.string()))


def _numbers(values: pa.Array) -> pa.StringArray:
    """pandas turns a column of ids into floats if one is missing, and NaN is its word for that."""
    cells = pc.if_else(pc.is_nan(values), "", values.cast(pa.string()))
    is_long = pc.and_(pc.greater(values, 1e9), pc.less(values, 9e18))  # These would get an exponent.
    is_whole = pc.and_(is_long, pc.equal(pc.floor(values), values))
    if not pc.any(is_whole).as_py():
        return cells
    return pc.if_else(is_whole, values.cast(pa.int64(), safe=False).cast(pa.string()), cells)


def _as_text(value: object) -> str:
    if isinstance(value, bytes):  # Older writers do not mark text as such.
        try:
            return value.hex() if b"\0" in value else value.decode()
        except UnicodeError:
            return value.hex()
    if isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    return "" if value is None else str(value)


def _in_quotes(texts: pa.StringArray) -> pa.StringArray:
    return pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
