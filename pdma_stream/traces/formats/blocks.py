"""Reads the lines of a long file ahead, a block at a time, so that pyarrow may split them."""

import sys
from collections.abc import Callable, Iterator, Sequence
from io import StringIO
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

from pdma_stream.traces.chunks import CHUNK_ROWS
from pdma_stream.traces.infer.header import Header

LINES_BEFORE_BLOCKS = 50_000
LEAST_INPUT_BYTES = 8_000_000  # On less, pyarrow does not earn back the 0.1 s and 50 MB of its import.
BLOCK_CHARACTERS = 2_000_000

Splitter: TypeAlias = Callable[[list[str], int, Header], Sequence[Sequence[str]] | None]


class Block(NamedTuple):
    parts: list[str]
    """Its text, in pieces of whole lines. Empty if reading failed part of the way."""
    line_count: int
    again: Iterator[str]
    """The block's lines, and then the rest of the file or the failure."""


def find_splitter(input_bytes: float) -> Splitter | None:
    """None if pyarrow is not installed, or not worth importing for an input of this size."""
    if input_bytes < LEAST_INPUT_BYTES and "pyarrow" not in sys.modules:
        return None
    try:
        from pdma_stream.traces.formats.arrow_csv import split_block
    except ImportError:
        return None
    return split_block


def read_block(lines: Iterator[str]) -> Block:
    """Reads whole chunks of lines, so that chunks start at the same rows with pyarrow and without."""
    parts: list[str] = []  # Joined at once, as keeping every line's string is slow.
    size = line_count = 0
    while size < BLOCK_CHARACTERS:
        chunk: list[str] = []
        try:
            chunk.extend(islice(lines, CHUNK_ROWS))  # On an error, `chunk` keeps those read before it.
        except Exception as error:  # Raised later, so that a fault in an earlier line is reported first.
            return Block([], line_count + len(chunk) + 1, chain(_lines_of(parts), chunk, _failing(error)))
        if not chunk:
            break
        parts.append("".join(chunk))
        size += len(parts[-1])
        line_count += len(chunk)
    return Block(parts, line_count, chain(_lines_of(parts), lines))


def _lines_of(parts: list[str]) -> Iterator[str]:
    return chain.from_iterable(StringIO(part, newline="") for part in parts)


def _failing(error: Exception) -> Iterator[str]:
    yield from ()
    raise error
