"""Reads positions for which there are no stations yet, and keeps only a sample."""

from collections.abc import Container
from pathlib import Path

from pdma_stream.errors import InputError
from pdma_stream.model.stations import Stations
from pdma_stream.settings.service import Files
from pdma_stream.traces.cut import FixSieve
from pdma_stream.traces.position_formats import read_fixes, trace_files
from pdma_stream.traces.sample import Sample
from pdma_stream.traces.text import named, reporting_os_errors


class _AnyStation(Container[str]):
    def __contains__(self, _: object) -> bool:
        return True


def sample_positions(path: Path, size: int, seed: int, reading: Files) -> Sample:
    with reporting_os_errors(path):
        paths = trace_files(path, reading) if path.is_dir() else [path]
    sample = Sample(size, seed)
    read_fixes(paths, _AnyStation(), reading, FixSieve(reading, Stations.empty(), sample))
    if not sample.offered:
        raise InputError(f"{named(path)}: has no positions with lat and lon, which stations are made from")
    return sample
