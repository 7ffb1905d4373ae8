"""The names that users import, and the code that we show them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import pdma_stream

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs" / "python-api.md"


def python(*arguments, cwd=None):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def folder(tmp_path):
    """A working directory with a scenario in `my-scenario`."""
    scenario = tmp_path / "my-scenario"
    scenario.mkdir()
    (scenario / "stations.csv").write_text("id,lat,lon\na,0,0\nb,0,0.1\n")
    (scenario / "positions.csv").write_text("time,user,lat,lon\n0,ann,0,0\n60,ann,0,0.1\n")
    return tmp_path


@pytest.mark.parametrize("name", pdma_stream.__all__)
def test_every_public_name_imports_and_is_documented(name):
    assert getattr(pdma_stream, name).__name__ == name
    assert re.search(rf"`{name}\b", PAGE.read_text())


def test_other_names_are_not_there():
    assert not hasattr(pdma_stream, "Gate")


def test_simulate_imports_neither_faust_nor_a_kafka_client(folder):
    report = python("-X", "importtime", "-m", "pdma_stream", "simulate", "my-scenario", cwd=folder).stderr
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in report.splitlines()}
    assert "numba" in packages
    assert not packages & {"faust", "aiokafka"}


def test_the_example_follows_the_taxi_and_leaves_the_draining_server():
    assert python(ROOT / "examples" / "drive_the_core.py").stdout.splitlines() == [
        "minute 0: place taxi-7 on west (new)",
        "minute 2: migrate taxi-7 on centre (delay)",
        "minute 3: migrate taxi-7 on east (drain)",
        "2 migrations over 7.0 km",
    ]


def test_the_code_in_the_manual_runs(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)), {})
    assert capsys.readouterr().out.splitlines() == ["place taxi-7 west", "2", "1"]
