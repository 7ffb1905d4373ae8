"""The figures of every run: as `results.csv`, and as means with confidence intervals."""

import csv
import math
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from pdma_stream.study.experiment.design import Run
from pdma_stream.study.experiment.store import Summary
from pdma_stream.study.results import csv_cell

CONFIDENCE = 0.95
# In `results.csv`, "users" is the number that a run was given.
_COLUMNS = {"users": "users_present"}


class Estimate(NamedTuple):
    """A mean over seeds, and half the width of its confidence interval. NaN where there is none."""

    mean: float
    margin: float

    @classmethod
    def of(cls, values: list[float]) -> "Estimate":
        count = len(values)
        if count < 2:
            return cls(float(values[0]) if values else math.nan, math.nan)
        error = np.std(values, ddof=1) / math.sqrt(count)
        return cls(float(np.mean(values)), float(student.ppf((1 + CONFIDENCE) / 2, count - 1) * error))

    @property
    def margin_below(self) -> float:
        """No figure can be negative, so the interval ends at zero."""
        return float(np.minimum(self.margin, self.mean))


@dataclass(frozen=True)
class Outcome:
    sweeps: dict[str, list[Run]]
    summaries: dict[Run, Summary]

    @property
    def policies(self) -> list[str]:
        return list(dict.fromkeys(run.policy for runs in self.sweeps.values() for run in runs))

    @property
    def figures(self) -> list[str]:
        return list(dict.fromkeys(name for summary in self.summaries.values() for name in summary))

    @property
    def main_run(self) -> Run:
        """A run at the main point: the last sweep's end, with the most users or servers."""
        sweep, runs = list(self.sweeps.items())[-1]
        return max(runs, key=attrgetter(sweep))

    def at_main_point(self) -> dict[str, dict[str, list[Summary]]]:
        """Each seed's summary, by topology and policy."""
        main, found = self.main_run, dict[str, dict[str, list[Summary]]]()
        sweep, runs = list(self.sweeps.items())[-1]
        for run in runs:
            if getattr(run, sweep) == getattr(main, sweep):
                found.setdefault(run.topology, {}).setdefault(run.policy, []).append(self.summaries[run])
        return found

    def points(self, sweep: str) -> list[float]:
        return sorted({getattr(run, sweep) for run in self.sweeps[sweep]})

    def estimate(self, figure: str, sweep: str, point: float, topology: str, policy: str) -> Estimate:
        values = [
            self.summaries[run].get(figure)
            for run in self.sweeps[sweep]
            if (getattr(run, sweep), run.topology, run.policy) == (point, topology, policy)
        ]
        return Estimate.of([value for value in values if value is not None])

    def write_csv(self, path: Path) -> None:
        figures = self.figures
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["sweep", *Run._fields, *(_COLUMNS.get(name, name) for name in figures)])
            for sweep, runs in self.sweeps.items():
                for run in runs:
                    writer.writerow(map(csv_cell, [sweep, *run, *map(self.summaries[run].get, figures)]))
