"""Time of a tick and of a whole `pdma simulate`, and how a tick grows with the network."""

import argparse
import multiprocessing
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.source import HELP, plain_errors, source_folder
from benchmarks.tiling import tile
from pdma_stream import Settings, load_scenario, simulate
from tests.support.transcription import Transcription

PLAIN_TICKS = 30
RUNS = 3
USERS, STATIONS, TICKS = 100_000, 10_000, 11


def timed(work: Callable[[], object]) -> tuple[object, np.ndarray]:
    """The result, and its wall and CPU seconds. Those of child processes count."""

    def clocks() -> np.ndarray:
        children = os.times()
        return np.array([time.perf_counter(), time.process_time() + sum(children[2:4])])

    started = clocks()
    return work(), clocks() - started


def tick_times(step: Callable[[], object], most: int = sys.maxsize) -> np.ndarray:
    times = []
    while len(times) < most and (outcome := timed(step))[0]:
        times.append(outcome[1])
    return np.array(times)


def show(work: str, values: np.ndarray, unit: str) -> None:
    print(f"{work:<58}{values[0]:>9.2f}{values[1]:>9.2f} {unit}", flush=True)


def small_tick(folder: Path) -> None:
    """The first tick is left out, since it loads the compiled code."""
    scenario = load_scenario(folder, Settings())
    ours = tick_times(partial(next, simulate(scenario), None))[1:]
    plain = tick_times(Transcription(scenario, Settings()).step, PLAIN_TICKS + 1)[1:]
    show(f"a tick, mean of {len(ours)}", 1000 * ours.mean(axis=0), "ms")
    show(f"  the transcription, mean of {len(plain)}", 1000 * plain.mean(axis=0), "ms")


def whole_run(folder: Path, audit: Path | None, out: Path) -> None:
    commands = [["-m", "pdma_stream", "simulate", folder, "--out", out]]
    if audit:
        commands.append([audit, folder, out / "commands.jsonl"])
    caching = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # As an installed package has its bytecode.
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL, env=caching)
    times = [[timed(partial(run, [sys.executable, *each]))[1] for each in commands] for _ in range(RUNS)]
    ours, *baselines = np.median(times, axis=0)
    show(f"pdma simulate, median of {RUNS}", ours, "s")
    for baseline in baselines:
        show("  the audit of its commands", baseline, "s")
        show("  ratio", ours / baseline, "")


def write_tiled(folder: Path, shrink: int, roomy: bool, path: Path) -> None:
    source = load_scenario(folder, Settings())
    scenario = tile(source, USERS // shrink, STATIONS // shrink, TICKS, grow_servers=roomy)
    path.write_bytes(pickle.dumps(scenario))


def run_tiled(path: Path, policy: str) -> tuple[np.ndarray, float]:
    """The peak memory is the whole process's, with the events of all ticks."""
    with path.open("rb") as file:
        times = tick_times(partial(next, simulate(pickle.load(file), Settings(policy=policy)), None))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return times, peak / 1e6


def apart(work: Callable, *arguments: object):
    """In a process of its own, as a peak of memory never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def large_tick(folder: Path, policy: str, roomy: bool, path: Path) -> None:
    print(f"{policy}, {'roomy' if roomy else 'full'} servers")
    means, peaks = [], []
    for shrink in (10, 1):
        apart(write_tiled, folder, shrink, roomy, path)
        times, peak = apart(run_tiled, path, policy)
        means.append(times[1:].mean(axis=0))
        peaks.append(peak)
        size = f"{USERS // shrink:,} users on {STATIONS // shrink:,} stations"
        show(f"  a tick of {size}, mean of {len(times) - 1}", means[-1], "s")
        show("    the first tick, with start-up and every placement", times[0], "s")
        print(f"{'    peak memory':<67}{peak:>9.0f} MB")
    show("  ratio of their times", means[1] / means[0], "")
    print(f"{'  ratio of their memory':<67}{peaks[1] / peaks[0]:>9.2f}")


@plain_errors()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", type=Path, nargs="?", help=f"for the tick and the whole run: {HELP}")
    parser.add_argument("tiled", type=Path, nargs="?", help="the folder to tile; the first by default")
    parser.add_argument("--audit", type=Path, help="a script that scores a run: the whole run's baseline")
    given = parser.parse_args()
    if given.audit and not given.audit.is_file():
        parser.error(f"--audit {given.audit}: no such file")
    with tempfile.TemporaryDirectory() as scratch:
        # Apart, or every later process would inherit this one's peak of memory.
        small = apart(source_folder, given.scenario, Path(scratch))
        tiled = apart(source_folder, given.tiled, Path(scratch)) if given.tiled else small
        print(f"{'':<58}{'wall':>9}{'CPU':>9}")
        apart(small_tick, small)  # This also fills the compile cache.
        whole_run(small, given.audit, Path(scratch) / "run")
        for policy, roomy in (("pdma", True), ("pdma", False), ("lookahead", False)):
            large_tick(tiled, policy, roomy, Path(scratch) / "tiled")


if __name__ == "__main__":
    main()
