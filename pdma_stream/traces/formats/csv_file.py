"""Splits CSV into columns of cells, for every table."""

import csv
import math
import re
from collections.abc import Generator, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import TypeAlias

from pdma_stream.errors import InputError
from pdma_stream.traces.chunks import CHUNK_ROWS, at_lines
from pdma_stream.traces.formats import blocks
from pdma_stream.traces.infer.columns import Batch, Columns
from pdma_stream.traces.infer.header import Header, split_line
from pdma_stream.traces.text.cells import Faults
from pdma_stream.traces.text.files import Text, named

Row: TypeAlias = list[str]

_LINE_END = re.compile(r"\r\n?|\n")


def csv_sample(text: Text, header: Header) -> Columns:
    """The columns of the first rows under the header."""
    rows = (split_line(line, header.delimiter) for line in text.head[header.line :])
    whole = [row for row in rows if len(row) == len(header.titles) and row != header.titles]
    return [[row[at] for row in whole] for at in range(len(header.titles))]


def csv_columns(text: Text, header: Header, *, in_blocks: bool = False) -> Iterator[Batch]:
    """Batches of the rows under the header, as columns. `in_blocks` allows large ones, for `BulkCells`."""
    width = len(header.titles)
    for number, above in enumerate(islice(text.lines, header.line), 1):
        cells = split_line(above, header.delimiter)
        if number < header.line and len(cells) == width and sum(map(_has_digit, cells)) > 1:
            yield [[""]] * width, at_lines(text.path, [number]), {0: "this row stands above the header"}
    line = yield from _row_by_row(text, header, header.line, blocks.LINES_BEFORE_BLOCKS)
    is_long = line - header.line >= blocks.LINES_BEFORE_BLOCKS
    if in_blocks and is_long and (split := blocks.find_splitter(text.input_bytes)):
        yield from _in_blocks(text, header, line, split)
    else:
        yield from _row_by_row(text, header, line, math.inf)


def _in_blocks(text: Text, header: Header, line: int, split: blocks.Splitter) -> Iterator[Batch]:
    """The rows after `line`. A block that pyarrow does not take is read row by row."""
    while (block := blocks.read_block(text.lines)).line_count:
        if block.parts and (columns := split(block.parts, block.line_count, header)):
            yield columns, at_lines(text.path, range(line + 1, line + 1 + block.line_count)), {}
            line += block.line_count
        else:
            line = yield from _row_by_row(text._replace(lines=block.again), header, line, block.line_count)


def as_columns(rows: list[Row], width: int) -> tuple[Columns, Faults]:
    """Transposes rows. One with too many cells is broken too: a decimal comma may have shifted them."""
    faults: Faults = {}
    if set(map(len, rows)) != {width}:
        faults = {
            at: f"needs {width} fields, not {len(row)}" for at, row in enumerate(rows) if len(row) != width
        }
        rows = [row if len(row) == width else [""] * width for row in rows]
    # `zip(*rows)` would make an iterator for each row, and so set off the garbage collector for every chunk.
    cells = list(chain.from_iterable(rows))
    return [cells[at::width] for at in range(width)], faults


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _row_by_row(text: Text, header: Header, line: int, line_count: float) -> Generator[Batch, None, int]:
    """The rows after `line` that are neither blank nor the header again.

    Stops with the chunk that completes `line_count` lines, and returns the last line that it read.
    """
    reader = csv.reader(text.lines, delimiter=header.delimiter, strict=True, skipinitialspace=True)
    while reader.line_num < line_count:
        first_line = line + reader.line_num + 1
        rows: list[Row] = []
        try:
            rows.extend(islice(reader, CHUNK_ROWS))  # On an error, `rows` keeps those read before it.
        except csv.Error as error:
            place = named(text.path, _starting_lines(rows, first_line)[-1])
            raise InputError(f"{place}: is not valid CSV ({error}); check its quotes") from None
        if not rows:
            break
        lines: Sequence[int] = range(first_line, line + reader.line_num + 1)
        if len(lines) != len(rows):
            lines = _starting_lines(rows, first_line)[:-1]
        if not all(rows) or not all(map(str.strip, map(itemgetter(0), rows))) or header.titles in rows:
            kept = [at for at, row in enumerate(rows) if "".join(row).strip() and row != header.titles]
            rows, lines = [rows[at] for at in kept], [lines[at] for at in kept]
        if rows:
            columns, faults = as_columns(rows, len(header.titles))
            yield columns, at_lines(text.path, lines), faults
    return line + reader.line_num


def _starting_lines(rows: list[Row], first_line: int) -> list[int]:
    """Where each row begins, and then the next, given that quoted fields may span lines."""
    lines = [first_line]
    for row in rows:
        lines.append(lines[-1] + 1 + len(_LINE_END.findall(",".join(row))))
    return lines
