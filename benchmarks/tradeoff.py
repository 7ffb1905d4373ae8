"""Every built-in policy on one chart of delay against migration cost, and the figures as Markdown."""

import argparse
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from benchmarks.source import HELP, plain_errors, read_source
from pdma_stream import Scenario, Settings, simulate, summarize
from pdma_stream.policies import BUILT_IN
from pdma_stream.study.labels import label_of
from pdma_stream.study.report.style import add_legend, chart, looks_of

BUDGETED = ("lookahead", "lyapunov")
MULTIPLES = (0.25, 0.5, 0.75, 1, 1.5, 2)  # Of what PDMA spends.
SHOWN = ("delay_ms", "delay_p95_ms", "late_share", "overloaded_servers", "active_servers", "migration_km")


class Run(NamedTuple):
    policy: str
    budget: float | None
    figures: dict[str, Any]
    km_per_user_hour: float
    cpu_s: float


def measure(scenario: Scenario, policy: str, budget: float | None = None) -> Run:
    section = {} if budget is None else {policy: {"km_per_user_hour": budget}}
    settings = Settings.model_validate({"policy": policy} | section)
    list(islice(simulate(scenario, settings), 3))  # Compiles, or loads what was compiled.
    start = time.process_time()
    ticks = list(simulate(scenario, settings))
    cpu_s, figures = time.process_time() - start, summarize(ticks)
    covered = sum(tick.figures.users - tick.figures.uncovered for tick in ticks)
    hours = covered * settings.time.interval_s / 3600
    return Run(policy, budget, dict(figures), (figures["migration_km"] or 0) / hours, cpu_s)


def runs_of(scenario: Scenario) -> Iterator[Run]:
    yield (pdma := measure(scenario, "pdma"))
    for policy in BUILT_IN:
        if policy in BUDGETED:
            yield from (measure(scenario, policy, times * pdma.km_per_user_hour) for times in MULTIPLES)
        elif policy != "pdma":
            yield measure(scenario, policy)


def draw(results: dict[str, list[Run]]) -> Figure:
    looks = looks_of(BUILT_IN)
    with chart(1, len(results), height_in=4.2) as (figure, all_axes):
        for axes, (name, runs) in zip(all_axes, results.items(), strict=True):
            for policy, look in looks.items():
                points = [(r.km_per_user_hour, r.figures["delay_ms"]) for r in runs if r.policy == policy]
                axes.plot(
                    *zip(*points, strict=True), markersize=4 if policy in BUDGETED else 7, **look._asdict()
                )
            axes.set(title=name, xlabel="Migration cost (km per user-hour)")
            axes.set_ylim(bottom=0)
            most = max(run.km_per_user_hour for run in runs if run.policy != "top-k")
            for run in runs:
                if run.km_per_user_hour > 1.1 * most > 0:  # On the axis, it would squeeze the rest together.
                    spot, text = (1.1 * most, run.figures["delay_ms"]), f"at {run.km_per_user_hour:,.0f} →"
                    axes.plot(*spot, markersize=7, **looks[run.policy]._asdict())
                    axes.annotate(text, spot, (6, -15), textcoords="offset points", ha="right")
                    axes.set_xlim(-0.05 * most, 1.15 * most)
        all_axes[0].set_ylabel(label_of("delay_ms").heading)
        add_legend(figure, looks)
    return figure


@plain_errors()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=Path, help=f"each gets a panel: {HELP}")
    parser.add_argument("--chart", type=Path, default=Path("tradeoff.png"), help="where the chart goes")
    arguments = parser.parse_args()
    if not arguments.chart.parent.is_dir():
        parser.error(f"--chart {arguments.chart}: no such folder")
    scenarios = {folder.resolve().name: read_source(folder) for folder in arguments.scenarios}
    headings = ["Scenario", "Policy", "Budget", "Spent", *(label_of(f).heading for f in SHOWN), "CPU (s)"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    results: dict[str, list[Run]] = {}
    for name, scenario in (scenarios or {"the generated city": read_source(None)}).items():
        for run in runs_of(scenario):
            results.setdefault(name, []).append(run)
            budget = "" if run.budget is None else f"{run.budget:.3f}"
            cells = [name, run.policy, budget, f"{run.km_per_user_hour:.3f}"]
            cells += [*(label_of(f).number(run.figures[f]) for f in SHOWN), f"{run.cpu_s:.1f}"]
            print(f"| {' | '.join(cells)} |", flush=True)
    draw(results).savefig(arguments.chart, dpi=130)


if __name__ == "__main__":
    main()
