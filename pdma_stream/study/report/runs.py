"""What a report keeps of each run."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdma_stream.arrays import Floats
from pdma_stream.scheduler.figures import RunFigures
from pdma_stream.settings import Settings
from pdma_stream.study.report.film import Film, film_of, frame_times
from pdma_stream.study.report.history import Timeline, frames_at, read_ticks, timeline_of
from pdma_stream.traces.scenario import Scenario
from pdma_stream.views.marks import marks_of

PERCENTILES = np.array([0, 0.5, 1, *np.arange(2.5, 96, 2.5), 96, 97, 98, 98.5, 99, 99.3, 99.5, 99.7, 99.9])

Summary = dict[str, float | None]
Seeds = Mapping[str, Sequence[Summary]]
"""Each policy's summaries, for the same seeds in the same order."""


def values_of(summaries: Sequence[Summary], figure: str) -> list[float]:
    return [value for summary in summaries if (value := summary.get(figure)) is not None]


def mean_of(summaries: Sequence[Summary]) -> Summary:
    figures = dict.fromkeys(figure for summary in summaries for figure in summary)
    values = {figure: values_of(summaries, figure) for figure in figures}
    return {figure: statistics.mean(each) if each else None for figure, each in values.items()}


@dataclass(frozen=True)
class Details:
    timeline: Timeline
    delay_percentiles_ms: Floats
    """At PERCENTILES; NaN if nobody was served."""
    film: Film


@dataclass(frozen=True)
class Outcome:
    """A policy's summary for each seed, and the details of its first."""

    summaries: Sequence[Summary]
    details: Details

    def values(self, figure: str) -> list[float]:
        return values_of(self.summaries, figure)

    def mean(self) -> Summary:
        return mean_of(self.summaries)


def details_of(
    folder: Path, figures: RunFigures, scenario: Scenario, settings: Settings, policies: int = 1
) -> Details:
    """From the results in `folder`, for a page that shows so many policies."""
    ticks, marks = read_ticks(folder), marks_of(scenario.stations)
    times = frame_times(ticks[:, 0], marks, policies)
    stations = scenario.stations.completed(settings)
    film = film_of(
        frames_at(times, folder, scenario, settings),
        marks,
        (stations.mips > 0) & ~stations.is_cloud,
        settings.servers.overload_threshold,
        len(times) * policies,
    )
    percentiles = np.array([figures.delay_percentile_ms(percent) for percent in PERCENTILES], float)
    return Details(timeline_of(ticks), percentiles, film)
