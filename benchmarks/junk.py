"""What a flood of junk costs a live worker, beside as many bytes of good input."""

import asyncio
import tempfile
import threading
import time
from itertools import count, pairwise
from pathlib import Path

from benchmarks.load import cpu_s
from tests.support.fleet import Fleet, write_stations
from tests.support.kafka import Kafka
from tests.support.service import Deployment, wait_for

INTERVAL_S, ARRAYS, ARRAY_BYTES, SINGLES = 2, 60, 980_000, 100_000
GOOD = b'{"time":NOW,"user":"d1","lat":0.00001,"lon":0.02000#}'
JUNK = (b"{}", b'{"time":"x#","user":0}', b'{"time":0,"user":#}')
"""A number stands for each `#`, so that no two neighbours are alike."""


def items(pattern):
    pattern = pattern.replace(b"NOW", b"%d" % time.time())
    return (pattern.replace(b"#", b"%d" % number) for number in count())


def array_of(pattern):
    parts, size = [], 0
    for item in items(pattern):
        if (size := size + len(item) + 1) > ARRAY_BYTES:
            break
        parts.append(item)
    return b"[%s]" % b",".join(parts)


async def send(deployment, messages):
    async with deployment.connection.producer() as producer:
        receipts = [await producer.send(deployment.topic("positions"), message) for message in messages]
        await asyncio.gather(*receipts)


def flood(deployment, messages):
    """On a new worker. Returns its CPU seconds, the longest gap between ticks, and the slowest probe."""
    settings = {"time__interval_s": INTERVAL_S, "clock__allowance_s": 1, "kafka__session_timeout_s": 6}
    worker = deployment.worker(write_stations(deployment.folder / "stations.csv", 1), **settings).ready()
    probes_s, is_over = [], threading.Event()

    def probe():
        while not is_over.wait(0.1):
            asked_at = time.monotonic()
            worker.get("/healthz")
            probes_s.append(time.monotonic() - asked_at)

    with Fleet(deployment, 30) as fleet:
        wait_for(lambda: fleet.messages("commands"))
        earlier, used_s = len(fleet.records("ticks")), cpu_s(worker.process.pid)
        (prober := threading.Thread(target=probe)).start()
        asyncio.run(send(deployment, messages))
        sent_at = time.time()
        wait_for(lambda: fleet.messages("ticks")[-1]["time"] > sent_at + INTERVAL_S)
        used_s = cpu_s(worker.process.pid) - used_s
        is_over.set()
        prober.join()
        times = [record.timestamp / 1000 for record in fleet.records("ticks")[max(earlier - 1, 0) :]]
    return used_s, max(later - before for before, later in pairwise(times)), max(probes_s)


def main():
    floods = {f"{ARRAYS} arrays of {name(each)}": [array_of(each)] * ARRAYS for each in (GOOD, *JUNK)}
    for each in (GOOD, JUNK[0]):
        floods[f"{SINGLES:,} messages of {name(each)}"] = [next(items(each))] * SINGLES
    print(f"{f'ticks {INTERVAL_S} s apart':<42}{'CPU s':>7}{'longest gap s':>15}{'slowest probe s':>17}")
    with tempfile.TemporaryDirectory(prefix="pdma-junk-") as scratch, Kafka(Path(scratch)) as kafka:
        for number, (what, messages) in enumerate(floods.items()):
            with Deployment(kafka.address, f"flood{number}", Path(scratch)) as deployment:
                used_s, gap_s, probe_s = flood(deployment, messages)
            print(f"{what:<42}{used_s:>7.1f}{gap_s:>15.1f}{probe_s:>17.2f}", flush=True)


def name(pattern):
    return "good positions" if pattern == GOOD else pattern.decode()


if __name__ == "__main__":
    main()
