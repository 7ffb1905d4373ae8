"""Parquet, for every table."""

import gzip
import sys
from datetime import date, time
from decimal import Decimal
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from pdma_stream import InputError, load_scenario
from pdma_stream.wire.messages import event_rows
from tests.support.files import POSITIONS, STATIONS, T0, scenario_folder

FIXES = {"time": [T0, T0 + 15], "user": ["7", "7"], "lat": [37.7, 37.71], "lon": [-122.4, -122.41]}


@pytest.fixture
def read(tmp_path):
    def read(changes, writing=None, **reading):
        pq.write_table(pa.table(FIXES | changes), tmp_path / "fixes.parquet", **writing or {})
        folder = scenario_folder(tmp_path)
        return load_scenario(folder, positions=tmp_path / "fixes.parquet", **reading).positions

    return read


def test_every_table_reads_as_its_csv_does(tmp_path):
    tables = {
        "stations": STATIONS,
        "positions": POSITIONS,
        "utilization": f"time,user,cpu,mips\n{T0},ann,0.5,1500.125\n{T0},bob,1,\n",
        "links": "time,a,b,ms\n,s1,s2,1.125\n,s2,s3,4\n9,s2,s3,\n",
        "servers": f"time,server,state\n{T0},s1,down\n",
        "placements": f"time,user,server\n{T0},ann,s2\n{T0},bob,\n",
        "services": f"time,user,pinned,priority\n{T0},ann,true,\n{T0},bob,,2\n",
    }
    texts = scenario_folder(tmp_path / "csv", **tables)
    for name in tables:
        pq.write_table(pyarrow.csv.read_csv(texts / f"{name}.csv"), tmp_path / f"{name}.parquet")
    found, expected = load_scenario(str(tmp_path)), load_scenario(str(texts))
    for name in tables:
        assert len(getattr(found, name)) > 0
        assert repr(event_rows(getattr(found, name))) == repr(event_rows(getattr(expected, name)))


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Shanghai", "-07:00"])
@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_a_timestamp_may_have_any_unit_and_zone(read, unit, scale, zone):
    moments = pa.array([T0 * scale, (T0 + 15) * scale + scale // 4], pa.timestamp(unit, zone))
    assert read({"time": moments}).time.tolist() == [T0, T0 + 15 + (scale > 1) / 4]


@pytest.mark.parametrize(
    "columns",
    [
        {"user": [7, 7]},
        {"user": [7.0, 7.0]},
        {"user": [b"7", b"7"]},
        {"user": pa.array(["7", "7"]).dictionary_encode()},
        {"user": pa.array(["7", "7"], pa.large_string())},
        {"user": pa.array(["7", "7"], pa.string_view())},
        {"lat": pa.array([37.7, 37.71], pa.float32())},
        {"lat": [Decimal("37.70"), Decimal("37.71")]},
        {"time": [T0 * 1e3, (T0 + 15) * 1e3]},
        {"time": pa.array([T0, T0 + 15], pa.duration("s"))},
        {"date": [date(2008, 6, 1)] * 2, "time": [time(0, 0, 0), time(0, 0, 15)]},
        {"shape": [b"\xff\0", None], "tags": [{"a": 1}, None], "note": ['a,"b"\n', None], "no": [None, None]},
    ],
)
def test_the_types_of_columns_make_no_difference(read, caplog, columns):
    assert event_rows(read(columns)) == pa.table(FIXES).to_pylist()
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_column_names_any_title(read):
    assert read({"who": ["a", "b"]}, columns={"user": "who"}).user.tolist() == ["a", "b"]


def test_sparks_times_and_long_ids_are_kept(read):
    moments = pa.array([T0, T0 + 15], pa.timestamp("s"))
    fixes = read(
        {"time": moments, "user": [460001234567890.0] * 2}, {"use_deprecated_int96_timestamps": True}
    )
    assert (fixes.time.tolist(), fixes.user[0]) == (FIXES["time"], "460001234567890")
    assert read({"user": pa.array([UUID(int=7).bytes] * 2, pa.uuid())}).user[0] == str(UUID(int=7))


def test_a_partitioned_folder_gives_its_column(tmp_path):
    pq.write_to_dataset(pa.table(FIXES | {"user": ["a/b", "c"]}), tmp_path / "set", ["user"])
    (tmp_path / "set" / "_SUCCESS").touch()
    fixes = load_scenario(scenario_folder(tmp_path), positions=tmp_path / "set").positions
    assert fixes.user.tolist() == ["a/b", "c"]


def test_a_broken_row_is_found_in_a_later_batch(read):
    lat = np.full(60_000, 37.7)
    columns = {"time": T0 + np.arange(len(lat)), "user": ["7"] * len(lat), "lat": lat, "lon": lat - 160.1}
    lat[55_000] = np.nan
    with pytest.raises(InputError, match=r"fixes\.parquet, row 55001: lat"):
        read(columns, {"row_group_size": 25_000}, strict=True)


@pytest.mark.parametrize(("size", "cause"), [(200_000, "131,072 bytes"), (20_000_000, "4,096 bytes a row")])
def test_a_long_value_is_refused(read, size, cause):
    with pytest.raises(InputError, match=f"'user' .* limit of {cause}"):
        read({"user": ["7", "7" * size]})


def test_what_cannot_be_read_says_why(read, tmp_path, monkeypatch):
    read({}, format="parquet")
    content = (tmp_path / "fixes.parquet").read_bytes()
    for changed, cause in (
        (content[:-9], "cut short"),
        (gzip.compress(content), "gzip"),
        (b"a,b", "not Parquet"),
    ):
        (tmp_path / "bad").write_bytes(changed)
        with pytest.raises(InputError, match=cause):
            load_scenario(tmp_path, positions=tmp_path / "bad", format="parquet")
    monkeypatch.setitem(sys.modules, "pdma_stream.traces.parquet", None)
    with pytest.raises(InputError, match=r"needs pyarrow.*pdma-stream\[fast\]"):
        read({})
