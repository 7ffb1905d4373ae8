"""Reads the lines of a long file ahead, a block at a time, so that pyarrow may split them."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

from pdma_stream.traces.chunks import CHUNK_ROWS
from pdma_stream.traces.header import Header

LINES_BEFORE_BLOCKS = 100_000  # Reading these takes about as long as importing pyarrow.
BLOCK_CHARACTERS = 2_000_000

Splitter: TypeAlias = Callable[[str, int, Header], Sequence[Sequence[str]] | None]


class Block(NamedTuple):
    text: str | None
    """None if reading failed part of the way."""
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
    kept: list[str] = []
    parts: list[str] = []
    size = 0
    try:
        while size < BLOCK_CHARACTERS:
            start = len(kept)
            kept.extend(islice(lines, CHUNK_ROWS))  # On an error, `kept` has those read before it.
            if len(kept) == start:
                break
            parts.append("".join(kept[start:]))
            size += len(parts[-1])
    except Exception as error:  # It waits its turn, behind any fault in the lines before it.
        return Block(None, len(kept) + 1, chain(kept, _failing(error)))
    return Block("".join(parts), len(kept), chain(kept, lines))


def _failing(error: Exception) -> Iterator[str]:
    yield from ()
    raise error
