"""The wheel, installed into a clean environment outside the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]


@pytest.mark.timeout(1200)  # It downloads every dependency.
@pytest.mark.long
def test_the_installed_wheel_is_typed_and_runs_the_demo(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command):
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    # By way of the source distribution, so that a file missing from either shows.
    run(sys.executable, "-m", "build", "--outdir", "dist", CHECKOUT)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"pdma_stream/py.typed", "pdma_producers/py.typed"} <= set(archive.namelist())

    run(sys.executable, "-m", "venv", "venv")
    programs = tmp_path / "venv" / "bin"
    pins = CHECKOUT / "constraints.txt"
    run(programs / "python", "-m", "pip", "install", "--no-compile", "--constraint", pins, f"{wheel}[demo]")

    assert "--speed" in run(programs / "pdma-replay", "--help")
    shown = run(programs / "pdma", "demo", "--speed", "max")
    assert "data is generated" in shown
    assert "Migration cost" in shown
