"""Reads the lines of a long file ahead, a block at a time, so that pyarrow may split them."""

from collections.abc import Callable, Iterator, Sequence
from io import StringIO
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

from pdma_stream.traces.chunks import CHUNK_ROWS
from pdma_stream.traces.header import Header

LINES_BEFORE_BLOCKS = 50_000  # Reading these takes about as long as importing pyarrow.
BLOCK_CHARACTERS = 2_000_000

Splitter: TypeAlias = Callable[[list[str], int, Header], Sequence[Sequence[str]] | None]


class Block(NamedTuple):
    parts: list[str]
    """Its text, in pieces of whole lines. Empty if reading failed part of the way."""
    line_count: int
    again: Iterator[str]
    """The block's lines, and then the rest of the file or the failure."""


def find_splitter() -> Splitter | None:
    try:
        from pdma_stream.traces.arrow_cells import split_block
    except ImportError:
        return None
    return split_block


def read_block(lines: Iterator[str]) -> Block:
    """Whole chunks, so that the careful reader's chunks start at the same rows with and without blocks."""
    parts: list[str] = []  # Joined at once, as keeping every line's string is slow.
    size = line_count = 0
    while size < BLOCK_CHARACTERS:
        chunk: list[str] = []
        try:
            chunk.extend(islice(lines, CHUNK_ROWS))  # On an error, `chunk` keeps those read before it.
        except Exception as error:  # It waits its turn, behind any fault in the lines before it.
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
