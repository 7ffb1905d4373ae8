"""A process gives each warning once, so every test here has values of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

from pdma_stream import Scheduler, Settings, Stations
from tests.support.command import pdma
from tests.support.files import scenario_folder

K8S = Path(__file__).parents[2] / "deploy" / "k8s"


def settings_command(assignments):
    return pdma("settings", *(f"--set={each}" for each in assignments.split()))


@pytest.mark.parametrize(
    ("assignments", "other"),
    [
        ("time.presence_s=59", "time.interval_s"),
        ("time.interval_s=601", "time.presence_s"),
        ("time.forget_s=599", "time.presence_s"),
        ("clock.allowance_s=600", "time.presence_s"),
        ("radio.min_distance_m=2001", "radio.coverage_m"),
        ("pdma.fit_threshold=0.91", "servers.overload_threshold"),
        ("power.low_threshold=0.9 power.enabled=true", "servers.overload_threshold"),
        ("pdma.fit_threshold=0.19 power.enabled=true", "power.low_threshold"),
        ("services.memory_gb=81", "servers.memory_gb"),
        ("services.mips=1000,57602", "servers.core_mips"),
        ("regions.patience_s=5.5", "kafka.session_timeout_s"),
        ("kafka.takeover_after_s=5.5", "kafka.session_timeout_s"),
    ],
)
def test_a_contradiction_is_accepted_with_a_warning_that_names_both_settings(assignments, other, caplog):
    assert settings_command(assignments).status == 0
    [warning] = caplog.messages
    assert assignments.partition("=")[0] in warning
    assert other in warning


@pytest.mark.parametrize(
    "assignments",
    [
        "",
        "power.enabled=true acks.enabled=true",
        "time.presence_s=60 time.forget_s=60",
        "power.low_threshold=0.95",
        "services.memory_gb=80 services.mips=57600",
    ],
)
def test_settings_that_just_agree_give_no_warning(assignments, caplog):
    assert (settings_command(assignments).status, caplog.messages) == (0, [])


def test_the_manifests_give_no_warning(caplog):
    lines = [line for file in K8S.glob("*/variables.env") for line in file.read_text().splitlines()]
    variables = dict(line.split("=", 1) for line in lines if line.startswith("PDMA_"))
    assert "PDMA_KAFKA_TAKEOVER_AFTER_S" in variables
    outcome = pdma("settings", "--config", K8S / "base" / "settings.toml", **variables)
    assert (outcome.status, caplog.messages) == (0, [])


def test_schedulers_in_python_warn_once(caplog):
    for seed in range(2):
        Scheduler(Stations.of(id=["a"], lat=0, lon=0), settings=Settings(seed=seed, time={"presence_s": 58}))
    [warning] = caplog.messages
    assert warning.startswith("time.presence_s (58) is below time.interval_s (60)")


def test_simulate_warns_once(tmp_path, caplog):
    flags = ["--out", tmp_path / "out", "--set=time.presence_s=57"]
    assert pdma("simulate", scenario_folder(tmp_path / "town"), *flags).status == 0
    assert caplog.text.count("time.presence_s (57) is below") == 1


def test_the_processes_of_compare_do_not_repeat_the_warning(tmp_path):
    command = [sys.executable, "-m", "pdma_stream", "compare", scenario_folder(tmp_path / "town")]
    flags = ["--policies=nearest,pdma", "--jobs=2", "--set=time.presence_s=56"]
    done = subprocess.run([*command, *flags], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("time.presence_s (56) is below")) == (0, 1), done.stderr
