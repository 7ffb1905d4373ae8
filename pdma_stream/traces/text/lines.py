"""Cuts a stream of text into lines, and never holds much more than the longest that is allowed."""

from collections.abc import Iterable, Iterator
from io import StringIO
from itertools import chain

LONGEST_LINE = 1_000_000  # Characters. Porto's longest trip takes under a tenth of this.


class LongLineError(Exception):
    def __init__(self, line: int) -> None:
        self.line = line


def split_lines(pieces: Iterable[str]) -> Iterator[str]:
    """The lines in these pieces of text, each with its original line end."""
    return chain.from_iterable(_lines_by_piece(pieces))


def _lines_by_piece(pieces: Iterable[str]) -> Iterator[list[str]]:
    count, unfinished = 0, ""
    for piece in pieces:
        lines = StringIO(unfinished + piece, newline="").readlines()
        if len(lines[0].rstrip("\r\n")) > LONGEST_LINE:  # The others lie within one piece.
            raise LongLineError(count + 1)
        unfinished = "" if lines[-1].endswith("\n") else lines.pop()  # A \r may yet get its \n.
        count += len(lines)
        yield lines
    if unfinished:
        yield [unfinished]


def first_lines(pieces: Iterator[str], count: int) -> tuple[list[str], Iterator[str]]:
    """The first `count` lines, of which a very long one is cut short, and all the pieces from the start."""
    taken: list[str] = []
    ends = size = 0
    for piece in pieces:
        taken.append(piece)
        ends += max(piece.count("\n"), piece.count("\r"))
        size += len(piece)
        if ends > count or size > 2 * LONGEST_LINE:
            break
    return StringIO("".join(taken), newline="").readlines()[:count], chain(taken, pieces)
