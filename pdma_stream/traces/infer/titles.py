"""Which of a header's titles stands for each field: the one that was given, a usual one, or a guess."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from pdma_stream.errors import InputError, quoted
from pdma_stream.events import (
    FILE_KINDS,
    Events,
    Table,
)
from pdma_stream.model.stations import Stations
from pdma_stream.traces.text.files import as_windows_1252

# The usual titles of the fields that several tables share, or that are not events'. A kind of input declares
# its own. They have no case or punctuation, and the best comes first.
_OTHER_NAMES = {
    "time": "timestamp datetime ts unixtime epoch timeutc dateandtime date",
    "user": "userid vehicleid vehicle taxiid taxi cabid cab deviceid device ueid ue uid id",
    "lat": "latitude latdeg",
    "lon": "longitude lng long londeg",
    "id": "stationid siteid station site serverid server name",
    "memory_gb": "memory ramgb memgb",
    "server": "serverid station stationid id",
    "net": "mnc",
    "area": "lac tac",
    "cell": "cellid cid",
}
# These count only where a header would be refused without them.
_RARER_NAMES = {
    "time": "t starttime startedat",
    "user": "mmsi icao24 vehid carid busid bikeid driverid personid agentid individuallocalidentifier"
    " objectid nodeid trajectoryid trajid trackid tripid",
    "lat": "y",
    "lon": "x",
    "id": "stopid towerid basestationid bsid apid nodeid",
}
# Patterns for a title that is split into words, such as `stop lat` and `tracked at`.
_WORDINGS = {
    "time": re.compile(r"(.* )?(\w*time(stamp)?|ts|epoch|date|\w+ed at)( (utc|gmt|local|unix|s|[mun]s))?"),
    "lat": re.compile(r"(.* )?lat(itude)?( (deg|degrees|dd|wgs84))?"),
    "lon": re.compile(r"(.* )?(lon|lng|long|longitude)( (deg|degrees|dd|wgs84))?"),
}
_NO_MOMENT = re.compile(r"\b(travel|dwell|wait|waiting|idle|elapsed|delta|total|response|cpu)\b")
_TIME_UNITS = {
    "ms": re.compile(r"(\b|time|stamp|epoch)(ms|msecs?|millis?|millisec(ond)?s?)\b"),
    "us": re.compile(r"(\b|time|stamp|epoch)([uµμ]s|[uµμ]secs?|micros?|microsec(ond)?s?)$"),
    "ns": re.compile(r"(\b|time|stamp|epoch)(ns|nsecs?|nanos?|nanosec(ond)?s?)\b"),
}
_TABLES: tuple[type[Table], ...] = (Stations, *FILE_KINDS.values())


@lru_cache(maxsize=512)  # The search for a header asks about the same few titles thousands of times.
def plain(title: str) -> str:
    return re.sub(r"[\W_]+", "", title).lower()


def spellings(name: str, kind: type[Table] = Table) -> list[str]:
    own = kind.declared[name].titles.split() if name in kind.declared else []
    return [plain(name), *own, *_OTHER_NAMES.get(name, "").split()]


def fields_of(kind: type[Table]) -> list[str]:
    """What --column can name. `date` is the day of a time that has only a clock."""
    names = kind.column_names()
    return [*names, "date"] if "time" in names else names


def given_titles(kind: type[Table], columns: Mapping[str, str]) -> dict[str, str]:
    """The part of the setting `files.columns` that concerns this table."""
    for key in columns:
        table, _, name = key.rpartition(".")
        tables = [each for each in _TABLES if table in ("", each.name)]
        if not tables:
            known = ", ".join(each.name for each in _TABLES)
            raise InputError(f"--column: there is no file {quoted(table)}, only {known}")
        if name not in (fields := dict.fromkeys(field for each in tables for field in fields_of(each))):
            raise InputError(f"--column: there is no field {quoted(key)}, only {', '.join(fields)}")
    titles = {name: columns.get(f"{kind.name}.{name}", columns.get(name)) for name in fields_of(kind)}
    return {name: title for name, title in titles.items() if title is not None}


def find_given(header: Sequence[str], given: Mapping[str, str]) -> dict[str, int]:
    """The index of each title that --column gave. An exact match beats one without case or punctuation."""
    titles, found = [as_windows_1252(title).strip() for title in header], {}
    for name, title in given.items():
        if title.strip() in titles:
            found[name] = titles.index(title.strip())
        elif alike := [at for at, each in enumerate(titles) if plain(each) == plain(title) != ""]:
            found[name] = alike[0]
    return found


def match(kind: type[Table], header: Sequence[str], given: Mapping[str, str], guess: bool) -> dict[str, int]:
    found = find_given(header, given)
    titles = ["" if at in found.values() else plain(title) for at, title in enumerate(header)]
    for name in kind.column_names():
        # Beside coordinates, a `cell_id` is hardly one of our stations.
        names = [name] if name == "station" and "lat" in found else spellings(name, kind)
        if name == "server" and "user" in found:  # A bare `id` is then the user's.
            names.remove("id")
        if title := next((spelling for spelling in names if spelling in titles), None):
            found.setdefault(name, titles.index(title))
    for name in missing(kind, found) if guess else ():
        free = [at for at in candidates(name, header, kind) if at not in found.values()]
        # Candidates are ranked, and a time is checked against its cells later. Two latitudes stay ambiguous.
        if free and (len(free) == 1 or name not in ("lat", "lon")):
            found[name] = free[0]
    return found


def missing(kind: type[Table], found: Mapping[str, int]) -> list[str]:
    required = [name for name in kind.column_names() if name not in kind.optional]
    if issubclass(kind, Events) and kind.alternatives:
        usual, *others = kind.alternatives
        if found.keys() & usual or not any(found.keys() >= set(group) for group in others):
            required += usual
    return [name for name in required if name not in found]


def candidates(name: str, header: Sequence[str], kind: type[Table] = Table) -> list[int]:
    """The columns whose titles could mean this field, the best first."""
    titles = [plain(title) for title in header]
    usual, rarer = (
        [titles.index(each) for each in names if each in titles]
        for names in (spellings(name, kind), _RARER_NAMES.get(name, "").split())
    )
    worded = [at for at, title in enumerate(header) if _is_worded_as(name, title)]
    # Beside `gps_lat`, a `y` is something else.
    return list(dict.fromkeys(usual + (rarer + worded if name == "time" else worded or rarer)))


def words_of(title: str) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", title).strip().lower()


def time_unit_of(title: str) -> str:
    return next((unit for unit, wording in _TIME_UNITS.items() if wording.search(words_of(title))), "auto")


def _is_worded_as(name: str, title: str) -> bool:
    words = words_of(title)
    return name in _WORDINGS and bool(_WORDINGS[name].fullmatch(words)) and not _NO_MOMENT.search(words)


def listed(header: Sequence[str], columns: Sequence[int]) -> str:
    return " or ".join(quoted(header[at]) for at in columns[:6])
