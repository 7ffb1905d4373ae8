"""The Cabspotting taxi trace: files `new_<cab>.txt`, with lines of `lat lon occupied unix_seconds`."""

import re
from collections.abc import Iterator
from itertools import islice

from pdma_stream.settings.service import Files
from pdma_stream.traces.chunks import CHUNK_ROWS, Chunk, at_lines
from pdma_stream.traces.formats.csv_file import as_columns
from pdma_stream.traces.formats.headerless import most_lines_match
from pdma_stream.traces.text.files import Text, plain_name

FILE_NAMES = "new_*.txt"

_LINE = re.compile(r"\s*-?[\d.]+\s+-?[\d.]+\s+[01]\s+\d+")


def is_cabspotting(text: Text, _: Files) -> bool:
    return most_lines_match(text, _LINE) or plain_name(text.path).match(FILE_NAMES)


def cabspotting_chunks(text: Text) -> Iterator[Chunk]:
    cab = plain_name(text.path).stem.removeprefix("new_")
    first_line = 1
    while rows := list(map(str.split, islice(text.lines, CHUNK_ROWS))):
        lines: range | list[int] = range(first_line, first_line + len(rows))
        first_line += len(rows)
        if not all(rows):
            lines = [line for line, row in zip(lines, rows, strict=True) if row]
        if lines:
            (lat, lon, _, time), faults = as_columns(list(filter(None, rows)), 4)
            columns = {"time": time, "user": (cab,) * len(time), "lat": lat, "lon": lon}
            yield Chunk(columns, at_lines(text.path, lines), faults)
