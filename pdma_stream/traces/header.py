"""Where a file's header is, and which of its columns holds each column of a table."""

import csv
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import NamedTuple

from pdma_stream.errors import InputError, quoted
from pdma_stream.events import Table
from pdma_stream.traces.text import Text, named

log = logging.getLogger(__name__)

DELIMITERS = ",;\t|"

# Without case or punctuation, the best first.
_OTHER_NAMES = {
    "time": "timestamp datetime ts unixtime epoch timeutc dateandtime date",
    "user": "userid vehicleid vehicle taxiid taxi cabid cab deviceid device ueid ue uid id",
    "lat": "latitude latdeg",
    "lon": "longitude lng long londeg",
    "id": "stationid siteid station site serverid server name",
    "station": "stationid siteid site cellid cell",
    "cpu": "cpuusage cpuutilization cpuutilisation cpuutil cpupercent cpupct utilization utilisation",
    "memory_gb": "memory ramgb memgb",
    "a": "source from src",
    "b": "target to dst destination",
    "ms": "delayms latencyms delay latency",
    "server": "serverid station stationid id",
    "state": "status",
    "zones": "zone",
    "net": "mnc",
    "area": "lac tac",
    "cell": "cellid cid",
}
_VAGUE = ("id", "name", "date")  # These give way to a better title without a warning.


class Header(NamedTuple):
    line: int
    """0 for a format that has none in the file."""
    delimiter: str
    titles: list[str]


def plain(title: str) -> str:
    return re.sub(r"[\W_]+", "", title).lower()


def spellings(name: str) -> list[str]:
    return [plain(name), *_OTHER_NAMES.get(name, "").split()]


def split_line(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return []


def possible_headers(text: Text) -> Iterator[Header]:
    for number, line in enumerate(text.head, 1):
        for delimiter in DELIMITERS:
            if line.strip() and (delimiter in line or delimiter == ","):
                yield Header(number, delimiter, split_line(line, delimiter))


def find_header(kind: type[Table], text: Text) -> Header | None:
    """The first line that names every column that is needed. A title may stand above it."""
    return next((header for header in possible_headers(text) if not _missing(kind, header.titles)), None)


def no_header(kind: type[Table], text: Text, hint: str = "") -> InputError:
    """Blames the line that comes closest."""
    best = min(possible_headers(text), key=lambda header: len(_missing(kind, header.titles)), default=None)
    if best is None:
        return InputError(f"{named(text.path, 1)}: the file is empty; it needs a header")
    shown, missing = quoted(best.delimiter.join(best.titles)), quoted(_missing(kind, best.titles)[0])
    return InputError(f"{named(text.path, best.line)}: the header {shown} lacks the column {missing}{hint}")


def find_columns(kind: type[Table], header: Sequence[str], place: str) -> dict[str, int]:
    """The index of each column that is there. Letter case and punctuation make no difference."""
    titles, found = [plain(title) for title in header], _match(kind, header)
    for name, index in found.items():
        if titles.count(titles[index]) > 1:
            raise InputError(f"{place}: the header has the column {quoted(name)} more than once")
    for index, title in enumerate(header):
        if index in found.values() or titles[index] in _VAGUE:
            continue
        for name in kind.column_names():
            if name not in found:
                if name in kind.optional and name != "station" and _resembles(title, name):
                    log.warning(
                        "%s: the column %s is not read; is it meant to be %s?", place, quoted(title), name
                    )
            elif titles[index] in spellings(name) and titles[found[name]] != plain(name):
                chosen = quoted(header[found[name]])
                log.warning("%s: %s is read from the column %s, not %s", place, name, chosen, quoted(title))
    return found


def _match(kind: type[Table], header: Sequence[str]) -> dict[str, int]:
    titles = [plain(title) for title in header]
    found: dict[str, int] = {}
    for name in kind.column_names():
        # Beside coordinates, a `cell_id` is hardly one of our stations.
        names = [name] if name == "station" and "lat" in found else spellings(name)
        if name == "server" and "user" in found:  # A bare `id` is then the user's.
            names.remove("id")
        if title := next((spelling for spelling in names if spelling in titles), None):
            found[name] = titles.index(title)
    return found


def _missing(kind: type[Table], header: Sequence[str]) -> list[str]:
    found = _match(kind, header)
    required = [name for name in kind.column_names() if name not in kind.optional]
    if "station" in kind.optional and found.keys() & {"lat", "lon", "station"} != {"station"}:
        required += ["lat", "lon"]
    if "other_mips" in kind.optional and not found.keys() & {"other_mips", "other_gb"}:
        required.append("state")
    return [name for name in required if name not in found]


def _resembles(title: str, name: str) -> bool:
    """As `time_s`, `Memory (MB)` and `mip` do. A run without such a column would look fine, and be wrong."""
    shares_word = name.partition("_")[0] in re.split(r"[\W_]+", title.lower())
    return shares_word or bool(get_close_matches(plain(name), [plain(title)], cutoff=0.8))
