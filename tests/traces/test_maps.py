"""GPX, GraphML, and coordinates that are not degrees."""

import json

import pytest

from pdma_stream import InputError, load_scenario
from tests.support.files import T0, scenario_folder, write_files

GPX = '<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{}</gpx>'
POINT = '<trkpt lat="37.7" lon="-122.4"><time>2008-06-01T02:00:05+02:00</time><name>p</name></trkpt>'
GRAPH = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="a" for="node" attr.name="{lat}"/><key id="o" attr.name="{lon}"><default>-122.4</default></key>
<key id="n" for="node" attr.name="id"/><key id="c" for="graph" attr.name="crs"/>
<graph edgedefault="undirected"><data key="c">{crs}</data>
<node id="w"><data key="a">37.7</data><data key="n">0</data></node>
<node id="e"><data key="a">38.7</data><data key="n">1</data></node>
<edge source="w" target="e"/>{more}</graph></graphml>"""


@pytest.fixture
def load(tmp_path):
    def load(**contents):
        raw = write_files(tmp_path / "raw", contents)
        return load_scenario(scenario_folder(tmp_path), **{table: str(raw / table) for table in contents})

    return load


def track(name="", points=POINT):
    return f"<trk><name>{name}</name><trkseg>{points}</trkseg></trk>"


def test_each_track_of_a_folder_is_a_user(tmp_path, caplog):
    plans = '<metadata><name>m</name><time>2020-01-01T00:00:00Z</time></metadata><wpt lat="1" lon="2"/>'
    files = {
        "a.gpx": GPX.format(plans + track("Run", f"{POINT}</trkseg><trkseg>{POINT}") + track()),
        "b.GPX": GPX.format(track("Run") + track("Run#2") + track("Run")),
        "c.gpx": GPX.format(plans),
        "d.jpg": b"\0",
    }
    tracks = write_files(tmp_path / "tracks", files)
    fixes = load_scenario(scenario_folder(tmp_path), positions=tracks).positions
    assert fixes.user.tolist() == ["Run", "Run", "a", "Run#2", "Run#2#2", "Run#3"]
    assert set(zip(fixes.time, fixes.lat, fixes.lon, strict=True)) == {(T0 + 5, 37.7, -122.4)}
    assert "c.gpx has no track points" in caplog.text
    assert "d.jpg is skipped" in caplog.text


@pytest.mark.parametrize(
    ("title", "user"),
    [("Up\xa0the\n  hill\u200d", "Up the hill"), ("x" * 300, "x" * 100), ("A &amp; B", "A & B")],
)
def test_any_title_makes_an_id(load, title, user):
    assert load(positions=GPX.format(track(title))).positions.user.tolist() == [user]


def test_geojson_is_blamed_as_json_whatever_it_starts_with(tmp_path):
    write_files(tmp_path, {"a.geojson": "// Sites\n{}"})
    with pytest.raises(InputError, match="line 1: is not valid JSON"):
        load_scenario(scenario_folder(tmp_path), stations=tmp_path / "a.geojson")


def test_a_point_without_a_time_borrows_none(load, caplog):
    timeless = '\n<trkpt lat="37.8" lon="-122.4"><extensions><time>5</time></extensions></trkpt>'
    assert len(load(positions=GPX.format(track("a", POINT * 2 + timeless))).positions) == 2
    assert "line 2: time" in caplog.text


@pytest.mark.parametrize(
    ("encoding", "name"), [("ISO-8859-2", "Łódź"), ("Shift_JIS", "東京"), ("UTF-16", "東京")]
)
def test_xml_is_read_in_the_encoding_that_it_declares(load, encoding, name):
    content = f'<?xml version="1.0" encoding="{encoding}"?>' + GPX.format(track(name))
    assert load(positions=content.encode(encoding)).positions.user.tolist() == [name]


@pytest.mark.parametrize(
    "steps",
    [
        [[(-90, 12), (700, 410)]],
        [[(20, 120)]],
        [[(5.1, 1.6)], [(7.4, 1.6)], [(11.9, 1.6)]],
        [[("", ""), (900, 4)]],
    ],
    ids=["half beyond", "beyond the pole", "small network", "beside a blank"],
)
def test_sumo_in_metres_is_refused(load, steps):
    content = "".join(
        f'<timestep time="{time}">'
        + "".join(f'<vehicle id="{at}" x="{x}" y="{y}"/>' for at, (x, y) in enumerate(places))
        + "</timestep>"
        for time, places in enumerate(steps)
    )
    with pytest.raises(InputError, match=r"metres.*--fcd-output\.geo"):
        load(positions=f"<fcd-export>{content}</fcd-export>")


def site(coordinates, system, on_geometry=False):
    crs = {"crs": {"type": "name", "properties": {"name": system}}} if system else {}
    geometry = {"type": "Point", "coordinates": coordinates} | (crs if on_geometry else {})
    return json.dumps({"features": [{"geometry": geometry}]} | ({} if on_geometry else crs))


@pytest.mark.parametrize("on_geometry", [False, True])
@pytest.mark.parametrize("system", ["urn:ogc:def:crs:EPSG::3857", "EPSG:900913", "ESRI:102100"])
def test_web_mercator_becomes_degrees(load, system, on_geometry):
    stations = load(stations=site([-13625505.67, 4537132.14], system, on_geometry)).stations
    assert [*stations.lat, *stations.lon] == pytest.approx([37.7, -122.4], abs=1e-5)


@pytest.mark.parametrize(
    ("coordinates", "system", "cause"),
    [
        ([552_900, 4_172_700], "urn:ogc:def:crs:EPSG:6.6:32610", "'EPSG:32610', which is not read"),
        ([-13625505, 4537132], "", "look like metres"),
        ([-122.4, 37.7], "EPSG:3857", "look like degrees"),
    ],
)
def test_other_metres_are_refused(load, coordinates, system, cause):
    with pytest.raises(InputError, match=cause):
        load(stations=site(coordinates, system))


@pytest.mark.parametrize(("system", "warns"), [("urn:ogc:def:crs:OGC:1.3:CRS84", False), ("EPSG:4267", True)])
def test_degrees_on_another_datum_are_warned_of(load, caplog, system, warns):
    assert load(stations=site([-122.4, 37.7], system)).stations.lat.tolist() == [37.7]
    assert ("is read as WGS 84" in caplog.text) == warns


@pytest.mark.parametrize(("lat", "lon", "crs"), [("Latitude", "Longitude", ""), ("y", "x", "epsg:4326")])
def test_a_graph_gives_stations_and_delays_by_distance(load, caplog, lat, lon, crs):
    graph = GRAPH.format(lat=lat, lon=lon, crs=crs, more="")
    scenario = load(stations=graph, links=graph)
    stations = scenario.stations
    assert [*stations.id, *stations.lat, *stations.lon] == ["w", "e", 37.7, 38.7, -122.4, -122.4]
    assert scenario.links.ms.tolist() == pytest.approx([111.2 / 200], rel=1e-3)
    assert "delays come from the distance" in caplog.text


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"lat": "y", "lon": "x"}, "need the attributes Latitude and Longitude"),
        ({"more": '<node id="w"><data key="a">3</data></node>'}, "line 7: id must be unique"),
        ({"more": '<node id="x"><data key="z">3</data></node>'}, "the key 'z' is not declared"),
        ({"more": "<hyperedge/>"}, "hyperedge"),
    ],
)
def test_a_graph_in_doubt_is_refused(load, changes, cause):
    with pytest.raises(InputError, match=cause):
        load(stations=GRAPH.format_map({"lat": "lat", "lon": "lon", "crs": "", "more": ""} | changes))


def test_an_empty_delay_takes_a_link_down(load):
    edge = '<edge source="s1" target="s2"><data key="ms"/></edge>'
    links = load(links=f'<graphml><key id="ms" for="edge"/><graph>{edge}</graph></graphml>').links
    assert str(links.ms.tolist()) == "[nan]"


def test_column_names_attributes_and_properties(tmp_path):
    edge = '<edge source="w" target="e"><data key="rtt">4</data></edge>'
    graph = GRAPH.format(lat="y", lon="x", crs="", more="").replace('<edge source="w" target="e"/>', edge)
    point = {"id": 1, "properties": {"name": "A", "cpu": 900}} | json.loads(site([-122.4, 37.7], ""))[
        "features"
    ][0]
    files = {
        "net": graph.replace("<graph ", '<key id="rtt" for="edge"/><graph '),
        "sites": json.dumps({"features": [point]}),
    }
    folder = scenario_folder(write_files(tmp_path, files))
    columns = {"stations.lat": "y", "stations.lon": "x", "ms": "rtt"}
    scenario = load_scenario(folder, stations=folder / "net", links=folder / "net", columns=columns)
    assert [*scenario.stations.lat, *scenario.links.ms] == [37.7, 38.7, 4]
    stations = load_scenario(
        folder, stations=folder / "sites", columns={"id": "name", "mips": "cpu"}
    ).stations
    assert [*stations.id, *stations.mips] == ["A", 900]
