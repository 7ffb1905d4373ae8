"""`pdma demo`, run as a user runs it."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from dataclasses import replace
from http.client import HTTPConnection

import pytest

from pdma_stream.demo.ports import free_port
from pdma_stream.traces.city import START, generate_city
from pdma_stream.traces.write import write_scenario
from tests.support.command import pdma as pdma_here
from tests.support.processes import children_of, eventually, survivors

PDMA = [sys.executable, "-m", "pdma_stream"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Where the demo makes its temporary folder."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.chdir(tmp_path)
    return folder


def pdma(*arguments):
    return subprocess.run([*PDMA, *arguments], capture_output=True, text=True)


@contextmanager
def demo_under_way(*arguments):
    """A demo that has shown its first tick and is far from its last, and its children."""
    command = [*PDMA, "demo", "--speed", "30", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as demo:
        try:
            assert any(line.startswith("tick") for line in demo.stdout), demo.stderr.read()
            yield demo, children_of(demo.pid)
        finally:
            demo.kill()


def assert_same_results(played, simulated):
    assert (simulated / "commands.jsonl").stat().st_size > 0
    for name in ("commands.jsonl", "ticks.csv"):
        assert (played / name).read_text().splitlines() == (simulated / name).read_text().splitlines()
    summary, expected = (json.loads((folder / "summary.json").read_text()) for folder in (played, simulated))
    # A tick's message carries its delays to the nearest ms.
    assert summary.pop("delay_p95_ms") == pytest.approx(expected.pop("delay_p95_ms"), abs=0.5)
    assert summary == expected


@pytest.mark.server
def test_the_generated_city_gives_the_simulators_results(tmp_path, scratch):
    write_scenario(generate_city(3), tmp_path / "city")
    simulated = pdma("simulate", "city", "--seed", "3", "--out", "simulated")
    address = f"127.0.0.1:{free_port()}"
    played = pdma("demo", "--seed", "3", "--speed", "max", "--http", address, "--out", "played")

    assert (simulated.returncode, played.returncode, played.stderr) == (0, 0, "")
    assert_same_results(tmp_path / "played", tmp_path / "simulated")
    for words in ("data is generated", "tick 60/60", "overloaded servers", "Mean delay", "Migration cost"):
        assert words in played.stdout
    assert f"pdma status --http {address}\n" in played.stdout
    assert f"Watch:   http://{address}/  (it can explain a user, such as 'car-" in played.stdout
    assert not list(scratch.iterdir())


def test_a_scenario_with_a_gap_and_settings_of_its_own_on_an_existing_broker(tmp_path, broker, monkeypatch):
    city = generate_city(0)
    minute = (city.positions.time - START) // 60
    write_scenario(replace(city, positions=city.positions[(minute < 5) | (minute > 50)]), tmp_path / "city")
    (tmp_path / "settings.toml").write_text("[services]\nmips = [500, 3000]\n[time]\ncount_gaps = true\n")
    monkeypatch.setenv("PDMA_DELAY_THRESHOLD_MS", "200")
    flags = ["--config", "settings.toml", "--set", "delay.threshold_ms=50", "--set", "time.interval_s=30"]

    simulated = pdma("simulate", "city", *flags, "--out", "simulated")
    played = pdma("demo", "city", *flags, "--broker", broker, "--out", "played")

    assert (simulated.returncode, played.returncode, played.stderr) == (0, 0, "")
    assert_same_results(tmp_path / "played", tmp_path / "simulated")
    assert "generated" not in played.stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
@pytest.mark.server
def test_a_stopped_demo_cleans_up_before_it_ends(number, scratch, tmp_path):
    with demo_under_way("--out", "played") as (demo, children):
        assert len(children) == 4  # The broker, the service, the replay and the janitor.
        os.killpg(demo.pid, number)  # As a terminal does.
        _, errors = demo.communicate()
    assert (demo.returncode, errors) == (128 + number, "")
    assert not survivors(children)
    assert not [*scratch.iterdir(), *(tmp_path / "played").iterdir()]


@pytest.mark.server
def test_a_demo_serves_its_page_and_is_cleaned_up_after_a_kill(scratch):
    address = f"127.0.0.1:{free_port()}"
    with demo_under_way("--http", address) as (demo, children):
        with closing(HTTPConnection(address)) as connection:
            connection.request("GET", "/page/overview")
            assert json.load(connection.getresponse())["history"][0]["time"] == START + 60
        assert children
        demo.kill()
    assert eventually(lambda: not survivors(children) and not list(scratch.iterdir()))


@pytest.mark.server
def test_a_service_that_dies_is_reported(scratch):
    with demo_under_way() as (demo, children):
        (service,) = (pid for pid, command in children.items() if " serve " in command)
        os.kill(service, signal.SIGKILL)
        _, errors = demo.communicate()
    assert demo.returncode == 1
    assert errors.startswith("pdma: error: the service was killed by signal 9")
    assert not survivors(children)
    assert not list(scratch.iterdir())


def test_an_address_that_is_taken_is_refused_before_anything_starts():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        played = pdma_here("demo", "--http", address)
    assert (played.status, played.stdout) == (2, "")
    assert f"cannot listen on {address} (--http): Address already in use" in played.stderr


@pytest.mark.server  # It starts a worker.
def test_an_unreachable_broker_is_named():
    address = f"127.0.0.1:{free_port()}"
    played = pdma("demo", "--broker", address, "--set", "kafka.connect_timeout_s=0.5")
    assert played.returncode == 1
    assert f"cannot reach Kafka at {address}" in played.stderr
    assert len(played.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--stations", "stations.csv", "--positions", "positions.csv"], "positions.csv, line 2"),
        (["--stations", "stations.csv"], "no positions"),
        (["--speed", "0"], "--speed"),
        (["--http", "6066"], "--http takes HOST:PORT"),
        (["--policy", "psychic"], "psychic"),
        (["--set", "delay.threshold_ms=-1"], "delay.threshold_ms"),
        (["--out", "stations.csv/out"], "--out"),
        (["--broker", "not an address"], "--broker"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(arguments, cause, tmp_path, scratch):
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,45,10\n")
    (tmp_path / "positions.csv").write_text("time,user,lat,lon\n60,car,north,10\n")
    played = pdma_here("demo", *arguments)
    assert (played.status, played.stdout) == (2, "")
    (line,) = played.stderr.splitlines()
    assert cause in line
    assert not list(scratch.iterdir())
