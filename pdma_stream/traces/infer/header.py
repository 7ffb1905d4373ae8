"""Where a file's header is, and which of its columns holds each column of a table."""

import csv
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import NamedTuple

from pdma_stream.errors import InputError, quoted
from pdma_stream.events import Positions, Table
from pdma_stream.model.stations import AMBIGUOUS_COLUMNS
from pdma_stream.settings.service import Files
from pdma_stream.traces.infer.titles import (
    candidates,
    fields_of,
    find_given,
    given_titles,
    listed,
    match,
    missing,
    spellings,
)
from pdma_stream.traces.infer.titles import plain as plain
from pdma_stream.traces.text.files import Text, named

log = logging.getLogger(__name__)

DELIMITERS = ",;\t|"
DETECT = Files()

_VAGUE = ("id", "name", "date")  # These give way to a better title without a warning.


class Header(NamedTuple):
    line: int
    """The header's line number, or 0 if the format implies the titles and the file has no header."""
    delimiter: str
    titles: list[str]


def split_line(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return []


def possible_headers(text: Text) -> Iterator[Header]:
    if text.is_parquet:
        yield Header(1, ",", list(text.titles))
    for number, line in enumerate(text.head, 1):
        for delimiter in DELIMITERS:
            if line.strip() and (delimiter in line or delimiter == ","):
                yield Header(number, delimiter, split_line(line, delimiter))


def find_header(kind: type[Table], text: Text, reading: Files = DETECT) -> Header | None:
    """The first line that names every column that is needed. A title may stand above it."""
    given = given_titles(kind, reading.columns)
    for guess in (False, True):
        for header in possible_headers(text):
            if not missing(kind, match(kind, header.titles, given, guess)):
                return header
    return None


def no_header(kind: type[Table], text: Text, hint: str = "", reading: Files = DETECT) -> InputError:
    """The error for a file without a usable header. It names the line that lacks the fewest columns."""
    given = given_titles(kind, reading.columns)

    def lacking(header: Header) -> list[str]:
        return missing(kind, match(kind, header.titles, given, guess=True))

    best = min(possible_headers(text), key=lambda header: len(lacking(header)), default=None)
    if best is None:
        return InputError(f"{named(text.path, 1)}: the file is empty; it needs a header")
    names, shown = lacking(best), quoted(best.delimiter.join(best.titles), 200)
    advice = "give " + " ".join(f"--column {flag_field(kind, name)}=TITLE" for name in names)
    if names[0] in given:
        advice = f"it has no {quoted(given[names[0]])}, which --column names"
    elif len(could_be := candidates(names[0], best.titles, kind)) > 1:
        advice = f"it could be {listed(best.titles, could_be)}, so {advice}"
    place = named(text.path, best.line)
    return InputError(f"{place}: the header {shown} lacks the column {quoted(names[0])}; {advice}{hint}")


def flag_field(kind: type[Table], name: str) -> str:
    """A field as our advice writes it after --column."""
    return name if kind is Positions or kind.name == "cells" else f"{kind.name}.{name}"


def find_columns(
    kind: type[Table], header: Sequence[str], place: str, reading: Files = DETECT, *, guess: bool = False
) -> dict[str, int]:
    """The index of each column that is there. Letter case and punctuation make no difference."""
    given = given_titles(kind, reading.columns)
    found = match(kind, header, given, guess)
    stated = find_given(header, given)
    for name in sorted(given.keys() - stated.keys()):
        is_own = name in found and plain(header[found[name]]) == plain(name)
        _report_absent(kind, name, is_own, place, reading)
    titles = [plain(title) for title in header]
    for name, index in found.items():
        if name in AMBIGUOUS_COLUMNS and name not in stated:
            continue
        if (header.count(header[index]) if name in stated else titles.count(titles[index])) > 1:
            advice = f"rename one, or tell them apart with --column {flag_field(kind, name)}=TITLE"
            raise InputError(f"{place}: the header has the column {quoted(name)} more than once; {advice}")
    for index, title in enumerate(header):
        if index in found.values() or titles[index] in _VAGUE:
            continue
        for name in kind.column_names():
            if name not in found:
                if name in kind.optional and name != "station" and _resembles(title, name):
                    log.warning(
                        "%s: the column %s is not read; is it meant to be %s?", place, quoted(title), name
                    )
            elif (
                name not in stated
                and titles[index] in spellings(name, kind)
                and titles[found[name]] != plain(name)
            ):
                message = "%s: %s is read from the column %s, not %s; --column changes that"
                log.warning(message, place, name, quoted(header[found[name]]), quoted(title))
    return found


def _report_absent(kind: type[Table], name: str, has_own_title: bool, place: str, reading: Files) -> None:
    """Reports a title that --column names and the header lacks. It may be meant for another file."""
    if (title := reading.columns.get(key := f"{kind.name}.{name}")) is not None:
        raise InputError(f"{place}: the header has no {quoted(title)}, which --column {key} names")
    if kind is not Positions and name in fields_of(Positions):
        return
    fault = f"{place}: the header has no {quoted(reading.columns[name])}, which --column {name} names"
    advice = f"if that is for another file, write --column FILE.{name}=TITLE"
    if not has_own_title and name not in ("mips", "memory_gb"):  # Two files have these, and need neither.
        raise InputError(f"{fault}; {advice}")
    log.warning("%s; %s", fault, advice)


def _resembles(title: str, name: str) -> bool:
    """Whether a title looks meant for this field, as `time_s`, `Memory (MB)` and `mip` do."""
    shares_word = name.partition("_")[0] in re.split(r"[\W_]+", title.lower())
    return shares_word or bool(get_close_matches(plain(name), [plain(title)], cutoff=0.8))
