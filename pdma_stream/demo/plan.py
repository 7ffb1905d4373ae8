"""What a demo will play, and how fast. Bad input is found here, before any process starts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdma_stream.errors import InputError
from pdma_stream.options import parse_speed
from pdma_stream.settings import Settings
from pdma_stream.traces.folder import find_files
from pdma_stream.traces.load import load_scenario
from pdma_stream.traces.measured_city import city_for
from pdma_stream.traces.scenario import Scenario
from pdma_stream.traces.write import write_scenario

WATCHABLE_S = 15
"""Wall seconds that the generated city takes unless a speed is given."""


@dataclass(frozen=True)
class Plan:
    files: Mapping[str, Path]
    """By table: "stations", "positions" and so on."""
    scenario: Scenario
    generated: bool
    ticks: int
    last_tick: int
    speed: float
    """Times real time; infinite for flat out."""


def make_plan(
    folder: Path | None,
    replacements: Mapping[str, Path | None],
    settings: Settings,
    speed: str | None,
    scratch: Path,
) -> Plan:
    """With no folder, stations or positions, a city is generated into `scratch`."""
    chosen_speed = None if speed is None else parse_speed(speed)
    generated = not (folder or replacements.get("stations") or replacements.get("positions"))
    if generated:
        folder = scratch / "city"
        write_scenario(city_for(settings), folder)
    files = find_files(folder, replacements)
    scenario = load_scenario(None, settings, **files)
    for path in files.values():
        if not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: the demo reads its input more than once, so it cannot take a pipe")

    interval_s = settings.time.interval_s
    intervals = np.unique(scenario.positions.time // interval_s)
    default_speed = len(intervals) * interval_s / WATCHABLE_S if generated else math.inf
    return Plan(
        files=files,
        scenario=scenario,
        generated=generated,
        ticks=len(intervals),
        last_tick=int(intervals[-1] + 1) * interval_s,
        speed=chosen_speed or default_speed,
    )
