"""A new kind of input takes edits to three files, as CONTRIBUTING.md says."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = Path(__file__).with_name("new_kinds")


def insert(path, before, text):
    """Before the first match of a pattern. `\\1` in the text is that match's first group."""
    edited, count = re.subn(before, text + r"\g<0>", path.read_text(), count=1, flags=re.MULTILINE)
    assert count, f"{path.name} has no {before}"
    path.write_text(edited)


def test_a_kind_needs_only_its_declaration_its_case_and_its_export(tmp_path):
    package = shutil.copytree(
        ROOT / "pdma_stream", tmp_path / "pdma_stream", ignore=shutil.ignore_patterns("*.kernel")
    )
    insert(package / "events/kinds.py", "^KINDS", (EXAMPLE / "declarations.txt").read_text())
    insert(package / "events/kinds.py", "# A new kind goes last", "Pings, Orders,  ")
    state = package / "scheduler/state/state.py"
    insert(state, "^class State", "from pdma_stream.events import Orders, Pings\nAPPLIED = []\n")
    insert(
        state, r"^( +)case Positions", r"\1case Pings() | Orders(): APPLIED.append((self.region, events))\n"
    )
    insert(package / "__init__.py", '"Placements",', '"Orders", "Pings", ')

    # Two users need no compiler. The working directory comes first on the path, so the copy is imported.
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(ROOT)}
    options = ["-q", "--noconftest", "-o", "pythonpath=", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", *options, EXAMPLE / "checks.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
