"""An experiment's `report.html`."""

import math
from collections.abc import Mapping

from pdma_stream.study.experiment.design import TOPOLOGIES, Design
from pdma_stream.study.experiment.outcome import CONFIDENCE, Outcome
from pdma_stream.study.experiment.plots import SWEEP_LABELS, plot_sweep
from pdma_stream.study.labels import label_of
from pdma_stream.study.report.figures import BEST_NOTE, best_of, figures_table, marked, presence
from pdma_stream.study.report.page import (
    SWITCH_NOTE,
    Html,
    element,
    inline_svg,
    join,
    page,
    paragraph,
    section,
    table,
)
from pdma_stream.study.report.runs import mean_of
from pdma_stream.study.report.terms import approximations, terms
from pdma_stream.study.report.verdict import verdict


def report(design: Design, outcome: Outcome, facts: Mapping[str, str]) -> bytes:
    method = (
        f"Each figure is a mean over {design.seeds} seeds, with its {CONFIDENCE:.0%} confidence interval "
        "(Student's t), which is drawn no lower than zero. A seed draws the users, CPU traces, servers, "
        "sizes and link delays. A user keeps its station while within the distance threshold. "
        f"results.csv has every run. {SWITCH_NOTE}"
    )
    topology, seeds = next(iter(outcome.at_main_point().items()))
    scope = f"That is with {outcome.main_run.describe_point()}, on a {topology} backhaul."
    if design.is_quick:
        scope += " This is a quick trial: a short period, and only the ends of each sweep."
    return page(
        f"{design.title}: policies compared",
        element("p", verdict(seeds), class_="verdict"),
        paragraph(scope, " ", presence(mean_of(next(iter(seeds.values()))))),
        _main_figures(outcome, design.seeds),
        section("The sweeps", paragraph(method)),
        *(_sweep(outcome, sweep) for sweep in outcome.sweeps),
        terms(outcome.figures, outcome.policies),
        section("What was run", table(["Input", "Value"], facts.items(), numeric=False)),
    )


def _main_figures(outcome: Outcome, seed_count: int) -> Html:
    note = (
        f"Means over {seed_count} seeds, with the range below. {BEST_NOTE} A geographic backhaul joins "
        "neighbouring stations; a direct one joins every pair."
    )
    tables = (
        join([element("h3", f"On a {topology} backhaul"), figures_table(seeds)])
        for topology, seeds in outcome.at_main_point().items()
    )
    return section("Figures", paragraph(note), *tables, approximations(outcome.policies))


def _sweep(outcome: Outcome, sweep: str) -> Html:
    label, run = SWEEP_LABELS[sweep], outcome.sweeps[sweep][0]
    held = [
        f"{text.lower()}: {getattr(run, name):,g}" for name, text in SWEEP_LABELS.items() if name != sweep
    ]
    return section(
        label,
        paragraph(f"Held fixed are {'; '.join(held)}."),
        inline_svg(plot_sweep(outcome, sweep), f"Delay, migration cost and overload against {label.lower()}"),
        *(_figures(outcome, sweep, topology) for topology in TOPOLOGIES),
    )


def _figures(outcome: Outcome, sweep: str, topology: str) -> Html:
    rows: list[list[str]] = []
    for point in outcome.points(sweep):
        columns = [_column(outcome, name, sweep, point, topology) for name in outcome.figures]
        rows += ([f"{point:,g}", *cells] for cells in zip(outcome.policies, *columns, strict=True))
    title = element("summary", f"All figures on a {topology} backhaul")
    header = [SWEEP_LABELS[sweep], "Policy", *(label_of(name).heading for name in outcome.figures)]
    return element("details", title, table(header, rows))


def _column(outcome: Outcome, figure: str, sweep: str, point: float, topology: str) -> list[str]:
    """Each policy's cell at one point."""
    label = label_of(figure)
    estimates = {name: outcome.estimate(figure, sweep, point, topology, name) for name in outcome.policies}
    means = {name: None if math.isnan(mean) else mean for name, (mean, _) in estimates.items()}
    best = best_of(figure, means)
    cells = []
    for name, (_, margin) in estimates.items():
        interval = f"\u00a0±\u00a0{label.number(margin)}" if margin > 0 else ""
        cells.append(marked(label.number(means[name]) + interval, is_best=name in best))
    return cells
