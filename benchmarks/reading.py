"""Time and peak memory of reading positions, beside keeping csv.DictReader's rows of the same file."""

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


def write_positions(path: Path, fixes: int, iso: bool) -> None:
    """In no order of time, so that sorting is measured too."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,user,lat,lon\n")
        for _ in range(fixes // BLOCK):
            times, users = (
                1_212_278_400 + random.integers(86_400, size=BLOCK),
                random.integers(USERS, size=BLOCK),
            )
            if iso:
                times = np.datetime_as_string(times.astype("datetime64[s]"), timezone="UTC")
            lat, lon = random.normal([[37.77], [-122.42]], 0.02, (2, BLOCK))
            rows = zip(times.tolist(), users.tolist(), lat.tolist(), lon.tolist(), strict=True)
            file.writelines(f"{t},taxi-{user},{y:.5f},{x:.5f}\n" for t, user, y, x in rows)


def ours(folder: Path) -> int:
    return len(load_scenario(folder, Settings()).positions)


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


def main() -> None:
    print(f"{'reader':<17}{'times':<6}{'fixes':>10}{'CPU s':>8}{'µs/fix':>8}{'peak MB':>9}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "stations.csv").write_text("id,lat,lon\ns1,37.77,-122.42\n")
        for size, times in FILES:
            write_positions(folder / "positions.csv", size, iso=times == "ISO")
            for read in (ours, without_pyarrow, baseline):  # A process each, as a peak never falls.
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    rows, seconds, peak = pool.submit(measure, read, folder).result()
                print(
                    f"{read.__name__:<17}{times:<6}{rows:>10,}"
                    f"{seconds:>8.1f}{1e6 * seconds / rows:>8.2f}{peak:>9.0f}"
                )


if __name__ == "__main__":
    main()
