"""The Porto taxi trace: a row for each trip, with its points in a POLYLINE."""

import re
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from pdma_stream.errors import InputError
from pdma_stream.settings.service import Files
from pdma_stream.traces.chunks import Chunk
from pdma_stream.traces.formats.tabular import table_columns
from pdma_stream.traces.infer.header import Header, plain, possible_headers
from pdma_stream.traces.text.cells import Faults, Locator
from pdma_stream.traces.text.files import Text, named

PORTO_STEP_S = 15

_PAIR = re.compile(r"\[([^\[\],]*),([^\[\],]*)\]")
_PORTO_TITLES = ("taxiid", "timestamp", "polyline")


def is_porto(text: Text, _: Files) -> bool:
    return porto_header(text) is not None


def porto_header(text: Text) -> Header | None:
    return next((h for h in possible_headers(text) if set(map(plain, h.titles)) >= set(_PORTO_TITLES)), None)


def porto_chunks(text: Text) -> Iterator[Chunk]:
    """A trip with missing points counts as a broken row, as the times of its other points are unknown."""
    if not (header := porto_header(text)):
        raise InputError(f"{named(text.path, 1)}: Porto's header needs TAXI_ID, TIMESTAMP and POLYLINE")
    titles = [plain(title) for title in header.titles]
    wanted = [titles.index(title) for title in (*_PORTO_TITLES, "missingdata") if title in titles]
    for cells, locate, faults in table_columns(text, header, wanted):
        taxis, starts, polylines = (cells[titles.index(title)] for title in _PORTO_TITLES)
        if "missingdata" in titles:
            for row, cell in enumerate(cells[titles.index("missingdata")]):
                if cell.strip().lower() == "true":
                    faults[row] = "MISSING_DATA is true, so the times of the trip's points are unknown"
        trips = [_trip(polyline, row, faults) for row, polyline in enumerate(polylines)]
        if not (points := [point for trip in trips for point in trip]):
            continue
        counts = np.array([len(trip) for trip in trips])
        firsts = counts.cumsum() - counts
        user, time = (np.array(list(column), object).repeat(counts).tolist() for column in (taxis, starts))
        lon, lat = zip(*points, strict=True)
        yield Chunk(
            {"time": time, "user": user, "lat": lat, "lon": lon},
            _by_trip(locate, firsts.tolist()),
            {int(firsts[row]): fault for row, fault in faults.items()},
            later_s=PORTO_STEP_S * (np.arange(len(points), dtype=float) - firsts.repeat(counts)),
        )


def _trip(polyline: str, row: int, faults: Faults) -> list[tuple[str, str]]:
    """The trip's points. A broken trip gets a single empty one, which carries its fault."""
    points = _PAIR.findall(polyline)
    if re.sub(r"\s", "", _PAIR.sub("p", polyline)) != f"[{','.join('p' * len(points))}]":
        faults.setdefault(row, "POLYLINE must be a list of [lon,lat]")
    return [("", "")] if row in faults else points


def _by_trip(locate: Locator, firsts: list[int]) -> Locator:
    return lambda row: locate(bisect_right(firsts, row) - 1)
