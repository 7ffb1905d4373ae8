"""With pyarrow and without, a file gives the same values, warnings and errors."""

import csv
import gc
import gzip
import os
import subprocess
import sys
from datetime import UTC, datetime
from random import Random

import pytest

from pdma_stream import InputError
from pdma_stream.events import Positions, Services, Utilization
from pdma_stream.model.stations import Stations
from pdma_stream.settings.service import Files
from pdma_stream.traces.formats import arrow_csv, blocks, csv_file
from pdma_stream.traces.formats.tabular import read_table
from pdma_stream.traces.text.arrow_cells import ArrowCells
from tests.support.files import T0

FILES = int(os.environ.get("ODD_FILES", "400"))

# fmt: off
ODD_NUMBERS = [
    "", " ", " 1.5", "1.5 ", "\t2", "+1", "+-1", "-0", ".5", "5.", ".", "-", "1e1", "1E+01", "1e", "1d1",
    "1e999", "1e-999", "4.9e-324", "0x10", "1_0", "nan", "nan(1)", "inf", "-Infinity", "NA", "null", "−3",
    "٣", "1\0", "1,5", "1,500", "1.500", "2,500.5", "2.500,5", "1,2,3", "45%", "007", "200",
    "0.1000000000000000055511151231",
]
ODD_TIMES = [
    *ODD_NUMBERS, "1.21228E+09", f"{T0}123", "20080601", "2008-06-01", "2008-06-01T10", "2008-06-01T10:30",
    "2008-02-30T00:00:00", "2008-02-29 00:00:00", "2100-02-29T00:00:00Z", "2008-06-01T24:00:00",
    "2008-06-01T23:59:60Z", "2008-06-01t00:00:00z", "2008-06-01T00:00:00,5", "2008-06-01T00:00:00.",
    "2008-06-01T00:00:00.1234567899Z", "2008-06-01T00:00:00+24:00", "2008-06-01T00:00:00-00:60",
    "2008-06-01T00:00:00+01:00:30", "2008-06-01 00:00:00 UTC", "2008-06-01T00:00:00Z ",
    "2008-00-01T00:00:00Z", "1969-12-31T23:59:59.9999999Z", "2999-01-01T00:00:00.000001Z", "01/06/2008",
    "13/06/2008", "06/13/2008", "1/6/08", "10:30",
]
ODD_TEXTS = [
    "", " ", " ann", "ann ", "\xa0", "\x1c", "José", "Jos\udce9", "\ufeffann", "'=1", "a,b", "a;b", 'a"b',
    '"a"b', '"', '""', ' "a"', '"a" ', "a\nb", "a\r\nb", "a\rb", "a\0b", "a\\", "NA", "Total", "user",
    "x" * 200, "x" * 400,
]
# fmt: on
TITLES = [
    (Positions, "time user lat lon"),
    (Positions, "user lon note lat date"),
    (Positions, "date time user station"),
    (Utilization, "time user cpu mips memory_gb"),
    (Utilization, "time user cpu%"),
    (Services, "time user priority pinned"),
    (Stations, "id lat lon mips"),
]
SETTINGS = [
    *[{}] * 6,
    {"strict": True},
    {"decimal": "point"},
    {"decimal": "comma"},
    {"time_unit": "ms"},
    {"date_order": "month-first"},
]


def time_writer(random):
    if random.random() < 0.4:
        scale, digits = random.choice([(1, 0), (1, 3), (1000, 0)])
        return lambda: f"{(T0 + random.uniform(0, 1e5)) * scale:.{digits}f}"
    gap, length = random.choice("T "), random.choice([16, 19, 19, 21, 23, 26, 29])
    zones = random.choice([[""], ["Z"], ["+01", "-0730", "+23:59", "-00:00", "Z"]])

    def write():
        moment = datetime.fromtimestamp(random.randrange(7 * 10**9), UTC)
        return f"{moment:%Y-%m-%d{gap}%H:%M:%S}.{random.randrange(10**9):09}"[:length] + random.choice(zones)

    return write


def column(random, title, rows, oddity):
    if title in ("time", "date"):
        write, odd = time_writer(random), ODD_TIMES
        cells = [write() for _ in range(rows)]
    elif title in ("user", "note", "id"):
        cells, odd = [f"u{row if title == 'id' else row % 3}" for row in range(rows)], ODD_TEXTS
    elif title in ("station", "pinned"):
        cells, odd = ["s1" if title == "station" else "TRUE"] * rows, ODD_TEXTS
    else:
        form = ".0f" if title == "priority" else random.choice([".0f", ".2f", ".3f", ".17g", "e"])
        mark, odd = random.choice("...,"), ODD_NUMBERS
        cells = [f"{random.uniform(1, 80):{form}}".replace(".", mark) for _ in range(rows)]
    return [random.choice(odd) if random.random() < oddity else cell for cell in cells]


def odd_file(random, titles):
    rows, oddity = random.randrange(1, 60), random.choice([0, 0.01, 0.03, 0.08])
    delimiter, quoting = random.choice(",,;\t|"), random.choice(["needed", "needed", "all", "never"])

    def written(cell):
        needed = quoting == "needed" and any(mark in cell for mark in f'{delimiter}"\r\n')
        return '"' + cell.replace('"', '""') + '"' if needed or quoting == "all" else cell

    gap = delimiter + random.choice(["", "", "", " "])
    columns = [column(random, title, rows, oddity) for title in titles]
    lines = [gap.join(map(written, row)) for row in (titles, *zip(*columns, strict=True))]
    for at, line in enumerate(lines[1:], 1):
        if random.random() < oddity:
            blank = delimiter.join([random.choice(["", " ", "\xa0", '""'])] * len(titles))
            ragged = [line + delimiter, line.rpartition(delimiter)[0]]
            lines[at] = random.choice(["", " ", blank, lines[0], *ragged, f"\ufeff{line}", f'"{line}'])
    ends = random.choice([["\n"], ["\n"], ["\r\n"], ["\r"], ["\n", "\r\n", "\r"]])
    text = random.choice(["", "", "A title\n"]) + "".join(line + random.choice(ends) for line in lines)
    text = text.rstrip("\r\n") if random.random() < 0.2 else text
    encoding = random.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"])
    data = text.encode(encoding, "surrogatepass" if encoding == "utf-16" else "surrogateescape")
    return gzip.compress(data) if random.random() < 0.2 else data


@pytest.fixture
def splits(monkeypatch):
    """Makes blocks of a few lines, and lists whether pyarrow took each."""
    for module in (blocks, csv_file):
        monkeypatch.setattr(module, "CHUNK_ROWS", 3)
    monkeypatch.setattr(blocks, "LINES_BEFORE_BLOCKS", 0)
    monkeypatch.setattr(blocks, "BLOCK_CHARACTERS", 300)
    taken, split = [], arrow_csv.split_block

    def watched(*block):
        columns = split(*block)
        taken.append(columns is not None)
        return columns

    monkeypatch.setattr(arrow_csv, "split_block", watched)
    limit = csv.field_size_limit(300)
    yield taken
    csv.field_size_limit(limit)


@pytest.fixture
def read_both_ways(tmp_path, monkeypatch, caplog):
    def outcome(kind, reading):
        caplog.clear()
        try:
            table = read_table(kind, tmp_path / "odd.csv", {"s1"}, reading)
        except InputError as error:
            return str(error), caplog.messages
        return {name: repr(cells.tolist()) for name, cells in table.columns().items()}, caplog.messages

    def read(kind, data, **reading):
        (tmp_path / "odd.csv").write_bytes(data)
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, arrow_csv.__name__, None)
            careful = outcome(kind, Files(**reading))
        assert outcome(kind, Files(**reading)) == careful, data
        return careful[0]

    return read


def test_odd_files_read_the_same(read_both_ways, splits, quick):
    refused, count = 0, FILES // 3 if quick else FILES
    for random in map(Random, range(count)):
        kind, titles = random.choice(TITLES)
        data = odd_file(random, titles.split())
        refused += isinstance(read_both_ways(kind, data, **random.choice(SETTINGS)), str)
    assert 0.1 < refused / count < 0.7
    assert 0.3 < sum(splits) / len(splits) < 0.9


@pytest.mark.parametrize(
    ("line", "cells"),
    [("{},ann,1,2", ODD_TIMES), ("1,ann,{},2", ODD_NUMBERS), ("1,{},1,2", ODD_TEXTS)],
    ids=["times", "numbers", "texts"],
)
def test_each_odd_cell_reads_the_same_in_a_block_of_its_own(read_both_ways, splits, line, cells):
    for cell in (*cells, *(f'"{cell}"' for cell in cells)):
        read_both_ways(
            Positions, f"time,user,lat,lon\n{line.format(cell)}\n".encode(errors="surrogateescape")
        )
    assert any(splits)


def test_a_title_need_not_be_utf_8(read_both_ways, splits):
    data = "Straße,time,user,lat,lon\nA,1,ann,1,2\nZ,2,ann,1,2\n".encode("cp1252")
    assert (read_both_ways(Positions, data)["time"], splits) == ("[1.0, 2.0]", [True])


@pytest.mark.parametrize(("last", "cause"), [("1,ann,1,2", "cut short"), ('1,"a"b,1,2', "line 302: is not")])
def test_a_bad_quote_is_blamed_before_later_damage(read_both_ways, splits, monkeypatch, last, cause):
    monkeypatch.setattr(blocks, "BLOCK_CHARACTERS", 10**6)
    good = "1,ann,1,2\n" * 300
    data = gzip.compress(f"time,user,lat,lon\n{good}{last}\n{good * 9}".encode())
    assert cause in read_both_ways(Positions, data[:-9])


@pytest.mark.parametrize(
    "line",
    [
        f"{T0},ann,37.7,-122.4,x\n",
        "2008-06-01T00:00:00.25+01:00;ann;37,7;-122,4;\r\n",
        "2008-06-01 00:00:00\tJosé\t37.7\t-122.4\ta b\n",
        f'{T0},"ann",37.7,-122.4,"say ""a, b"""\n',
        f"{T0}, ann, 37.7, -122.4, x\n",
    ],
)
def test_clean_files_are_never_read_cell_by_cell(read_both_ways, splits, monkeypatch, line):
    monkeypatch.setattr(blocks, "LINES_BEFORE_BLOCKS", 3)
    monkeypatch.delattr(ArrowCells, "_listed")
    delimiter = next(mark for mark in ";\t," if mark in line)
    text = "time,user,lat,lon,note\n".replace(",", delimiter) + line * 50
    assert read_both_ways(Positions, gzip.compress(text.encode()))["lat"] == repr([37.7] * 50)
    assert set(splits) == {True}


@pytest.mark.parametrize(
    ("rows", "files", "imported"), [(120_000, 1, ""), (220_000, 1, "pyarrow"), (110_000, 2, "pyarrow")]
)
@pytest.mark.quick_cases(files=[1])
def test_only_a_large_input_imports_pyarrow_and_none_imports_pandas(tmp_path, rows, files, imported):
    (tmp_path / "trace").mkdir()
    for number in range(files):
        lines = f'{T0},"taxi-1234",37.77123,-122.42123\n' * rows
        (tmp_path / "trace" / str(number)).write_text(f"time,user,lat,lon\n{lines}")
    (tmp_path / "stations.csv").write_text("id,lat,lon\ns1,37.77,-122.42\n")
    program = """
import sys, pdma_stream
scenario = pdma_stream.load_scenario(sys.argv[1], positions=sys.argv[1] + "/trace")
print(len(scenario.positions), *{"pyarrow", "pandas"} & sys.modules.keys())
"""
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True)
    assert printed.split() == f"{rows * files} {imported}".split()


def test_reading_row_by_row_seldom_sets_off_the_garbage_collector(tmp_path):
    (tmp_path / "fixes.csv").write_text("time,user,lat,lon\n" + f"{T0},ann,1,2\n" * 80 * csv_file.CHUNK_ROWS)
    before = gc.get_stats()[0]["collections"]
    read_table(Positions, tmp_path / "fixes.csv", (), Files())
    assert gc.get_stats()[0]["collections"] - before < 20
