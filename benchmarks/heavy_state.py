"""`lookahead` with a budget of GB, against `pdma` and against a km budget that moves as much."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.source import HELP, plain_errors, read_source
from pdma_stream import Plan, Scenario, Services, Settings, simulate, summarize
from pdma_stream.policies.lookahead import Lookahead

LEAST_GB, MOST_GB = 0.05, 4
CRIU = {"setup_s": 2.4, "s_per_gb": 30}
_SEARCH_STEPS = 7


class Run(NamedTuple):
    delay_ms: float
    gb: float
    km: float
    user_hours: float


class Unaware(Lookahead):
    """It takes every move for instant, as `lookahead` does where no time is set."""

    def decide(self, plan: Plan) -> None:
        with patch.object(plan, "move_s", np.zeros(len(plan.host))):
            super().decide(plan)


def with_states(scenario: Scenario, seed: int = 0) -> Scenario:
    """Sizes are spread evenly in the logarithm, and dealt out to the users at random."""
    users = np.unique(scenario.positions.user)
    gb = np.random.default_rng(seed).permutation(np.geomspace(LEAST_GB, MOST_GB, len(users)))
    return replace(
        scenario, services=Services.of(time=scenario.positions.time.min(), user=users, state_gb=gb)
    )


def run(scenario: Scenario, policy: str | Lookahead, seed: int, **budget: float) -> Run:
    settings = Settings(seed=seed, migration=CRIU, lookahead=budget)
    ticks = list(simulate(scenario, settings, policy))
    summary, covered = summarize(ticks), sum(tick.figures.users - tick.figures.uncovered for tick in ticks)
    hours = covered * settings.time.interval_s / 3600
    return Run(summary["delay_ms"], summary["moved_gb"], summary["migration_km"], hours)


def by_km(scenario: Scenario, seed: int, pdma: Run, gb: float) -> float:
    """The unaware policy's delay at these GB, between the two km budgets that come nearest."""
    low, high, runs = np.log(pdma.km / pdma.user_hours / 8), np.log(pdma.km / pdma.user_hours * 4), []
    for _ in range(_SEARCH_STEPS):
        middle = (low + high) / 2
        runs.append(run(scenario, Unaware(), seed, km_per_user_hour=float(np.exp(middle))))
        low, high = (middle, high) if runs[-1].gb < gb else (low, middle)
    runs.sort(key=lambda each: each.gb)
    return float(np.interp(gb, [each.gb for each in runs], [each.delay_ms for each in runs]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", type=Path, default=[None], help=HELP)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    print("| Scenario | Seed | GB per user-hour | `pdma` | km budget | GB budget | Gains | More GB |")
    print("|---" * 8 + "|")
    for source in arguments.sources:
        plain = read_source(source)
        for seed in range(arguments.seeds):
            scenario = with_states(plain, seed)
            pdma = run(scenario, "pdma", seed)
            ours = run(scenario, "lookahead", seed, gb_per_user_hour=pdma.gb / pdma.user_hours)
            km_ms = by_km(scenario, seed, pdma, ours.gb)
            print(
                f"| {source.name if source else 'generated'} | {seed} | {pdma.gb / pdma.user_hours:.1f} "
                f"| {pdma.delay_ms:.1f} ms | {km_ms:.1f} ms | {ours.delay_ms:.1f} ms "
                f"| {1 - ours.delay_ms / pdma.delay_ms:.1%}, {1 - ours.delay_ms / km_ms:.1%} "
                f"| {ours.gb / pdma.gb - 1:+.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    with plain_errors():
        main()
