"""The scenario that a benchmark runs on: a folder, or else the generated city."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pdma_stream import Scenario, Settings, load_scenario, simulate
from pdma_stream.errors import InputError
from pdma_stream.study.export import written_out
from pdma_stream.study.regions import with_regions
from pdma_stream.traces.measured_city import city_for
from pdma_stream.traces.write import write_scenario, write_table

HELP = "a scenario's folder (see docs/scenarios.md); the generated city by default"


def read_source(folder: Path | None, settings: Settings | None = None) -> Scenario:
    settings = settings or Settings()
    if folder is None:
        return written_out(city_for(settings), settings)
    if not folder.is_dir():
        raise InputError(
            f"{folder}: no such folder. Build it as docs/scenarios.md says, or leave it out"
            " to use the generated city"
        )
    return load_scenario(folder, settings)


def source_folder(folder: Path | None, scratch: Path, settings: Settings | None = None) -> Path:
    """For a benchmark that needs files. A given folder is checked."""
    scenario = read_source(folder, settings)
    if folder is None:
        write_scenario(scenario, folder := scratch / "city")
    return folder


def write_divided(folder: Path, regions: int, is_tight: bool, file: Path) -> Path:
    """The scenario's stations in so many regions.

    If memory `is_tight`, it is shared out evenly, and just holds the services of the busiest tick.
    """
    scenario, settings = read_source(folder), Settings()
    stations = scenario.stations.completed(settings)
    if is_tight:
        most = max(tick.figures.served for tick in simulate(scenario))
        servers = np.flatnonzero(stations.mips > 0)
        slots = np.diff(np.linspace(0, most, len(servers) + 1).astype(int))
        stations.memory_gb[servers] = np.maximum(slots, 1) * settings.services.memory_gb
    write_table(with_regions(stations, regions), file)
    return file


@contextmanager
def plain_errors() -> Iterator[None]:
    """Bad input ends the benchmark with one line."""
    try:
        yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
