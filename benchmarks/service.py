"""One worker on Apache Kafka: events a second, the time from a mark to the commands, and a restart."""

import argparse
import asyncio
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from aiokafka import TopicPartition

from benchmarks.load import ARRAY, client_of, cpu_s, peak_mb, tick_times
from benchmarks.source import HELP, plain_errors, read_source
from benchmarks.tiling import tile
from pdma_stream.service.topics import CHECKPOINTS
from pdma_stream.traces.write import write_table
from tests.support.kafka import Kafka
from tests.support.service import PATIENCE_S, Deployment

USERS_PER_STATION = 10
FAUST_MESSAGES = 40_000
SETTLE_S = 3
SESSION_TIMEOUT_S = 6  # The default, where the tests have a shorter one.


def start_worker(deployment, scenario):
    write_table(scenario.stations, stations := deployment.folder / "stations.csv")
    return deployment.worker(stations, kafka__session_timeout_s=SESSION_TIMEOUT_S)


def show_rate(what, events, wall_s, used_s):
    print(f"{what}: {events / wall_s:,.0f} events a second ({events / used_s:,.0f} a second of CPU)")
    return events / wall_s


def baseline(what, reader, deployment, count):
    arguments = [reader, deployment.broker, deployment.topic("positions"), str(count)]
    command = [sys.executable, "-m", "benchmarks.baselines", *arguments]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=PATIENCE_S).stdout
    return show_rate(what, count, *map(float, printed.split()))


async def throughput(what, deployment, scenario, size):
    """From when the worker takes the region, until the broker has the last tick's commands."""
    ticks = tick_times(scenario)
    async with client_of(deployment) as client:
        for tick in ticks:
            await client.send_minute(scenario, tick, size)
            await client.mark(tick)
        worker = start_worker(deployment, scenario)
        while "took main" not in worker.log and worker.process.poll() is None:
            await asyncio.sleep(0.01)
        began, used_s = time.time(), cpu_s(worker.process.pid)
        (last,) = await client.await_tick(ticks[-1], [worker])
        used_s = cpu_s(worker.process.pid) - used_s
    worker.kill()
    return show_rate(
        what, len(scenario.positions) + len(scenario.utilization), last["sent_at"] - began, used_s
    )


async def latency_and_restart(deployment, scenario):
    *ticks, last = tick_times(scenario)
    async with client_of(deployment) as client:
        worker = start_worker(deployment, scenario).ready()
        for number, tick in enumerate(ticks, 1):
            await client.send_minute(scenario, tick)
            await asyncio.sleep(SETTLE_S)  # In real time, the events would have had a minute.
            used_s, marked_at = cpu_s(worker.process.pid), await client.mark(tick)
            (done,) = await client.await_tick(tick, [worker])
            print(
                f"tick {number}, from the mark to the last of {done['commands']:,} commands: "
                f"{done['sent_at'] - marked_at:.2f} s ({cpu_s(worker.process.pid) - used_s:.2f} s of CPU)"
            )
        await client.send_minute(scenario, last)
        await asyncio.sleep(SETTLE_S)
        print(f"the worker's peak memory: {peak_mb(worker.process.pid):,.0f} MB")
        commands = TopicPartition(deployment.topic("commands"), 0)
        async with deployment.connection.consumer() as consumer, asyncio.timeout(PATIENCE_S):
            consumer.assign([commands])
            consumer.seek(commands, (await consumer.end_offsets([commands]))[commands])
            killed_at = time.time()
            worker.kill()
            worker = start_worker(deployment, scenario)
            await client.mark(last)
            while f'"time":{last},'.encode() not in (await consumer.getone()).value:
                pass  # A tick that had no checkpoint yet is repeated.
        print(
            f"from kill -9 to the first new command: {time.time() - killed_at:.1f} s "
            f"({cpu_s(worker.process.pid):.1f} s of CPU)"
        )
    worker.terminate()


def checkpoint_mb(deployment):
    standing = {record.key: record.value for record in deployment.records(CHECKPOINTS)}
    return sum(map(len, filter(None, standing.values()))) / 1e6


@plain_errors()
def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.service", description=__doc__)
    parser.add_argument("scenario", type=Path, nargs="?", help=f"what to tile: {HELP}")
    parser.add_argument("--only", choices=("single", "arrays", "latency"))
    given = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    source = read_source(given.scenario)

    def tiled(users, ticks):
        print(f"{users:,} users on {users // USERS_PER_STATION:,} stations, {ticks} ticks")
        return tile(source, users, users // USERS_PER_STATION, ticks, one_fix_a_minute=True)

    with tempfile.TemporaryDirectory(prefix="pdma-service-") as scratch, Kafka(Path(scratch)) as kafka:
        if given.only in (None, "single"):
            with Deployment(kafka.address, "single", Path(scratch)) as deployment:
                scenario = tiled(10_000, 40)
                rate = asyncio.run(throughput("a worker, one event a message", deployment, scenario, 1))
                bare = baseline("a bare Faust agent", "faust", deployment, FAUST_MESSAGES)
                baseline("plain aiokafka, no parsing", "aiokafka", deployment, len(scenario.positions))
                print(f"the worker is {rate / bare:.1f} times as fast as the bare agent")
        if given.only in (None, "arrays"):
            with Deployment(kafka.address, "arrays", Path(scratch)) as deployment:
                asyncio.run(
                    throughput(f"a worker, arrays of {ARRAY:,}", deployment, tiled(10_000, 60), ARRAY)
                )
        if given.only in (None, "latency"):
            with Deployment(kafka.address, "latency", Path(scratch)) as deployment:
                asyncio.run(latency_and_restart(deployment, tiled(100_000, 5)))
                print(f"the checkpoint: {checkpoint_mb(deployment):.1f} MB")


if __name__ == "__main__":
    main()
