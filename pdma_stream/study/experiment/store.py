"""Finished runs, each in a file named after all that decided it, so that none stands in for another."""

import inspect
import json
import os
from collections.abc import Iterable
from hashlib import sha256
from pathlib import Path
from typing import TypeAlias

from pdma_stream.errors import InputError, PdmaError
from pdma_stream.policies import load_policy
from pdma_stream.settings import Settings
from pdma_stream.study.experiment.design import Run
from pdma_stream.study.experiment.workload import Workload

Summary: TypeAlias = dict[str, float | None]

_PACKAGE = Path(__file__).parents[2]
_DECIDING_CODE = (
    "_kernels/**/*.py",
    "model/**/*.py",
    "scheduler/**/*.py",
    "policies/**/*.py",
    "traces/formats/planetlab.py",
    "study/simulate.py",
    "study/experiment/cpu.py",
    "study/experiment/crowd.py",
    "study/experiment/workload.py",
)


class RunStore:
    def __init__(self, out: Path, workload: Workload, settings: Settings, policies: Iterable[str]) -> None:
        self._folder = out / "runs"
        self._settings = settings
        self._inputs = _fingerprint(workload)
        self._policy_code = {name: _code_of(name) for name in policies}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--out {out}: cannot write into this folder: {error.strerror}") from None

    def get(self, run: Run) -> Summary | None:
        """None if the run is yet to be made, or its file is damaged."""
        try:
            summary = json.loads(self._path(run).read_bytes())
        except (OSError, ValueError):
            return None
        whole = isinstance(summary, dict) and "ticks" in summary
        return summary if whole and all(isinstance(v, int | float | None) for v in summary.values()) else None

    def count_others(self, runs: Iterable[Run]) -> int:
        """How many kept runs are none of these."""
        return len(set(self._folder.glob("*.json")) - set(map(self._path, runs)))

    def put(self, run: Run, summary: Summary) -> None:
        path = self._path(run)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        try:
            partial.write_text(json.dumps(summary), encoding="utf-8")
            partial.replace(path)
        except OSError as error:
            raise PdmaError(f"cannot keep a finished run in {self._folder}: {error.strerror}") from None

    def _path(self, run: Run) -> Path:
        settings = run.settings(self._settings).model_dump_json()
        facts = json.dumps([self._inputs, self._policy_code[run.policy], run, settings])
        return self._folder / f"{sha256(facts.encode()).hexdigest()[:32]}.json"


def _fingerprint(workload: Workload) -> str:
    digest = sha256(f"{workload.bundle} {workload.traces.shape}".encode() + workload.traces.tobytes())
    for table in (workload.stations, *workload.layers):
        for column in table.columns().values():
            digest.update(
                json.dumps(column.tolist()).encode() if column.dtype == object else column.tobytes()
            )
    for pattern in _DECIDING_CODE:
        for path in sorted(_PACKAGE.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _code_of(policy: str) -> str:
    """So that someone who edits their own policy gets new runs of it."""
    try:
        return sha256(Path(inspect.getfile(type(load_policy(policy)))).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return ""
