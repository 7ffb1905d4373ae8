"""The Rome taxi trace: lines of `user;time;POINT(lat lon)`."""

import re
from collections.abc import Iterator

from pdma_stream.settings.service import Files
from pdma_stream.traces.chunks import Chunk
from pdma_stream.traces.formats.headerless import implied_header, most_lines_match
from pdma_stream.traces.formats.tabular import table_columns
from pdma_stream.traces.text.files import Text

_POINT = re.compile(r"\s*POINT\s*\(\s*(\S+)\s+([^\s)]+)\s*\)\s*", re.IGNORECASE)
_LINE = re.compile(r'[^;,\t]+[;,\t][^;]+[;,\t][ "]*POINT ?\(.*', re.IGNORECASE)


def is_rome(text: Text, _: Files) -> bool:
    return most_lines_match(text, _LINE)


def rome_chunks(text: Text) -> Iterator[Chunk]:
    """Unlike well-known text elsewhere, this POINT has the latitude first."""
    header = implied_header(text, "user time point")
    for (user, time, points, *_), locate, faults in table_columns(text, header, [0, 1, 2]):
        matches = list(map(_POINT.fullmatch, points))
        lat, lon = zip(*(match.groups() if match else ("", "") for match in matches), strict=True)
        unread = {row: "needs POINT(lat lon)" for row, match in enumerate(matches) if not match}
        yield Chunk({"time": time, "user": user, "lat": lat, "lon": lon}, locate, unread | faults)
