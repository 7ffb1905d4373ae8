"""The scenario that a benchmark runs on: a folder, or else the generated city."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pdma_stream import Scenario, Settings, load_scenario
from pdma_stream.errors import InputError
from pdma_stream.study.export import written_out
from pdma_stream.traces.city import generate_city
from pdma_stream.traces.write import write_scenario

HELP = "a scenario's folder (see docs/scenarios.md); the generated city by default"


def read_source(folder: Path | None) -> Scenario:
    settings = Settings()
    if folder is None:
        return written_out(generate_city(settings.seed), settings)
    if not folder.is_dir():
        raise InputError(
            f"{folder}: no such folder. Build it as docs/scenarios.md says, or leave it out"
            " to use the generated city"
        )
    return load_scenario(folder, settings)


def source_folder(folder: Path | None, scratch: Path) -> Path:
    """For a benchmark that needs files. A given folder is checked."""
    scenario = read_source(folder)
    if folder is None:
        write_scenario(scenario, folder := scratch / "city")
    return folder


@contextmanager
def plain_errors() -> Iterator[None]:
    """Bad input ends the benchmark with one line."""
    try:
        yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
