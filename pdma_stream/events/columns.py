"""What a column of events can hold. Its checks, and its forms in JSON and in files, follow from this."""

import json
from dataclasses import MISSING, dataclass, field
from typing import Any

import numpy as np

MAX_TIME = 32_503_680_000.0  # The year 3000. A larger number is probably a time in milliseconds.
ANYWHERE = "*"


@dataclass(frozen=True, kw_only=True)
class Column:
    optional: bool = False
    """A message may leave the field out, and a file the column."""
    may_be_empty: bool = False
    """The field must be there, but may be null or an empty cell."""
    titles: str = ""
    """Its other titles in files, the best first and with spaces between. They have no case or punctuation."""


@dataclass(frozen=True)
class Number(Column):
    low: float
    high: float
    is_whole: bool = False


@dataclass(frozen=True)
class Time(Number):
    """Unix seconds. Files and messages may also write it as ISO 8601."""

    low: float = 0
    high: float = MAX_TIME


@dataclass(frozen=True)
class Id(Column):
    """A short, printable text, such as a user's name."""


@dataclass(frozen=True)
class Station(Column):
    """The id of a known station, or of its server."""

    other_than: str = ""
    """A column that must not name the same station."""


@dataclass(frozen=True)
class Choice(Column):
    """One of a few words in lower case. A file may write them in any case."""

    words: tuple[str, ...]


@dataclass(frozen=True)
class Flag(Choice):
    """A boolean in JSON, which the table holds as text."""

    words: tuple[str, ...] = ("true", "false")


@dataclass(frozen=True)
class Names(Column):
    """Names with spaces between, a list of names, or `*`. The table holds a list as JSON text."""


def column(holds: Column, default: Any = MISSING) -> Any:
    """Declares a field of a table's dataclass. One added after a release needs the default `NOT_GIVEN`."""
    return field(default=default, metadata={Column: holds})


def either(words: tuple[str, ...]) -> str:
    """As in "up, draining or down"."""
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def as_text(value: object) -> str:
    """A value of a `Flag` or `Names` column, as a file would write it."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        return json.dumps(sorted(map(str, value)), ensure_ascii=False)
    return "" if value is None else str(value)


def zone_names(text: str) -> tuple[str, ...] | None:
    """The names in a `Names` cell. Empty for `*`, and None if the text has no name."""
    try:
        names = json.loads(text, parse_int=str) if text.lstrip().startswith("[") else text.split()
    except (ValueError, RecursionError):
        return None
    if not names or not all(isinstance(name, str) for name in names):
        return None
    return () if names == [ANYWHERE] else tuple(sorted(set(names)))
