"""`pdma simulate` on the real scenarios, scored by a program that shares no code with it."""

import json
import subprocess
import sys

import pytest

from tests.support.command import pdma

NEAREST_DELAY_MS = 84.2
# Policy, scenario, and what an independent prototype gave in `delay_ms` and `migration_km`, if it is known.
RUNS = [
    ("pdma", "rush", (85.7, 16_700)),
    ("pdma", "rush-steady", (92.2, 10_800)),
    ("pdma", "city", (90.8, 51_100)),
    ("nearest", "rush", (NEAREST_DELAY_MS, 28_000)),
    ("never", "rush", (124.6, 0)),
    ("top-k", "rush", (127.5, 87_100)),
    ("chera", "rush", None),
    ("mdp", "rush", None),
    ("lyapunov", "rush", None),
]


@pytest.mark.parametrize(("policy", "name", "prototype"), RUNS, ids=[f"{run[0]}-{run[1]}" for run in RUNS])
def test_the_audit_finds_no_fault_and_the_same_figures(shared, tmp_path, policy, name, prototype):
    scenario = shared / "scenarios" / name
    assert pdma("simulate", scenario, "--policy", policy, "--out", tmp_path).status == 0
    summary = json.loads((tmp_path / "summary.json").read_text())

    command = [sys.executable, shared / "audit.py", scenario, tmp_path / "commands.jsonl"]
    audit = subprocess.run(command, capture_output=True, text=True)
    assert audit.returncode == 0, audit.stdout + audit.stderr
    audited = json.loads(audit.stdout)
    assert audited.pop("faults") == []
    assert {figure: summary[figure] for figure in audited} == pytest.approx(audited, rel=0.01)

    if prototype:
        delay_ms, migration_km = prototype
        assert summary["delay_ms"] == pytest.approx(delay_ms, rel=0.03)
        assert summary["migration_km"] == pytest.approx(migration_km, rel=0.12)
    else:
        assert summary["delay_ms"] < 0.97 * NEAREST_DELAY_MS
        assert summary["unserved"] == 0
