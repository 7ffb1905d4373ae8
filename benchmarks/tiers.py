"""A rush that overflows into a cloud; and what a tick costs with heavy state, a cloud and devices."""

import argparse
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.heavy_state import CRIU, with_states
from benchmarks.source import HELP, plain_errors, read_source
from benchmarks.tiling import tile
from pdma_stream import Scenario, Settings, TickResult, simulate
from pdma_stream.policies import BUILT_IN
from pdma_stream.study.regions import with_regions
from tests.support.worlds import with_cloud

EDGE_SHARE, STAYING_SHARE, CLOUD_MS, TICKS = 0.6, 0.4, 150, 12


def with_memory_for(scenario: Scenario, users: float) -> Scenario:
    """Spread evenly over the servers."""
    stations, settings = scenario.stations.completed(Settings()), Settings()
    servers = np.flatnonzero(stations.mips > 0)
    slots = np.diff(np.linspace(0, users, len(servers) + 1).astype(int))
    stations.memory_gb[servers] = slots * settings.services.memory_gb
    return replace(scenario, stations=stations)


def rush(scenario: Scenario) -> Scenario:
    """The edge holds 60% of the users at the peak. Halfway through, 60% of the users leave."""
    peak = max(tick.figures.served for tick in simulate(scenario))
    fixes, users = scenario.positions, np.unique(scenario.positions.user)
    staying = np.random.default_rng(0).permutation(users)[: int(STAYING_SHARE * len(users))]
    fixes = fixes[(fixes.time < np.median(fixes.time)) | np.isin(fixes.user, staying)]
    return with_memory_for(replace(scenario, positions=fixes), EDGE_SHARE * peak)


def print_rush(scenario: Scenario, migration: dict[str, float], cloud_ms: float) -> None:
    print("policy     regions  unserved  cloud at most  at the end  returns  back and forth")
    for regions in (1, 4):
        divided = replace(
            scenario, stations=with_cloud(with_regions(scenario.stations, regions), delay_ms=cloud_ms)
        )
        for policy in BUILT_IN:
            ticks = list(simulate(divided, Settings(policy=policy, migration=migration)))
            in_cloud = np.array([tick.figures.in_cloud for tick in ticks]).reshape(-1, regions).sum(axis=1)
            reasons = Counter(command.reason for tick in ticks for command in tick.commands)
            # No server fails here, so any migration to the cloud would be a way back.
            unserved = sum(tick.figures.unserved for tick in ticks)
            print(
                f"{policy:<10} {regions:7} {unserved:9} {in_cloud.max():14}"
                f" {in_cloud[-1]:11} {reasons['return']:8} {reasons['overflow']:15}",
                flush=True,
            )


def with_everything(scenario: Scenario) -> Scenario:
    """A tenth of the users have a fast device, and a fifth a slow one."""
    needs = with_states(scenario).services
    device_mips = np.random.default_rng(1).choice([0] * 7 + [300, 300, 3000], len(needs)).astype(float)
    stations = with_cloud(scenario.stations, delay_ms=CLOUD_MS)
    return replace(scenario, stations=stations, services=replace(needs, device_mips=device_mips))


def tick_seconds(*runs: Iterator[TickResult]) -> list[list[float]]:
    """The runs take turns, so that a change in the machine's speed meets all alike."""
    seconds: list[list[float]] = [[] for _ in runs]
    for _ in range(TICKS):
        for run, of_run in zip(runs, seconds, strict=True):
            began = time.process_time()
            next(run)
            of_run.append(time.process_time() - began)
    return seconds


def print_speed(scenario: Scenario, users: int) -> None:
    roomy = tile(scenario, users, users // 10, TICKS)
    limits = {"moves_in_flight": users // 5, "moves_in_flight_per_server": 8}
    everything = {
        "migration": CRIU | {"downtime_s_per_gb": 0.5},
        "limits": limits,
        "lookahead": {"gb_per_user_hour": 5},
    }
    print("policy     edge    first tick: without, with   median of the rest: without, with   ratios")
    for edge, plain in (("roomy", roomy), ("60%", with_memory_for(roomy, EDGE_SHARE * users))):
        for policy in ("pdma", "lookahead"):
            settings = Settings(policy=policy, **everything)
            list(simulate(with_everything(tile(scenario, 1000, 100, 3)), settings))  # Loads the kernels.
            off, on = tick_seconds(
                simulate(plain, Settings(policy=policy)), simulate(with_everything(plain), settings)
            )
            print(
                f"{policy:<10} {edge:<6} {off[0]:19.2f} s {on[0]:5.2f} s {median(off[1:]):26.2f} s"
                f" {median(on[1:]):5.2f} s {on[0] / off[0]:5.2f} {median(on[1:]) / median(off[1:]):5.2f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("rush", "speed"))
    parser.add_argument("source", nargs="?", type=Path, help=HELP)
    parser.add_argument("--users", type=int, default=100_000, help="for the speed")
    parser.add_argument("--timed", action="store_true", help="in the rush, moves take CRIU's time")
    parser.add_argument("--cloud-ms", type=float, default=CLOUD_MS, help="for the rush")
    given = parser.parse_args()
    scenario = read_source(given.source)
    if given.part == "speed":
        print_speed(scenario, given.users)
    else:
        print_rush(with_states(rush(scenario)), CRIU if given.timed else {}, given.cloud_ms)


if __name__ == "__main__":
    with plain_errors():
        main()
