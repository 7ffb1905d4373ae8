"""Heavy state, a cloud and devices, from files to the report."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pdma_stream import InputError, load_scenario
from pdma_stream.cli.serve import read_setup
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.traces.load import read_stations
from pdma_stream.views.marks import marks_of
from tests.support.command import pdma
from tests.support.worlds import START

HEADER = "id,lat,lon,memory_gb,tier,delay_ms\n"
EDGE = "a,0,0,8,edge,\nb,0,0.1,8,,\n"
MOVES = [f"--set=migration.{each}" for each in ("setup_s=2.4", "s_per_gb=30", "downtime_s_per_gb=0.5")]


@pytest.fixture
def files(tmp_path):
    """Ann drives from a to b. Bob finds a full, and cy is out of range."""
    (folder := tmp_path / "town").mkdir()
    (folder / "stations.csv").write_text(HEADER + EDGE + "sky,,,,Cloud,50\n")
    (folder / "links.csv").write_text("a,b,ms\na,b,100\n")
    (folder / "servers.csv").write_text(f"time,server,state\n{START},b,down\n{START + 120},b,up\n")
    fixes = [
        f"{START + 60 * tick},{user},0,{lon}\n"
        for tick in range(8)
        for user, lon in (("ann", 0.1 * (tick > 1)), ("bob", 0), ("cy", 1))
    ]
    (folder / "positions.csv").write_text("time,user,lat,lon\n" + "".join(fixes))
    needs = f"{START},ann,2,\n{START},bob,1,\n{START},cy,,600\n"
    (folder / "services.csv").write_text("time,user,state_gb,device_mips\n" + needs)
    return folder


def commands_of(folder, out, *flags):
    outcome = pdma("simulate", folder, "--out", out, *MOVES, *flags)
    assert outcome.status == 0, outcome.stderr
    return [json.loads(line) for line in (out / "commands.jsonl").read_text().splitlines()], outcome


def test_a_run_tells_of_all_three(files, tmp_path):
    commands, outcome = commands_of(files, out := tmp_path / "out", "--report")
    moves = [(each["user"], each["target"], each["moved_gb"], each["duration_s"]) for each in commands]
    assert moves == [("ann", "a", 0, 0), ("bob", "sky", 0, 0), ("ann", "b", 2, 62.4), ("bob", "a", 1, 32.4)]
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["moved_gb"], summary["downtime_s"], summary["unserved"]) == (3, 1.5, 0)
    assert (summary["cloud_share"], summary["device_share"]) == (5 / 24, 8 / 24)
    for title in ("State moved", "Downtime", "In the cloud", "On the device"):
        assert title in outcome.stdout
        assert title in (out / "report.html").read_text()


@pytest.mark.parametrize("links", ["a,b,100\n", "a,sky,20\n"])
def test_an_export_gives_the_same_commands(files, tmp_path, links):
    (files / "links.csv").write_text("a,b,ms\n" + links)
    assert pdma("export", files, "--out", tmp_path / "copy").status == 0
    assert commands_of(tmp_path / "copy", tmp_path / "1")[0] == commands_of(files, tmp_path / "2")[0]


def test_a_cloud_gets_no_region(files, tmp_path):
    outcome = pdma(
        "regions", "--stations", files / "stations.csv", "--count=2", "--out", out := tmp_path / "r.csv"
    )
    assert outcome.stdout.splitlines()[:2] == ["r1: 1 stations", "r2: 1 stations"]
    assert read_stations(out).region.tolist() == ["r1", "r2", ""]


def test_the_map_keeps_a_distant_cloud_beside_the_edge(files):
    (files / "stations.csv").write_text(HEADER + EDGE + "sky,50,8,,cloud,50\n")
    marks = marks_of(load_scenario(files).stations)
    assert marks.names == ["a", "b", "sky (cloud)"]
    assert 11 < marks.km.max() < 13


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (EDGE + "sky,,,,cloud,\n", "stations.csv: nothing reaches the cloud 'sky'"),
        (EDGE + "sky,,,,cloud,-5\n", "line 4: delay_ms must be a number from 0"),
        (EDGE + "sky,,,-1,cloud,5\n", "line 4: memory_gb must be a number from 0"),
        ("sky,,,,cloud,5\n", "stations.csv: every station is a cloud"),
    ],
)
def test_a_cloud_that_cannot_be_used_is_refused(files, rows, cause):
    (files / "stations.csv").write_text(HEADER + rows)
    assert cause in pdma("simulate", files, "--out", files / "out").error()
    with pytest.raises(InputError, match=cause):  # What `pdma serve` does before it starts.
        read_setup(files / "stations.csv", None, ServiceSettings(), "", "pdma", confirm_removal=False)


def test_columns_that_mean_something_else_leave_every_station_at_the_edge(tmp_path, caplog):
    (csv := tmp_path / "stations.csv").write_text(HEADER + "a,0,0,8,gold,slow\nb,0,0.1,8,2,-1\n")
    columns = {"id": ["a", "b"], "lat": [0, 0], "lon": [0, 0.1], "tier": [1, 2], "delay_ms": ["slow", "x"]}
    pq.write_table(pa.table(columns), parquet := tmp_path / "stations.parquet")
    for path in (csv, parquet):
        assert read_stations(path).tier.tolist() == ["edge", "edge"]
    assert len(caplog.messages) == 2
    assert "the tier 'gold' is neither edge nor cloud; such stations count as edge" in caplog.messages[0]


def test_a_cloud_in_geojson_needs_no_geometry(tmp_path):
    features = [
        {"properties": {"id": "a"}, "geometry": {"type": "Point", "coordinates": [0, 0]}},
        {"properties": {"id": "sky", "tier": "cloud", "delay_ms": 40}, "geometry": None},
    ]
    (path := tmp_path / "stations.geojson").write_text(json.dumps({"features": features}))
    stations = read_stations(path)
    assert (stations.is_cloud.tolist(), stations.delay_ms[1]) == ([False, True], 40)


def test_the_bound_refuses_a_cloud_and_a_device(files):
    assert "cloud" in pdma("simulate", files, "--bound", "--out", files / "out").error()
    (files / "stations.csv").write_text(HEADER + EDGE)
    assert "device_mips" in pdma("simulate", files, "--bound", "--out", files / "out").error()


def test_nor_do_such_columns_titles_or_types_matter(tmp_path):
    (csv := tmp_path / "stations.csv").write_text("id,lat,lon,tier,Tier\na,0,0,1,2\n")
    columns = {"id": ["a"], "lat": [0], "lon": [0], "delay_ms": pa.array([5], pa.duration("ms"))}
    pq.write_table(pa.table(columns), parquet := tmp_path / "stations.parquet")
    assert [read_stations(path).id.tolist() for path in (csv, parquet)] == [["a"], ["a"]]
