"""Stations that are made from the fixes."""

import json

import numpy as np
import pytest

from pdma_stream.events import Positions
from pdma_stream.traces.load import read_stations
from pdma_stream.traces.sample import Sample
from tests.support.command import pdma
from tests.support.files import T0, write_files


def town(count, lat=37.75, lon=-122.42):
    return np.random.default_rng(0).normal([lat, lon], 0.01, (count, 2))


def made(tmp_path, places, *flags):
    lines = (f"{T0 + n},u{n % 20},{lat},{lon}\n" for n, (lat, lon) in enumerate(places))
    write_files(tmp_path, {"fixes.csv": "time,user,lat,lon\n" + "".join(lines)})
    outcome = pdma("stations", "--positions", tmp_path / "fixes.csv", "--out", tmp_path / "s.csv", *flags)
    assert outcome.status == 0, outcome.stderr
    return read_stations(tmp_path / "s.csv"), outcome.stdout


def test_gps_errors_get_no_station_and_count_as_uncovered(tmp_path):
    scattered = np.random.default_rng(1).uniform([30, -130], [36, -110], (100, 2))
    stations, said = made(tmp_path, [*town(1700), *scattered, *[(0, 0)] * 200], "--count", 40)
    assert len(set(zip(stations.lat, stations.lon, strict=True))) == 40
    assert np.hypot(stations.lat - 37.75, stations.lon + 122.42).max() < 0.05
    assert "85.0% of the 2,000 fixes are within 2000 m" in said


def test_a_small_town_far_away_is_no_error_unless_it_is_cut_away(tmp_path):
    places = [*town(1900), *town(100, lat=39)]
    assert made(tmp_path, places, "--count", 20)[0].lat.max() > 38.9
    assert made(tmp_path, places, "--count", 20, "--area", "37,-123,38,-122")[0].lat.max() < 38


def test_a_town_on_the_date_line(tmp_path):
    places = town(500, lat=-17, lon=180)
    places[:, 1] = (places[:, 1] + 180) % 360 - 180
    assert abs(made(tmp_path, places, "--count", 1)[0].lon[0]) > 179.97


def test_the_seed_decides(tmp_path):
    first, again, other = (made(tmp_path, town(500), "--count", 9, "--seed", n)[0].lat for n in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()


def test_a_sample_is_fair_whatever_the_order():
    fixes = Positions.of(time=np.arange(20_000), user="u", lat=np.linspace(0, 1, 20_000), lon=0)

    def sampled(table):
        sample = Sample(1000)
        for start in range(0, len(table), 500):
            sample.add(table[start : start + 500])
        return sample.places()[0]

    assert sampled(fixes).tolist() == sampled(fixes[::-1]).tolist()
    assert np.histogram(sampled(fixes), 4)[0] == pytest.approx([250] * 4, abs=50)


@pytest.mark.parametrize(
    ("text", "count", "out", "cause"),
    [
        (f"time,user,lat,lon\n{T0},a,1,2\n{T0},b,1,2\n", 2, "s.csv", "at only 1 different places"),
        (f"time,user,lat,lon\n{T0},a,1,2\n", 0, "s.csv", "--count takes a number from 1"),
        (f"time,user,lat,lon\n{T0},a,1,2\n", 1, "in/s.csv", "lies among the positions"),
        (f"time,user,station\n{T0},a,s1\n", 1, "s.csv", "no positions with lat and lon"),
    ],
)
def test_refusals(tmp_path, text, count, out, cause):
    folder = write_files(tmp_path / "in", {"fixes.csv": text})
    assert cause in pdma("stations", "--positions", folder, "--count", count, "--out", tmp_path / out).error()
    assert not (tmp_path / out).exists()


@pytest.mark.usefixtures("blank_charts")
def test_raw_cabspotting_files_get_to_a_report_in_two_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cabs = {
        f"new_cab{cab}.txt": "".join(f"{lat} {lon} 0 {T0 - 60 * n}\n" for n, (lat, lon) in enumerate(trip))
        for cab, trip in enumerate(town(200).reshape(10, 20, 2))
    }
    write_files(tmp_path / "cabs", cabs | {"_cabs.txt": '<cab id="cab0" updates="20"/>\n'})
    given = ("--positions", "cabs", "--from", "2008-05-31T23:50", "--to", "2008-06-01")
    assert pdma("stations", *given, "--count", 12, "--out", "stations.csv").status == 0
    compared = pdma(
        "compare",
        *given,
        "--stations",
        "stations.csv",
        "--policies",
        "pdma,never",
        "--jobs",
        1,
        "--out",
        "out",
    )
    assert compared.status == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["pdma"]["ticks"] == 10
    assert "<html" in (tmp_path / "out/report.html").read_text()


def test_other_stations_in_the_same_file_are_kept(tmp_path):
    write_files(tmp_path, {"s.csv": "id,lat,lon\nreal,1,2\n"})
    assert "is kept as" in made(tmp_path, town(50), "--count", 2)[1]
    assert "is kept as" not in made(tmp_path, town(50), "--count", 2)[1]
    assert [path.read_text() for path in tmp_path.glob("s.csv.*")] == ["id,lat,lon\nreal,1,2\n"]
