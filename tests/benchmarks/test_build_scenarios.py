import runpy
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from pdma_stream import load_scenario
from pdma_stream.traces.load import read_stations


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "build_scenarios.py"))


def build(script, *names, **paths):
    script["main"]([*names, *(f"--{flag}={path}" for flag, path in paths.items())])


@pytest.fixture
def planetlab(tmp_path):
    (folder := tmp_path / "planetlab").mkdir()
    (folder / "machine").write_text("7\n" * 288)
    return folder


def test_the_stations_are_those_behind_the_published_figures(script, shared):
    made = script["most_sampled_sites"](shared / "data/stations/opencellid-sf.csv")
    known = read_stations(shared / "data/stations/sf-422.csv")
    assert set(zip(made.id, made.lat, made.lon, strict=True)) == set(
        zip(known.id, known.lat, known.lon, strict=True)
    )


def test_taxis_are_cut_to_the_day_and_to_downtown(script, shared, planetlab, tmp_path):
    (taxis := tmp_path / "taxis").mkdir()
    midnight = 1212217200
    for cab, lat in (("downtown", 37.784), ("south", 37.70)):
        times = range(midnight + 90_000, midnight - 3600, -600)
        (taxis / f"new_{cab}.txt").write_text("".join(f"{lat} -122.418 0 {time}\n" for time in times))
    cells = shared / "data/stations/opencellid-sf.csv"
    build(script, "sf-day", cabspotting=taxis, opencellid=cells, planetlab=planetlab, out=tmp_path)
    day = load_scenario(tmp_path / "sf-day")
    assert day.positions.time[[0, -1]].tolist() == [midnight, midnight + 85_800]

    downtown = script["sf_downtown"](script["Downloads"](taxis, planetlab, cells, None))
    assert (len(downtown.stations), len(set(downtown.positions.user))) == (147, 1000)
    assert set(downtown.positions.lat) == {37.784}
    assert set((downtown.positions.time - midnight) // 3600) == {19, 20, 21}


def test_austin_is_one_morning_near_the_centre_with_steady_links(script, planetlab, tmp_path):
    lines = ["vehicle_id,timestamp,speed,route_id,trip_id,latitude,longitude,trip_headsign"]
    random, start = np.random.default_rng(0), datetime.fromisoformat("2017-03-21T06:00-05:00")
    for bus, lat in ((2601, 30.3), (2602, 30.25), (2603, 30.6)):
        for minute in range(0, 300, 2):
            north, east = random.uniform(-0.02, 0.02, 2)
            time = (start + timedelta(minutes=minute)).isoformat()
            lines.append(f"{bus},{time},4.5,1,1723912,{lat + north:.5f},{east - 97.74:.5f},1-Metric-SB")
    (buses := tmp_path / "buses.csv").write_text("\n".join(lines))
    build(script, "austin", capmetrics=buses, planetlab=planetlab, out=tmp_path)

    austin = load_scenario(tmp_path / "austin")
    assert (len(austin.stations), len(austin.positions)) == (200, 240)
    assert set(austin.positions.user) == {"2601", "2602"}
    assert set(austin.utilization.cpu) == {0.7}
    ms = austin.links.ms.reshape(48, -1)
    assert 1.1 < (ms.max(axis=0) / ms.min(axis=0)).max() < 1.25


@pytest.mark.parametrize(
    ("name", "paths", "cause"),
    [
        ("rush", {}, "no scenario is called rush"),
        ("austin", {}, "austin needs --capmetrics"),
        ("austin", {"capmetrics": "absent.csv"}, "--capmetrics absent.csv: no such file"),
        ("sf-day", dict.fromkeys(["cabspotting", "planetlab", "opencellid"], __file__), "needs a CSV"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(script, name, paths, cause, tmp_path, capsys):
    with pytest.raises(SystemExit) as ended:
        build(script, name, **paths, out=tmp_path / "out")
    assert ended.value.code == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
