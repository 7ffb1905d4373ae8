"""Time and peak memory of reading positions as CSV and as Parquet, beside keeping csv.DictReader's rows.

With `cut`: four hours of a long trace, beside a file of only those hours and beside the whole trace.
"""

import csv
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from pdma_stream import Settings, load_scenario

FILES = ((500_000, "Unix"), (5_000_000, "Unix"), (5_000_000, "ISO"))
USERS = 10_000
BLOCK = 50_000
LONG_FIXES, LONG_DAYS = 16_000_000, 24
START = 1_212_278_400
FROM, TO = START + 10 * 86_400, START + 10 * 86_400 + 4 * 3600


def write_positions(path: Path, fixes: int, iso: bool) -> None:
    """In no order of time, so that sorting is measured too."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,user,lat,lon\n")
        for _ in range(fixes // BLOCK):
            times, users = (
                START + random.integers(86_400, size=BLOCK),
                random.integers(USERS, size=BLOCK),
            )
            if iso:
                times = np.datetime_as_string(times.astype("datetime64[s]"), timezone="UTC")
            lat, lon = random.normal([[37.77], [-122.42]], 0.02, (2, BLOCK))
            rows = zip(times.tolist(), users.tolist(), lat.tolist(), lon.tolist(), strict=True)
            file.writelines(f"{t},taxi-{user},{y:.5f},{x:.5f}\n" for t, user, y, x in rows)


def write_parquet(csv_file: Path) -> None:
    """The same rows. ISO times become timestamps."""
    import pyarrow.csv
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.csv.read_csv(csv_file), csv_file.with_name("fixes.parquet"))


def write_long_trace(whole: Path, hours: Path) -> None:
    """The same kind of rows. pyarrow writes so many several times as fast."""
    import pyarrow as pa
    import pyarrow.csv

    random = np.random.default_rng(0)
    names = pa.array([f"taxi-{user}" for user in range(USERS)])
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with whole.open("wb") as all_rows, hours.open("wb") as some_rows:
        for file in (all_rows, some_rows):
            file.write(b"time,user,lat,lon\n")
        for _ in range(LONG_FIXES // BLOCK):
            times = START + random.integers(LONG_DAYS * 86_400, size=BLOCK)
            lat, lon = random.normal([[37.77], [-122.42]], 0.02, (2, BLOCK)).round(5)
            users = names.take(random.integers(USERS, size=BLOCK))
            rows = pa.table({"time": times, "user": users, "lat": lat, "lon": lon})
            pyarrow.csv.write_csv(rows, all_rows, plain)
            pyarrow.csv.write_csv(rows.filter((times >= FROM) & (times < TO)), some_rows, plain)


def cut(folder: Path) -> int:
    return len(load_scenario(folder, Settings(), from_time=FROM, to_time=TO).positions)


def those_hours(folder: Path) -> int:
    return len(load_scenario(folder, Settings(), positions=folder / "hours.csv").positions)


def ours(folder: Path) -> int:
    return len(load_scenario(folder, Settings()).positions)


def parquet(folder: Path) -> int:
    return len(load_scenario(folder, Settings(), positions=folder / "fixes.parquet").positions)


def without_pyarrow(folder: Path) -> int:
    sys.modules["pyarrow"] = None  # Its import then fails.
    return ours(folder)


def baseline(folder: Path) -> int:
    with (folder / "positions.csv").open(newline="") as file:
        return len(list(csv.DictReader(file)))


def measure(read, folder: Path) -> tuple[int, float, float]:
    started = time.process_time()
    rows = read(folder)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return rows, time.process_time() - started, peak / 1e6


def apart(function, *arguments):
    """In a process of its own, as a peak never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(read, folder: Path, times: str) -> None:
    rows, seconds, peak = apart(measure, read, folder)
    figures = f"{rows:>10,}{seconds:>8.1f}{1e6 * seconds / rows:>8.2f}{peak:>9.0f}"
    print(f"{read.__name__:<17}{times:<6}{figures}", flush=True)


def main() -> None:
    print(f"{'reader':<17}{'times':<6}{'fixes':>10}{'CPU s':>8}{'µs/fix':>8}{'peak MB':>9}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "stations.csv").write_text("id,lat,lon\ns1,37.77,-122.42\n")
        if sys.argv[1:] == ["cut"]:
            apart(write_long_trace, folder / "positions.csv", folder / "hours.csv")
            for read in (cut, those_hours, ours):
                report(read, folder, "Unix")
            return
        for size, times in FILES:
            write_positions(folder / "positions.csv", size, iso=times == "ISO")
            apart(write_parquet, folder / "positions.csv")
            for read in (ours, parquet, without_pyarrow, baseline):
                report(read, folder, times)


if __name__ == "__main__":
    main()
