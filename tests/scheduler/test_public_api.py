"""The names that users import, and the code that we show them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import pdma_stream
from pdma_stream import Policy, Scheduler, Settings, load_scenario, simulate, to_pandas
from tests.support.worlds import Town

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs" / "python-api.md"


def python(*arguments, cwd=None):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def folder(tmp_path):
    """A working directory with a scenario in `city`."""
    scenario = tmp_path / "city"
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


def test_dir_lists_the_public_names():
    assert [name for name in dir(pdma_stream) if not name.startswith("__")] == sorted(pdma_stream.__all__)


def test_a_folder_and_a_policy_can_be_given_by_name(folder):
    path = str(folder / "city")
    assert to_pandas(simulate(path, policy="never"), "commands").action.tolist() == ["place"]
    scenario = load_scenario(folder / "city", Settings())
    for arguments in [("nearest",), (None, Settings(policy="nearest"))]:
        scheduler = Scheduler(scenario.stations, *arguments)
        scheduler.submit(scenario.positions)
        assert to_pandas(scheduler.advance(), "ticks").migrations.tolist() == [0, 1]
    with pytest.raises(TypeError, match="give the policy as policy="):
        next(simulate(path, "never"))
    with pytest.raises(TypeError, match=r"give Settings\("):
        next(simulate(path, {"seed": 1}))
    with pytest.raises(TypeError, match="give AgentPolicy"):
        next(simulate(path, policy=lambda observation: 0))


def test_delays_stand_beside_their_users():
    town = Town(policy="never")
    town.tick(ann=500, bob="a", cat="a")
    town.tick(cat="b")
    table = to_pandas(town.results)
    assert table.user.tolist() == ["bob", "cat", "bob", "cat"]
    later = table.pivot(index="time", columns="user", values="delay_ms").diff().iloc[-1]
    assert later.to_dict() == pytest.approx({"bob": 0, "cat": 100})
    assert list(to_pandas([])) == list(table)


@pytest.mark.parametrize(
    "call",
    [
        lambda plan: plan.move(0, "1"),
        lambda plan: plan.move("1", 0),
        lambda plan: plan.move_all([0], plan.server_ids[1:]),
        lambda plan: plan.servers_with_room("1"),
        lambda plan: plan.km_from_user(0, ["1"]),
        lambda plan: plan.km_between("1", 0),
        lambda plan: plan.backhaul.between(0, "1"),
        lambda plan: plan.backhaul.around("1"),
    ],
)
def test_an_id_is_not_taken_for_an_index(call):
    class ById(Policy):
        def decide(self, plan):
            call(plan)

    with pytest.raises(TypeError, match=r"by its index in plan\.\w+_ids, not by its id: '1'"):
        Town({"0": 0, "1": 10}, policy=ById()).tick(ann="0")


def test_simulate_imports_neither_faust_nor_a_kafka_client(folder):
    report = python("-X", "importtime", "-m", "pdma_stream", "simulate", "city", cwd=folder).stderr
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
    assert capsys.readouterr().out.splitlines() == ["2", "place taxi-7 west"]
