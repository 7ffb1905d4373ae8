"""Several policies on one scenario."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from pdma_stream.model.results import TickResult
from pdma_stream.policies import BUILT_IN, load_policy
from pdma_stream.scheduler.figures import RunFigures
from pdma_stream.settings import Settings
from pdma_stream.settings.decisions import Limits
from pdma_stream.study.bound import FIGURE, Bound, check_size, curve_of, find_bound
from pdma_stream.study.bound_visits import VisitLog, Visits
from pdma_stream.study.report import REPORT
from pdma_stream.study.report.document import comparison_report
from pdma_stream.study.report.runs import Details, Outcome, Summary, details_of
from pdma_stream.study.results import csv_cell, staged, write_json, write_results
from pdma_stream.study.simulate import simulate
from pdma_stream.study.what_if.as_run import as_run
from pdma_stream.study.what_if.recording import AS_RUN, Recording
from pdma_stream.study.what_if.restarts import Restarts
from pdma_stream.study.what_if.verdict import verdict
from pdma_stream.study.workers import as_finished, worker_pool
from pdma_stream.traces.scenario import Scenario
from pdma_stream.traces.write import write_table

START = "start.csv"


class Trial(NamedTuple):
    """What every policy is run on, for one seed."""

    scenario: Scenario
    settings: Settings


class _Run(NamedTuple):
    trial: Trial
    policy: str
    policies_in_report: int
    """0 if only its summary is wanted."""
    scratch: Path
    logs_visits: bool
    recording: Recording | None
    """Only for the row `as-run`."""
    counts_restarts: bool


class _Made(NamedTuple):
    summary: Summary
    details: Details | None
    covered_user_hours: float
    visits: Visits | None
    restarts: Restarts | None

    @property
    def km(self) -> float:
        return self.summary["migration_km"] or 0.0


class _Alike(NamedTuple):
    """Runs of one trial that served the same users in the same ticks, and so share a bound."""

    trial: Trial
    visits: Visits
    km_by_policy: dict[str, float]


def _budgeted_names() -> list[str]:
    """The built-in policies whose own section of the settings has a budget."""
    sections = dict(Settings())
    return [name for name in BUILT_IN if hasattr(sections.get(name), "km_per_user_hour")]


def is_budgeted(policy: str) -> bool:
    """A subclass of a built-in policy shares its budget."""
    return isinstance(load_policy(policy), tuple(type(load_policy(name)) for name in _budgeted_names()))


def compare(
    trials: Sequence[Trial],
    policies: Sequence[str],
    *,
    name: str,
    out: Path,
    jobs: int,
    progress: Callable[[], None],
    bound: bool = False,
    held: Sequence[str] = (),
    note_budget: Callable[[float], None] = lambda _: None,
    recording: Recording | None = None,
    note_verdict: Callable[[list[str]], None] = lambda _: None,
) -> dict[str, Summary]:
    """Write the results in `out`, and return each policy's means. `progress` hears of each finished run.

    The policies in `held` get what `pdma` spent as their budget, which `note_budget` hears for each trial.
    With a `recording` of the trials' scenario this is a what-if, whose paragraphs `note_verdict` hears.
    """
    if recording:
        trials = [Trial(recording.for_policies(scenario), settings) for scenario, settings in trials]
        policies = [AS_RUN, *policies]
    if bound:
        check_size(*trials[0])
    seeds, jobs = [trial.settings.seed for trial in trials], min(jobs, len(trials) * len(policies))
    made: dict[tuple[str, int], _Made] = {}
    alike: dict[tuple[int, bytes], _Alike] = {}
    budgets: dict[tuple[str, int], float] = {}
    with (
        staged(out) as folder,
        TemporaryDirectory(dir=folder.parent, prefix=".partial-") as scratch,
        worker_pool(jobs) if jobs > 1 else nullcontext() as pool,
    ):

        def make_all(names: Sequence[str]) -> None:
            runs = [
                _Run(
                    trial,
                    policy,
                    0 if number else len(policies),
                    Path(scratch),
                    bound,
                    recording if policy == AS_RUN else None,
                    bool(recording) and not number,
                )
                for number, trial in enumerate(trials)
                for policy in names
            ]
            for run, result in as_finished(_make, runs, pool):
                seed = run.trial.settings.seed
                made[run.policy, seed] = result._replace(visits=None)
                if visits := result.visits:
                    group = alike.setdefault((seed, visits.digest()), _Alike(run.trial, visits, {}))
                    group.km_by_policy[run.policy] = result.km
                progress()

        make_all([policy for policy in policies if policy not in held])
        if held:
            spent = [_km_per_user_hour(made["pdma", seed]) for seed in seeds]
            for seed, budget in zip(seeds, spent, strict=True):
                budgets |= {(policy, seed): budget for policy in held}
                note_budget(budget)
            trials = list(map(_with_budget, trials, spent))
            make_all(held)
        curve = _add_bounds(made, list(alike.values()), pool)

        outcomes = {
            policy: Outcome([made[policy, seed].summary for seed in seeds], details)
            for policy in policies
            if (details := made[policy, seeds[0]].details)
        }
        means = {policy: outcome.mean() for policy, outcome in outcomes.items()}
        write_json(folder / "summary.json", means)
        _write_runs(folder / "runs.csv", outcomes, seeds, budgets)
        what_if: list[str] = []
        if recording:
            summaries = {policy: outcome.summaries for policy, outcome in outcomes.items()}
            watched = {policy: made[policy, seeds[0]].restarts for policy in outcomes}
            restarts = {policy: each.count(recording) for policy, each in watched.items() if each}
            note_verdict(what_if := verdict(summaries, recording, trials[0].settings, restarts))
            write_table(recording.start(), folder / START)
        (folder / REPORT).write_bytes(
            comparison_report(name, outcomes, *trials[0], bound=curve, what_if=what_if)
        )
    return means


def _make(run: _Run) -> _Made:
    scenario, settings = run.trial.scenario, run.trial.settings.model_copy(update={"policy": run.policy})
    log, covered = VisitLog() if run.logs_visits and not run.recording else None, []

    def counted(ticks: Iterable[TickResult]) -> Iterator[TickResult]:
        for tick in ticks:
            covered.append(tick.figures.served + tick.figures.unserved)
            yield tick

    if run.recording:
        # A trial's load is its seed's own, if it was dealt out from a folder of traces.
        scenario = replace(run.recording.scenario, utilization=scenario.utilization)
        ticks = counted(as_run(replace(run.recording, scenario=scenario), settings))
        settings = settings.model_copy(update={"shadow": True})  # The map then goes by the placements.
    else:
        ticks = counted((log.simulate if log else simulate)(scenario, settings, load_policy(run.policy)))
    if restarts := Restarts() if run.counts_restarts else None:
        ticks = restarts.watch(ticks)
    if run.policies_in_report:
        with TemporaryDirectory(dir=run.scratch) as name:
            with write_results(Path(name)) as results:
                results.add_run(ticks)
            details = details_of(Path(name), results.figures, scenario, settings, run.policies_in_report)
        summary = results.summary()
    else:
        summary, details = RunFigures.of(ticks).summary(), None
    if run.recording:  # What a limit put off left no command.
        summary["deferred"] = 0 if settings.limits == Limits() else None
    covered_hours = sum(covered) * settings.time.interval_s / 3600
    return _Made(summary, details, covered_hours, log.visits() if log else None, restarts)


def _km_per_user_hour(made: _Made) -> float:
    return made.km / made.covered_user_hours if made.covered_user_hours else 0.0


def _with_budget(trial: Trial, km_per_user_hour: float) -> Trial:
    settings, budget = trial.settings, {"km_per_user_hour": km_per_user_hour}
    sections = {name: getattr(settings, name).model_copy(update=budget) for name in _budgeted_names()}
    return Trial(trial.scenario, settings.model_copy(update=sections))


def _add_bounds(
    made: Mapping[tuple[str, int], _Made], groups: Sequence[_Alike], pool: ProcessPoolExecutor | None
) -> list[tuple[float, float]]:
    """Add each run's bound to its summary, and return the curve."""
    bounds = []
    for group, bound in as_finished(_find_bound, groups, pool):
        bounds.append(bound)
        for policy, km in group.km_by_policy.items():
            made[policy, group.trial.settings.seed].summary[FIGURE] = bound.delay_ms_at(km)
    return curve_of(bounds, [run.km for run in made.values()]) if bounds else []


def _find_bound(group: _Alike) -> Bound:
    # Sorted, or the order in which runs finish would sway the search.
    return find_bound(*group.trial, group.visits, sorted(group.km_by_policy.values()), for_curve=True)


def _write_runs(
    path: Path,
    outcomes: Mapping[str, Outcome],
    seeds: Sequence[int],
    budgets: Mapping[tuple[str, int], float],
) -> None:
    rows = [
        {"policy": policy, "seed": seed, **summary}
        | ({"budget_km_per_user_hour": budgets.get((policy, seed))} if budgets else {})
        for policy, outcome in outcomes.items()
        for seed, summary in zip(seeds, outcome.summaries, strict=True)
    ]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(names := list(dict.fromkeys(name for row in rows for name in row)))
        writer.writerows([csv_cell(row.get(name)) for name in names] for row in rows)
