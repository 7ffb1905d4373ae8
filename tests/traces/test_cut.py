"""A cut gives what reading everything and cutting afterwards would."""

import sys
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from pdma_stream import InputError, Settings, load_scenario, options
from pdma_stream.settings.service import Files
from pdma_stream.settings.sources import as_environment, load_settings
from pdma_stream.traces import cut, progress
from pdma_stream.traces.formats import blocks
from tests.support.command import pdma, pdma_replay
from tests.support.files import T0, scenario_folder, write_files

DAY = 86_400
HEADER = "time,user,lat,lon\n"


def load(folder, **reading):
    return load_scenario(folder, Settings(), **reading)


def rows(table, *names):
    return list(zip(*(getattr(table, name).tolist() for name in names or table.columns()), strict=True))


def fixes(count, step_s=600, spell=str):
    return HEADER + "".join(
        f"{spell(T0 + step_s * n)},u{n % 7},{37.7 + n % 5 / 100:.2f},-122.4\n" for n in range(count)
    )


def written(form):
    return lambda time: f"{datetime.fromtimestamp(time, UTC):{form}}"


@pytest.mark.parametrize(
    "spell", [str, written("%Y-%m-%dT%H:%M"), written("%d/%m/%Y %H:%M"), written("%m/%d/%Y %H:%M")]
)
@pytest.mark.parametrize("first_day", [1, 17])
def test_period_and_area_however_times_are_written(tmp_path, monkeypatch, spell, first_day):
    monkeypatch.setattr(blocks, "LINES_BEFORE_BLOCKS", 2000)
    monkeypatch.setattr(blocks, "LEAST_INPUT_BYTES", 0)
    folder = scenario_folder(tmp_path, positions=fixes(3000, spell=spell))
    start = T0 + first_day * DAY
    kept = load(folder, from_time=start, to_time=start + DAY, area="37.71,-123,37.72,-122").positions
    inside = [n for n in range(144 * first_day, 144 * (first_day + 1)) if n % 5 in (1, 2)]
    assert rows(kept, "time", "user") == [(T0 + 600 * n, f"u{n % 7}") for n in inside]


def test_a_porto_trip_is_cut_between_its_points(tmp_path):
    trip = f'TAXI_ID,TIMESTAMP,POLYLINE\n7,{T0},"[[-122.4,37.70],[-122.4,37.71],[-122.4,37.72]]"\n'
    kept = load(scenario_folder(tmp_path, positions=trip), from_time=T0 + 10, to_time=T0 + 30).positions
    assert rows(kept, "time", "lat") == [(T0 + 15, 37.71)]


def test_an_area_across_the_date_line(tmp_path):
    places = "".join(f"{T0},u{lon},-17,{lon}\n" for lon in (178, 179.5, 180, -179.5, -178, 0))
    folder = scenario_folder(tmp_path, stations="id,lat,lon\ns,-17,180\n", positions=HEADER + places)
    assert load(folder, area=(-18, 179, -16, -179)).positions.lon.tolist() == [179.5, 180, -179.5]
    write_files(folder, {"positions.csv": f"{HEADER}{T0},a,-17,179.5\n{T0},b,-16,-179.5\n"})
    with pytest.raises(InputError, match=r"most lie in -17,179\.5,-16,-179\.5$"):
        load(folder, area=(0, 0, 1, 1))


def test_a_user_known_by_its_station_is_where_that_is(tmp_path):
    folder = scenario_folder(tmp_path, positions=f"time,user,station\n{T0},ann,s1\n{T0},bob,s3\n")
    scenario = load(folder, area="37.73,-123,38,-122")
    assert (scenario.positions.user.tolist(), len(scenario.stations)) == (["bob"], 3)


def test_what_was_set_before_the_period_still_stands(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cut, "_EARLY_ROWS_AT_ONCE", 10)
    start = T0 + 20 * DAY
    later = f"{start + 99},bob,1,\n{start + 200},bob,0,\n"
    reports = "".join(f"{T0 + n},ann,{n / 2000},\n" for n in range(1200, 0, -1))
    folder = scenario_folder(
        tmp_path,
        positions=f"{HEADER}{T0},gone,37.7,-122.4\n{start},bob,37.7,-122.4\n{start + 90},ann,37.7,-122.4\n",
        utilization=f"time,user,cpu,mips\n{reports}{T0},ann,1,777\n{later}",
        links=f"time,a,b,ms\n,s2,s3,4\n{T0},s1,s2,9\n{T0},s1,s3,2\n{T0 + 1},s2,s1,\n{start + 200},s1,s2,1\n",
        servers=f"time,server,state,other_gb\n{T0},s1,up,\n{T0 + 1},s1,down,\n{T0 + 2},s1,,3\n",
        placements=f"time,user,server\n{T0},gone,s2\n",
        services=f"time,user,pinned\n{T0},ann,true\n{T0},gone,true\n",
    )
    scenario = load(folder, from_time=start, to_time=start + 200)
    assert rows(scenario.utilization, "user", "cpu") == [("ann", 1), ("ann", 0.6), ("bob", 1)]
    assert rows(scenario.links, "a", "b") == [("s2", "s3"), ("s1", "s3"), ("s2", "s1")]
    assert scenario.servers.state.tolist() == ["down", ""]
    assert (len(scenario.placements), scenario.services.user.tolist()) == (0, ["ann"])
    assert caplog.messages == ["no user in the placements has a position within the cut"]

    assert pdma("export", folder, "--from", start, "--out", tmp_path / "clean").status == 0
    sized = load(tmp_path / "clean").utilization
    assert set(sized.mips[sized.user == "ann"]) == {777}


def test_broken_rows_are_judged_and_located_as_without_a_cut(tmp_path, caplog):
    lines = fixes(2000).splitlines(keepends=True)
    lines[700:720] = [f"{T0},ann,north,-122.4\n"] * 20
    folder = scenario_folder(tmp_path, positions="".join(lines))
    assert len(load(folder, to_time=T0 + 1).positions) == 1
    assert "skipped 20 broken rows" in caplog.text
    with pytest.raises(InputError, match="line 701: lat must be a number"):
        load(folder, to_time=T0 + 1, strict=True)


def test_memory_is_that_of_what_is_kept(tmp_path):
    def peak(count):
        folder = scenario_folder(tmp_path / str(count), positions=fixes(count))
        tracemalloc.start()
        load(folder, to_time=T0 + DAY)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(30_000) < 1.3 * peak(3000)


@pytest.mark.parametrize(
    "command", ["simulate", "compare", "export", "demo", "experiment rush", "stations --count 1", "replay"]
)
def test_a_cut_that_leaves_nothing_says_what_is_there(tmp_path, command):
    folder = scenario_folder(tmp_path / "in")
    flags = ["--positions", folder / "positions.csv", "--from", "2008-06-02T02:00+02:00"]
    flags += [] if "stations" in command else ["--stations", folder / "stations.csv"]
    if command == "replay":
        outcome = pdma_replay("--broker", "127.0.0.1:1", *flags)  # Refused before it connects.
    else:
        outcome = pdma(*command.split(), *flags, "--out", tmp_path / "out")
    assert outcome.error() == (
        "none of the 2 positions is within --from 2008-06-02T00:00:00Z; they run from 2008-06-01T00:00:00Z"
        " to 2008-06-01T00:01:10Z, and most lie in 37.7,-122.4,37.74,-122.4"
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--from 18:00", "--from: files.from_time: must be Unix seconds, or a time"),
        ("--from 20080601", "must be Unix seconds, or a time"),
        (f"--to {T0}000", "--to: files.to_time: must be Unix seconds, or a time"),
        ("--from 2008-06-02 --to 2008-06-01", "must be before"),
        ("--area 1,2,3", "--area: files.area: must be four numbers"),
        ("--area 1,2,3,nan", "must be four numbers"),
        ("--area -122.5,37.7,-122.3,37.8", "with SOUTH below NORTH"),
        ("--area 1,170,2,190", "from -180 to 180"),
    ],
)
def test_a_bad_cut_is_refused(tmp_path, flags, cause):
    assert cause in pdma("simulate", scenario_folder(tmp_path), *flags.split()).error()


def test_the_generated_city_is_not_exported_whole_in_spite_of_a_cut(tmp_path):
    assert "cut files" in pdma("export", "--generated", "--to", T0, "--out", tmp_path).error()


def test_only_commands_that_read_positions_offer_a_cut():
    assert ["--area" in pdma(command, "--help").stdout for command in ("regions", "serve")] == [True, False]


def test_other_commands_ignore_a_cut_in_the_settings():
    seen = []

    @options.with_flags
    def command(flags: options.SettingsFlags):
        seen.append(flags.load().files)

    app = options.new_app("")
    app.command()(command)
    app(["--set", f"files.to_time={T0}", "--set", "files.area=1,2,3,4"], standalone_mode=False)
    assert seen == [Files()]


def test_parquet_and_gpx_are_cut_too(tmp_path):
    times, lats = [T0, T0 + 60, T0 + 120], [37.7, 37.71, 37.72]
    points = "".join(
        f'<trkpt lat="{lat}" lon="-122.4"><time>{written("%Y-%m-%dT%H:%M:%SZ")(time)}</time></trkpt>'
        for time, lat in zip(times, lats, strict=True)
    )
    write_files(scenario_folder(tmp_path), {"ann.gpx": f"<gpx><trk><trkseg>{points}</trkseg></trk></gpx>"})
    table = pa.table({"time": times, "user": ["ann"] * 3, "lat": lats, "lon": [-122.4] * 3})
    pyarrow.parquet.write_table(table, tmp_path / "ann.parquet")
    for name in ("ann.gpx", "ann.parquet"):
        kept = load(tmp_path, positions=tmp_path / name, from_time=T0 + 1, area="37,-123,37.715,-122")
        assert rows(kept.positions, "time", "lat") == [(T0 + 60, 37.71)]


def test_a_cut_is_a_setting_that_reaches_child_processes(tmp_path):
    text = "[files]\nfrom_time = 2008-06-01\nto_time = 2008-06-01T03:00:00+02:00\narea = [-1, 2, 3.5, 4]\n"
    settings = load_settings(write_files(tmp_path, {"s.toml": text}) / "s.toml", [], {})
    files = settings.files
    assert (files.from_time, files.to_time, files.area) == (T0, T0 + 3600, (-1, 2, 3.5, 4))
    assert load_settings(None, [], as_environment(settings)) == settings


def test_a_long_read_shows_plain_lines_and_only_on_a_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", iter(np.arange(0, 1000, 2)).__next__)
    folder = scenario_folder(tmp_path / "in", positions=fixes(1200))
    assert pdma("export", folder, "--to", T0 + 601, "--out", tmp_path / "out").stderr.splitlines() == [
        f"pdma: read 1,000 positions rows, up to {folder / 'positions.csv'}, line 1001",
        "pdma: kept 2 of 1,200 positions with --to 2008-06-01T00:10:01Z",
    ]
    load(folder, to_time=T0 + 601)
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_one_line_that_is_erased_at_the_end(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", iter(np.arange(0, 1000, 2)).__next__)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress.shown_as("pdma"):
        load(scenario_folder(tmp_path, positions=fixes(1200)))
    shown = capsys.readouterr().err
    assert "read 1,200 positions rows" in shown
    assert "\n" not in shown
    assert shown.endswith("\r\x1b[K")
