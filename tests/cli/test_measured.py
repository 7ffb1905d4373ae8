"""The commands, when delays are measured."""

import json
import re
import shlex
from pathlib import Path

import pytest

from pdma_stream import Settings, load_scenario
from pdma_stream.settings.contradictions import contradictions
from tests.support.command import pdma

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "measured-delays.md"
MEASURED = ("--set", "network.delays=measured")


@pytest.fixture
def files(tmp_path, monkeypatch):
    """The one user is 500 km from the nearer of two sites."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stations.csv").write_text("id,lat,lon\nfra,50.1,8.7\nams,52.4,4.9\n")
    (tmp_path / "positions.csv").write_text(
        "time,user,lat,lon\n1700000040,ann,45.5,9.2\n1700000100,ann,45.5,9.2\n"
    )
    (tmp_path / "latencies.csv").write_text("time,user,ms\n1700000100,ann,31.5\n")
    return tmp_path


@pytest.mark.usefixtures("blank_charts")
def test_the_manuals_commands_run_and_lookahead_beats_the_nearest_site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [settings] = re.findall(r"```toml\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    Path("measured.toml").write_text(settings)
    commands = re.findall(r"^pdma ((?:export|compare) [^#\n]*)", MANUAL.read_text(), re.MULTILINE)
    assert [pdma(*shlex.split(command)).status for command in commands] == [0, 0]
    summaries = json.loads(Path("results/summary.json").read_text())
    assert summaries["lookahead"]["measured_ms"] < 0.85 * summaries["nearest"]["measured_ms"]
    assert "Measured round trip" in Path("results/report.html").read_text()


def test_far_users_are_served_without_a_warning_and_their_samples_are_summed_up(files, caplog):
    outcome = pdma("simulate", files, *MEASURED, "--out", files / "run")
    assert (outcome.status, outcome.stderr, caplog.messages) == (0, "", [])
    assert re.search(r"Measured round trip +31.5 ms", outcome.stdout)
    assert "no user comes near" in pdma("simulate", files).error()


def test_a_bad_sample_names_its_line_and_cause(files):
    (files / "latencies.csv").write_text("time,user,server,ms\n1700000110,ann,,3\n1700000110,ann,lon,3\n")
    assert re.search(r"latencies.csv, line 3: .*'lon'", pdma("simulate", files, *MEASURED).error())


def test_samples_of_another_day_and_no_measurements_at_all_are_warned_of(files, caplog):
    (files / "latencies.csv").write_text("time,user,ms\n1600000000,ann,3\n")
    load_scenario(files, settings := Settings(network={"delays": "measured"}))
    (files / "latencies.csv").unlink()
    load_scenario(files, settings)
    other_day, none = caplog.messages
    assert "do not overlap the positions" in other_day
    assert "guessed from distance" in none


def test_there_is_no_bound_without_the_true_delays(files):
    assert "needs the true delays" in pdma("simulate", files, *MEASURED, "--bound").error()


@pytest.mark.parametrize(
    ("given", "km", "moves"),
    [
        ({}, 20, None),
        ({"moves_per_user_hour": 4}, None, 4),
        ({"moves_per_user_hour": 4, "km_per_user_hour": 20}, 20, 4),
    ],
)
def test_once_moves_are_budgeted_km_are_only_if_set_too(given, km, moves):
    settings = Settings.model_validate(Settings(lookahead=given).model_dump(mode="json"))
    assert (settings.lookahead.km_per_user_hour, settings.lookahead.moves_per_user_hour) == (km, moves)


def test_lookahead_needs_some_budget(files):
    outcome = pdma("simulate", files, "--set", "lookahead.km_per_user_hour=none")
    assert "only if moves_per_user_hour is set" in outcome.error()


def test_lookahead_on_measured_delays_with_only_its_default_budget_is_warned_of():
    given = {"policy": "lookahead", "network": {"delays": "measured"}}
    [warning] = contradictions(Settings(**given))
    assert "set lookahead.moves_per_user_hour" in warning
    assert not list(contradictions(Settings(**given, lookahead={"moves_per_user_hour": 6})))


@pytest.mark.parametrize("title", ["server", "site", "target", "host"])
def test_a_probes_site_is_found_under_its_usual_titles(files, title):
    (files / "latencies.csv").write_text(f"time,user,{title},ms\n1700000100,ann,ams,3\n")
    assert load_scenario(files, allow_far=True).latencies.server.tolist() == ["ams"]
