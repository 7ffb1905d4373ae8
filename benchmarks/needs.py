"""Gives a tenth of the users a limit of 30 ms and a higher priority, and shows who gains and who pays."""

import argparse
import random
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.source import HELP, plain_errors, read_source
from pdma_stream import Scheduler, Services, load_policy

LIMIT_MS = 30


def measure(scenario, policy, has_needs, seed=0):
    """After each tick's decisions, over covered users. An unserved one is over its limit."""
    users = sorted(set(scenario.positions.user))
    urgent = random.Random(seed).sample(users, len(users) // 10)
    if has_needs:
        scenario = replace(
            scenario, services=Services.of(time=0, user=urgent, max_delay_ms=LIMIT_MS, priority=1)
        )
    scheduler = Scheduler(scenario.stations, load_policy(policy))
    scheduler.submit(*scenario.events())
    state, urgent_over, others_over, others_ms, km = scheduler._state, [], [], [], 0
    while tick := scheduler.step():
        is_urgent, covered = state.among(set(urgent)), state.users.station >= 0
        communication_ms = state.users.radio_ms + state.users.backhaul_ms
        delay_ms = communication_ms + state.users.computation_ms + state.users.migration_ms
        urgent_over += (~(communication_ms < LIMIT_MS))[covered & is_urgent].tolist()
        others_over += (~(communication_ms < state.settings.delay.threshold_ms))[
            covered & ~is_urgent
        ].tolist()
        others_ms += delay_ms[np.isfinite(delay_ms) & ~is_urgent].tolist()
        km += tick.figures.migration_km
    return {
        "urgent_over": np.mean(urgent_over),
        "others_over": np.mean(others_over),
        "others_ms": np.mean(others_ms),
        "km": km,
    }


@plain_errors()
def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.needs", description=__doc__)
    parser.add_argument("scenario", type=Path, nargs="?", help=HELP)
    parser.add_argument("--seed", type=int, default=0, help="chooses the tenth")
    given = parser.parse_args()
    scenario = read_source(given.scenario)
    for policy in ("pdma", "lookahead"):
        for has_needs in (False, True):
            found = measure(scenario, policy, has_needs, given.seed)
            print(
                f"{policy}, {'with' if has_needs else 'without'} the needs:",
                f"the tenth is over its limit in {found['urgent_over']:.2%} of its ticks;",
                f"the others in {found['others_over']:.2%}, with a delay of {found['others_ms']:.1f} ms;",
                f"{found['km']:,.0f} km",
            )


if __name__ == "__main__":
    main()
