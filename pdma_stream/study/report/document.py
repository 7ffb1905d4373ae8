"""`report.html` for a comparison, or for one run."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import orjson

from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.figures import RunFigures
from pdma_stream.settings import Settings
from pdma_stream.study.labels import worth_showing
from pdma_stream.study.report import charts
from pdma_stream.study.report.charts import Outcomes
from pdma_stream.study.report.figures import BEST_NOTE, figures_table, presence
from pdma_stream.study.report.page import (
    SWITCH_NOTE,
    Html,
    element,
    join,
    page,
    paragraph,
    section,
    table,
)
from pdma_stream.study.report.runs import Outcome, Summary, details_of
from pdma_stream.study.report.terms import approximations, terms
from pdma_stream.study.report.verdict import verdict
from pdma_stream.traces.scenario import Scenario
from pdma_stream.version import version
from pdma_stream.views.assets import asset
from pdma_stream.views.marks import layout_of, marks_of


def run_report(folder: Path, name: str, figures: RunFigures, scenario: Scenario, settings: Settings) -> bytes:
    """Of the one run whose results are in `folder`."""
    outcome = Outcome([figures.summary()], details_of(folder, figures, scenario, settings))
    return comparison_report(name, {settings.policy: outcome}, scenario, settings)


def comparison_report(
    name: str,
    outcomes: Outcomes,
    scenario: Scenario,
    settings: Settings,
    *,
    bound: Sequence[tuple[float, float]] = (),
    what_if: Sequence[str] = (),
) -> bytes:
    """`name` is the scenario's, and `settings.seed` is the first seed.

    `bound` holds rising migration costs, each with the least delay that any policy could reach at it.
    `what_if` has the paragraphs of a what-if's verdict, which takes the place of the usual one.
    """
    policy, first = next(iter(outcomes.items()))
    summaries = {policy: outcome.summaries for policy, outcome in outcomes.items()}
    seeds = len(first.summaries)
    spread, one_seed = f"Seed {settings.seed}.", ""
    if seeds > 1:
        spread = f"Means over seeds {settings.seed} to {settings.seed + seeds - 1}, with the range below."
        one_seed = f" Seed {settings.seed}."
    step = first.details.timeline.ticks_per_point
    point = "A point is a tick." if step == 1 else f"A point is the mean of {step} ticks."
    if len(outcomes) == seeds == 1 and not bound:
        note, trade_off = f" {point}", charts.trade_off_by_tick(policy, first.details.timeline)
    else:
        note, trade_off = " Bars span the seeds." if seeds > 1 else "", charts.trade_off(outcomes, bound)
    if bound:
        note += " No policy could get below the dashed line."
    if len(outcomes) > 1:
        spread, note = f"{spread} {BEST_NOTE}", f"{note} {SWITCH_NOTE}"
    content = [
        *(element("p", text, class_="verdict") for text in what_if or [verdict(summaries)]),
        paragraph(_size(first.mean(), scenario, settings)),
        section("Figures", paragraph(spread), figures_table(summaries), approximations(outcomes)),
        section(
            "Delay against migration cost",
            paragraph("Lower and further left is better.", note),
            trade_off,
        ),
        section(
            "Delay distribution",
            paragraph("The delay of every served user in every tick, up to the 99.9th percentile.", one_seed),
            charts.distributions(outcomes),
        ),
        section(
            "Over time",
            paragraph(point, one_seed),
            charts.over_time(outcomes, settings.time.interval_s),
        ),
        section("Servers and moves", _map(outcomes, scenario.stations, settings, one_seed)),
        terms(worth_showing(outcome.mean() for outcome in outcomes.values()), outcomes),
        section("Settings", _settings(settings)),
    ]
    subject = "What-if" if what_if else policy if len(outcomes) == 1 else f"{len(outcomes)} policies"
    title = f"{subject} on {name}"
    return page(title, *content, script=asset("map.js") + asset("player.js", __package__))


def _size(mean: Summary, scenario: Scenario, settings: Settings) -> str:
    counts = {
        "user": len(set(scenario.positions.user)),
        "station": len(scenario.stations),
        "tick": mean["ticks"],
    }
    size = ", ".join(f"{count:,.0f} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    size += f" of {settings.time.interval_s} s."
    return f"{size} {presence(mean)}".rstrip()


def _map(outcomes: Outcomes, stations: Stations, settings: Settings, note: str) -> Html:
    marks = marks_of(stations)
    data = {
        **layout_of(marks, settings.servers.overload_threshold),
        "films": [{"policy": policy, "frames": outcome.details.film} for policy, outcome in outcomes.items()],
    }
    # Without a "<", no id can end the element or open a comment in it.
    safe = Html(orjson.dumps(data).decode().replace("<", "\\u003c"))
    merged = " Stations close together share a dot, which shows the fullest." if marks.are_merged else ""
    return join(
        [
            paragraph(
                "A dot is a server, coloured by its CPU load after the tick's commands; point at one for its "
                "id. Arrows are the migrations since the frame before. North is up.",
                merged,
                " A cloud is drawn off the north-east corner." if stations.is_cloud.any() else "",
                note,
            ),
            element("div", element("noscript", "The map needs JavaScript."), id="map"),
            element("script", safe, type="application/json", id="map-data"),
        ]
    )


def _settings(settings: Settings) -> Html:
    # Only those that shape decisions: the service's may hold passwords.
    given = settings.model_dump(include=set(Settings.model_fields) - {"policy", "seed"})
    defaults = dict(_flat(Settings().model_dump()))
    changed = [
        (key, value, defaults.get(key, "")) for key, value in _flat(given) if value != defaults.get(key)
    ]
    made = f"Made by pdma-stream {version()}, with the default settings"
    if not changed:
        return paragraph(f"{made}.")
    return join([paragraph(f"{made} but for these."), table(["Setting", "Value", "Default"], changed)])


def _flat(values: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, "unset" if value is None else orjson.dumps(value).decode().removesuffix(".0")
