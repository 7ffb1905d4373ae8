"""Splits blocks of plain CSV with pyarrow, which is optional.

Nothing here refuses or warns. A block with anything unusual gives None, and `csv_file.py` reads it instead.
"""

import csv
import re

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pdma_stream.traces.infer.header import Header
from pdma_stream.traces.text.arrow_cells import ArrowCells, all_match, arrow_texts


def split_block(parts: list[str], line_count: int, header: Header) -> list[ArrowCells] | None:
    """The columns, if each line is one row of the header's width, and is neither blank nor the header."""
    if parts[0].startswith("\ufeff"):  # pyarrow would drop it.
        return None
    has_quotes = any('"' in part for part in parts)
    try:
        if has_quotes and not all_match(arrow_texts(parts), _plainly_quoted(header.delimiter)):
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


def _is_data_throughout(cells: pa.StringArray, title: str) -> bool:
    """Each cell starts with a visible character, and none is the title."""
    ends = pc.min_max(cells).as_py()
    if ends["min"] < "!" or ends["max"] > "~":
        return False
    if not ends["min"] <= title <= ends["max"]:
        return True
    return (
        title.isascii() and not pc.any(pc.equal(cells, arrow_texts([title])[0])).as_py()
    )  # A title may not be UTF-8.
