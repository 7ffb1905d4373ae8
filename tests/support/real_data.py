"""The real scenarios, each read and simulated once however many tests and processes ask for it."""

import csv
import fcntl
import json
import pickle
from pathlib import Path
from typing import NamedTuple

from pdma_stream import Settings, load_scenario
from tests.support.command import pdma


class Run(NamedTuple):
    """What `pdma simulate` wrote."""

    summary: dict
    ticks: list[dict]
    commands_file: Path


class RealData:
    def __init__(self, scenarios, scratch):
        """All processes of one test run must be given the same `scratch` folder."""
        self._scenarios, self._scratch = scenarios, scratch
        scratch.mkdir(exist_ok=True)

    def folder(self, name):
        return self._scenarios / name

    def scenario(self, name):
        """A copy, which the caller may change."""
        return self._once(name, lambda: load_scenario(self.folder(name), Settings()))

    def run(self, name, policy="pdma"):
        """The run at the default settings."""
        out = self._scratch / f"{name}-{policy}"

        def simulate():
            outcome = pdma("simulate", self.folder(name), "--policy", policy, "--out", out)
            assert outcome.status == 0, outcome.stderr
            ticks = list(csv.DictReader((out / "ticks.csv").read_text().splitlines()))
            return Run(json.loads((out / "summary.json").read_text()), ticks, out / "commands.jsonl")

        return self._once(out.name, simulate)

    def _once(self, key, make):
        stored = self._scratch / f"{key}.pickle"
        with stored.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not stored.exists():
                stored.write_bytes(pickle.dumps(make()))
        return pickle.loads(stored.read_bytes())
