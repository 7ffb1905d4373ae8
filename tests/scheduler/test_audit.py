"""`pdma simulate` on the real scenarios, scored by a program that shares no code with it."""

import pytest

from tests.support.audit import Auditor

NEAREST_DELAY_MS = 84.2
# Policy, scenario, and what an independent prototype gave in `delay_ms` and `migration_km`, if it is known.
# The runs on one scenario stand together, since the auditor remembers only the last scenario.
RUNS = [
    ("pdma", "rush-steady", (92.2, 10_800)),
    ("pdma", "city", (90.8, 51_100)),
    ("pdma", "rush", (85.7, 16_700)),
    ("nearest", "rush", (NEAREST_DELAY_MS, 28_000)),
    ("never", "rush", (124.6, 0)),
    ("top-k", "rush", (127.5, 87_100)),
    ("chera", "rush", None),
    ("mdp", "rush", None),
    ("lyapunov", "rush", None),
]


@pytest.fixture(scope="module")
def auditor(shared, pytestconfig, quick):
    return Auditor(shared / "audit.py", getattr(pytestconfig, "cache", None) if quick else None)


@pytest.mark.parametrize(("policy", "name", "prototype"), RUNS, ids=[f"{run[0]}-{run[1]}" for run in RUNS])
@pytest.mark.quick_cases(policy=["pdma", "never"], name=["rush"])
def test_the_audit_finds_no_fault_and_the_same_figures(real, auditor, policy, name, prototype):
    summary, _, commands_file = real.run(name, policy)
    audited, faults = auditor.score(real.folder(name), commands_file)
    assert faults == []
    assert {figure: summary[figure] for figure in audited} == pytest.approx(audited, rel=0.01)

    if prototype:
        delay_ms, migration_km = prototype
        assert summary["delay_ms"] == pytest.approx(delay_ms, rel=0.03)
        assert summary["migration_km"] == pytest.approx(migration_km, rel=0.12)
    else:
        assert summary["delay_ms"] < 0.97 * NEAREST_DELAY_MS
        assert summary["unserved"] == 0


def test_a_kept_verdict_does_not_hide_a_changed_command(real, auditor, tmp_path):
    commands_file = real.run("rush", "never").commands_file
    assert auditor.score(real.folder("rush"), commands_file)[1] == []
    commands = commands_file.read_text().splitlines(keepends=True)
    (tmp_path / "commands.jsonl").write_text("".join([commands[0], *commands]))
    assert (
        "contradicts an earlier command"
        in auditor.score(real.folder("rush"), tmp_path / "commands.jsonl")[1][0]
    )
