"""`pdma compare`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer

from pdma_stream import options
from pdma_stream.cli.display import Summary, print_comparison, run_counter, scenario_name
from pdma_stream.cli.simulate import WithBound
from pdma_stream.errors import InputError, quoted

MAX_SEEDS = 1000

Policies = Annotated[
    str | None,
    typer.Option(
        metavar="A,B",
        envvar="PDMA_POLICIES",
        help="Just these, built-in or your own. By default, every built-in policy and that of --policy.",
    ),
]
Seeds = Annotated[
    int,
    typer.Option(metavar="N", envvar="PDMA_SEEDS", help="Run each policy with N seeds, from --seed upward."),
]
Jobs = Annotated[
    int | None, typer.Option(metavar="N", envvar="PDMA_JOBS", help="Runs at once; one per core by default.")
]
EqualCost = Annotated[
    bool,
    typer.Option(
        "--equal-cost",
        envvar="PDMA_EQUAL_COST",
        help="Give lookahead and lyapunov what pdma spends on migration as their budget.",
    ),
]
WhatIf = Annotated[
    bool,
    typer.Option(
        "--what-if",
        help="Start each policy from the placements at the start, and set it beside what really happened.",
    ),
]


@options.with_flags
def compare(
    files: options.ScenarioFlags,
    flags: options.SettingsFlags,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("out"),
    policies: Policies = None,
    seeds: Seeds = 1,
    jobs: Jobs = None,
    bound: WithBound = False,
    equal_cost: EqualCost = False,
    what_if: WhatIf = False,
) -> None:
    """Run several policies on one scenario, and write a report that sets them side by side."""
    from pdma_stream.policies import BUILT_IN, load_policy
    from pdma_stream.study.report import REPORT, require_plots

    require_plots()
    from pdma_stream.study import compare as study
    from pdma_stream.study.what_if.recording import Recording
    from pdma_stream.study.workers import usable_cores

    if not 1 <= seeds <= MAX_SEEDS:
        raise InputError(f"--seeds takes a number from 1 to {MAX_SEEDS}, not {seeds}")
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs takes a number from 1 upward, not {jobs}")
    settings = (_with_recorded_settings(flags, files.folder) if what_if else flags).load(load_policy)
    if what_if:  # A shadow deployment's own settings may be given, and the question is about going live.
        settings = settings.model_copy(update={"shadow": False})
    names = list(dict.fromkeys([*BUILT_IN, settings.policy] if policies is None else _split(policies)))
    for name in names:
        load_policy(name)
    held = list(filter(study.is_budgeted, names)) if equal_cost else []
    if equal_cost and not held:
        raise InputError("--equal-cost needs a policy with a budget: add lookahead or lyapunov to --policies")
    if held and "pdma" not in names:
        names.insert(0, "pdma")

    trials = [study.Trial(files.load(settings), settings)]
    # A folder of CPU traces is dealt out to the users by the seed. No other input depends on it.
    dealt = (reports := files.replacements()["utilization"]) and reports.is_dir()
    for seed in range(settings.seed + 1, settings.seed + seeds):
        seeded = settings.model_copy(update={"seed": seed})
        trials.append(study.Trial(files.load(seeded) if dealt else trials[0].scenario, seeded))

    recording = Recording.read(files.folder, trials[0].scenario, settings) if what_if else None
    budgets, verdict = list[float](), list[str]()
    with run_counter((len(names) + what_if) * seeds) as advance:
        means = study.compare(
            trials,
            names,
            name=scenario_name(files),
            out=out,
            jobs=jobs or usable_cores(),
            progress=advance,
            bound=bound,
            held=held,
            note_budget=budgets.append,
            recording=recording,
            note_verdict=verdict.extend,
        )
    print_comparison(means)
    if seeds > 1:
        print(f"Means over {seeds} seeds.")
    if held:
        _print_spending(budgets, means)
    if what_if:
        print("", *verdict, "", sep="\n")
    written = f"summary.json, runs.csv and {study.START}" if what_if else "summary.json and runs.csv"
    print(f"Wrote {written} in {out}\nReport: {out / REPORT}")


def _with_recorded_settings(flags: options.SettingsFlags, folder: Path | None) -> options.SettingsFlags:
    from pdma_stream.policies import BUILT_IN
    from pdma_stream.settings.sources import load_settings
    from pdma_stream.traces.folder import RECORDED_SETTINGS

    if flags.config or not (folder and (path := folder / RECORDED_SETTINGS).is_file()):
        return flags
    # A folder of data must not get a module imported unasked.
    if (policy := load_settings(path, [], {}).policy) not in BUILT_IN and not flags.policy:
        raise InputError(
            f"{path} names the policy {quoted(policy)}; to run its code, give that file as --config, "
            "or else give another --policy"
        )
    print(f"The settings are those of {path}")
    return replace(flags, config=path)


def _print_spending(budgets: Sequence[float], means: Mapping[str, Summary]) -> None:
    km = {policy: summary["migration_km"] or 0.0 for policy, summary in means.items()}
    span = " to ".join(dict.fromkeys(f"{budget:,.2f}" for budget in (min(budgets), max(budgets))))
    print(f"Equal cost: pdma spent {km['pdma']:,.0f} km, which gave a budget of {span} km per user-hour.")
    pdma_km = km.pop("pdma")
    for policy, spent in km.items():
        share = spent / pdma_km if pdma_km else 0
        rate = f", {share:.0%} of pdma's: {share * fmean(budgets):,.2f} km per user-hour" if share else ""
        print(f"  {policy} spent {spent:,.0f} km{rate}.")


def _split(policies: str) -> list[str]:
    if names := [name.strip() for name in policies.split(",") if name.strip()]:
        return names
    raise InputError(f"--policies takes names with commas between them, not {quoted(policies)}")
