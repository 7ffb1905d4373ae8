"""No reader holds more of a file than its limit allows."""

import gzip
import random
import tracemalloc
from io import StringIO

import pytest

from pdma_stream import InputError, load_scenario
from pdma_stream.traces.formats import geojson
from pdma_stream.traces.text.lines import LONGEST_LINE, LongLineError, split_lines
from tests.support.files import POSITIONS, T0, scenario_folder, write_files

GIGABYTES = gzip.compress(b"7" * 10**7) * 300  # gzip's members may follow one another.
ROWS = POSITIONS + f"{T0},ann,37.70,-122.40\n" * 200


@pytest.mark.parametrize(
    ("table", "name", "start", "cause"),
    [
        ("positions", "a.csv", "", "line 1: is longer than the limit of 1,000,000 characters"),
        ("positions", "a.csv", ROWS, "line 204: is longer than the limit"),
        ("positions", "new_a.txt", "37.7 -122.4 0 5\n" * 200, "line 201: is longer than the limit"),
        ("positions", "train.csv", 'TAXI_ID,TIMESTAMP,POLYLINE\n1,5,"[', "line 2: is longer than the limit"),
        ("positions", "a.xml", '<fcd-export>\n<timestep time="', "line 2: a tag or value is longer"),
        ("positions", "a.gpx", "<gpx><trk><name>", "limit of 4,000,000 characters"),
        ("positions", "a.gpx", "<gpx><!--", "limit of 4,000,000 characters"),
        ("positions", "a.gpx", "<gpx>" + "<a>" * 200, "nested deeper than the limit of 100"),
        ("positions", "a.gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>', "declares an XML entity"),
        ("stations", "a.geojson", '{"features": "', "limit of 3,000,000 characters for GeoJSON"),
        ("stations", "a.graphml", '<graphml><node id="', "a tag or value is longer"),
        ("links", "a.graphml", "<graphml>", "a tag or value is longer"),
        ("servers", "a.csv", "time,server,state\n", "line 2: is longer than the limit"),
        ("utilization", "vm", "5\n" * 200, "limit of 100,000 characters for a PlanetLab trace"),
    ],
    ids=lambda value: value[:20],
)
def test_a_line_of_gigabytes_is_refused_unread(tmp_path, monkeypatch, table, name, start, cause):
    monkeypatch.setattr(geojson, "LONGEST_FILE", 3_000_000)
    raw = write_files(tmp_path / "raw", {name: gzip.compress(start.encode()) + GIGABYTES})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            load_scenario(scenario_folder(tmp_path), **{table: raw if table == "utilization" else raw / name})
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_long_lines_of_real_formats_are_read(tmp_path):
    note = "x" * 1000
    point = f'{{"note": "{note}", "geometry": {{"type": "Point", "coordinates": [-122.4, 37.7]}}}}'
    step = f'<timestep time="1"><vehicle id="a" x="-122.4" y="37.7" type="{note}"/></timestep>'
    trip = ",".join(["[-122.400001,37.700001]"] * 4000)
    files = {
        "sites": f'{{"features": [{",".join([point] * 3000)}]}}',
        "fcd": f"<fcd-export>{step * 5000}</fcd-export>",
        "porto": f'TAXI_ID,TIMESTAMP,POLYLINE\n1,{T0},"[{trip}]"\n',
    }
    write_files(tmp_path, files)
    for name, count in (("fcd", 5000), ("porto", 4000)):
        scenario = load_scenario(stations=tmp_path / "sites", positions=tmp_path / name)
        assert (len(scenario.stations), len(scenario.positions)) == (3000, count)


def test_lines_are_the_same_wherever_the_pieces_end():
    draw = random.Random(0)
    for _ in range(500):
        pieces = ["".join(draw.choices("a\r\n\x0c\u2028", k=draw.randint(1, 4))) for _ in range(6)]
        assert list(split_lines(pieces)) == list(StringIO("".join(pieces), newline=""))


def test_a_line_may_just_reach_the_limit():
    longest = "x" * LONGEST_LINE
    assert list(split_lines([longest, "\r", "\nb"])) == [f"{longest}\r\n", "b"]
    with pytest.raises(LongLineError):
        list(split_lines([longest, "x\n"]))
