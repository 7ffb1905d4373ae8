"""`pdma simulate` beside that of an earlier commit: its time and memory, or whether its commands differ."""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.core import apart
from benchmarks.source import HELP, plain_errors, read_source, source_folder
from pdma_stream.errors import InputError
from pdma_stream.policies import BUILT_IN
from pdma_stream.study.regions import with_regions
from pdma_stream.traces.write import write_scenario

CHECKOUT = Path(__file__).parents[1]
RUNS = 15
REGIONS = 4
MODES = {
    "plain": [],
    "acks and limits": ["acks.enabled=true", "limits.migrations_per_tick=40", "limits.cooldown_ticks=2"],
    "power": ["power.enabled=true"],
    "shadow": ["shadow=true"],
    "regions": [],
}


def extract(commit: str, folder: Path) -> Path:
    archive = subprocess.run(
        ["git", "archive", commit, "--", "pdma_stream"], cwd=CHECKOUT, capture_output=True
    )
    if archive.returncode:
        raise InputError(f"{commit}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def simulate(tree: Path, out: Path, *arguments: object) -> tuple[float, float, float]:
    """Runs the package in this folder. Returns wall and CPU seconds, and the peak in MB."""
    command = [sys.executable, "-m", "pdma_stream", "simulate", "--out", str(out), *map(str, arguments)]
    caching = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # An installed package has its bytecode.
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=tree, env=caching, stdout=log, stderr=log)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            raise InputError(f"pdma simulate failed in {tree}: {log.read()}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6


def compare_speed(commit: str, earlier: Path, scenario: Path, out: Path) -> None:
    """The two take turns. The first round is left out, since it compiles."""
    rounds = [[simulate(tree, out, scenario) for tree in (earlier, CHECKOUT)] for _ in range(RUNS + 1)]
    theirs, ours = np.median(rounds[1:], axis=0)
    # A shared machine's speed drifts, so each ratio is taken within one round.
    ratios = np.median([np.divide(second, first) for first, second in rounds[1:]], axis=0)
    print(f"{f'median of {RUNS}':<16}{'wall s':>9}{'CPU s':>9}{'peak MB':>9}")
    for name, values in ((commit, theirs), ("this checkout", ours), ("ratio", ratios)):
        print(f"{name:<16}" + "".join(f"{value:>9.2f}" for value in values))


def write_with_regions(scenario: Path, folder: Path) -> None:
    source = read_source(scenario)
    write_scenario(replace(source, stations=with_regions(source.stations, REGIONS)), folder)


def compare_commands(earlier: Path, scenario: Path, scratch: Path) -> bool:
    """Returns whether every policy gave the same bytes in every mode."""
    apart(write_with_regions, scenario, scratch / "regions")
    all_same = True
    for policy, mode in product(BUILT_IN, MODES):
        flags = [f"--policy={policy}", *(f"--set={setting}" for setting in MODES[mode])]
        outputs = []
        for tree in (earlier, CHECKOUT):
            simulate(tree, scratch / "out", scratch / "regions" if mode == "regions" else scenario, *flags)
            outputs.append((scratch / "out" / "commands.jsonl").read_bytes())
        theirs, ours = outputs
        all_same &= ours == theirs
        verdict = "the same" if ours == theirs else "DIFFERENT"
        print(f"{policy:<11}{mode:<17}{len(ours.splitlines()):>9,} commands, {verdict}", flush=True)
    return all_same


@plain_errors()
def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("scenario", type=Path, nargs="?", help=HELP)
    parser.add_argument("--commands", action="store_true", help="compare every policy's commands instead")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        earlier = extract(given.commit, scratch / "earlier")
        # This reads in another process, or every later one would inherit its peak of memory.
        scenario = apart(source_folder, given.scenario, scratch).resolve()
        if not given.commands:
            compare_speed(given.commit, earlier, scenario, scratch / "out")
        elif not compare_commands(earlier, scenario, scratch):
            sys.exit(1)


if __name__ == "__main__":
    main()
