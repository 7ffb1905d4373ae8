"""Tells the format of positions by what their files hold, and reads them."""

import logging
import re
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from pathlib import Path

from pdma_stream.errors import InputError, quoted
from pdma_stream.events import Positions
from pdma_stream.settings.service import Files
from pdma_stream.traces import published
from pdma_stream.traces.chunks import Chunk, build_table
from pdma_stream.traces.csv_file import csv_chunks
from pdma_stream.traces.cut import FixSieve
from pdma_stream.traces.gpx import Tracks
from pdma_stream.traces.header import DELIMITERS, find_header, no_header
from pdma_stream.traces.sumo import sumo_chunks
from pdma_stream.traces.text import Text, files_in, named, open_text, plain_name, require_parquet
from pdma_stream.traces.xml_file import root_tag

log = logging.getLogger(__name__)

_READERS: dict[str, Callable[[Text], Iterator[Chunk]]] = {
    "cabspotting": published.cabspotting_chunks,
    "tdrive": published.tdrive_chunks,
    "rome": published.rome_chunks,
    "porto": published.porto_chunks,
    "geolife": published.geolife_chunks,
    "sumo": sumo_chunks,
}
_NUMBER = r'[ "]*-?\d+([.,]\d+)?([eE][-+]?\d+)?[ "]*'
_TYPICAL_LINES = {
    "cabspotting": re.compile(r"\s*-?[\d.]+\s+-?[\d.]+\s+[01]\s+\d+"),
    "rome": re.compile(r'[^;,\t]+[;,\t][^;]+[;,\t][ "]*POINT ?\(.*', re.IGNORECASE),
    "tdrive": re.compile(rf'[^,;\t]+([,;\t])[ "]*\d+[-/.]\d+[-/.]\d+[ T][^,;\t]+\1{_NUMBER}\1{_NUMBER}'),
}
_COMPANIONS = ("_cabs.txt", "labels.txt", "_SUCCESS", "_metadata", "_common_metadata")  # Also Spark's.


def trace_files(folder: Path, reading: Files) -> list[Path]:
    """The traces in a folder and those below it."""
    files = [path for path in _walk(folder) if path.name not in _COMPANIONS]
    for chosen, pattern in (("cabspotting", "new_*.txt"), ("geolife", "*.plt"), ("gpx", "*.gpx")):
        traces = [path for path in files if _is_named(plain_name(path), pattern)]
        if traces and reading.format in ("auto", chosen):
            if others := sorted(set(files) - set(traces)):
                log.warning("%s is skipped, as is any file not named %s", named(others[0]), pattern)
            return traces
    return files


def _is_named(path: Path, pattern: str) -> bool:
    return path.with_suffix(path.suffix.lower()).match(pattern)


def _walk(folder: Path) -> Iterator[Path]:
    for path in files_in(folder):
        if path.is_dir() and not path.is_symlink():
            yield from _walk(path)
        else:
            yield path


def read_fixes(
    paths: Sequence[Path], station_ids: Container[str], reading: Files, sieve: FixSieve | None = None
) -> Positions:
    formats: set[str] = set()
    readers = dict(_READERS)
    readers["csv"] = partial(csv_chunks, Positions, reading=reading)
    readers["gpx"] = Tracks().chunks

    def chunks() -> Iterator[Chunk]:
        for path in paths:
            with open_text(path) as text:
                if len(paths) > 1 and not text.head:  # A taxi that never drove.
                    continue
                formats.add(chosen := _format_of(text, reading))
                yield from readers[chosen](text)

    fixes = build_table(Positions, chunks(), station_ids, reading, sieve)
    # Cabspotting runs newest first, and of equal times the later row stands.
    return fixes[::-1] if formats == {"cabspotting"} else fixes


def _format_of(text: Text, reading: Files) -> str:
    if reading.format == "parquet":
        require_parquet(text)
    return _detect(text, reading) if reading.format in ("auto", "parquet") else reading.format


def _detect_xml(text: Text) -> str:
    """Where a long comment hides the first tag, the file's name has to do."""
    root = root_tag(text) or ("gpx" if _is_named(plain_name(text.path), "*.gpx") else "fcd-export")
    if root not in ("gpx", "fcd-export"):
        cause = f"positions in XML are GPX or SUMO's fcd-export, not {quoted(root)}"
        raise InputError(f"{named(text.path)}: {cause}")
    return "gpx" if root == "gpx" else "sumo"


def _detect(text: Text, reading: Files) -> str:
    start, name = text.start, plain_name(text.path)
    if start.startswith("<"):
        return _detect_xml(text)
    if name.suffix.lower() == ".plt" or start.lower().startswith("geolife trajectory"):
        return "geolife"
    lines = [kept for line in text.head if (kept := line.rstrip().rstrip(DELIMITERS))]
    if any(re.search("[A-Za-z]", line) for line in lines):
        if find_header(Positions, text, reading):
            return "csv"
        if published.porto_header(text):
            return "porto"
    if text.is_parquet:
        raise no_header(Positions, text, reading=reading)
    for chosen, typical in _TYPICAL_LINES.items():
        # A header that we do not know may give the columns another meaning.
        if (
            lines
            and re.search(r"\d", lines[0])
            and 2 * sum(bool(typical.fullmatch(x)) for x in lines) >= len(lines)
        ):
            return chosen
    if name.match("new_*.txt"):
        return "cabspotting"
    raise no_header(Positions, text, "; if this is not CSV, give --format", reading)
