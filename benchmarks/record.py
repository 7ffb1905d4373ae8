"""`pdma record`: how close `as-run` comes to a run on real workers, and the memory of a long recording."""

import argparse
import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import orjson

from benchmarks.source import HELP, plain_errors, source_folder, write_divided
from pdma_stream import load_scenario, simulate, summarize
from pdma_stream.scheduler.figures import RunFigures
from pdma_stream.settings.sources import load_settings
from pdma_stream.wire.messages import decode_tick
from pdma_stream.wire.topics import ensure_topics
from pdma_stream.wire.transfer import send_all
from tests.support.kafka import Kafka
from tests.support.service import Deployment

ORCHESTRATOR = Path(__file__).resolve().parents[1] / "examples" / "orchestrator.py"
POLICIES = ("pdma", "lookahead", "nearest")
HEAVY = {"migration__setup_s": 2.4, "migration__s_per_gb": 10, "migration__downtime_s_per_gb": 0.5}
ACKS = {"acks__enabled": True}
RUNS = {
    "plain": (1, {}, None),
    "regions": (4, {}, None),
    "heavy": (4, HEAVY, None),
    "acks": (1, ACKS, ()),
    "mishaps": (4, ACKS, ("--failure-rate", 0.2, "--lost-ack-rate", 0.1)),
}
"""The regions, the workers' settings, and the flags of the example orchestrator if it takes part."""

START = 1_700_000_040
STATIONS = 20
MOVING_SHARE = 0.1


def pdma(*arguments):
    """Returns the seconds that it took, and its peak memory in MB."""
    began = time.monotonic()
    command = [sys.executable, "-m", "pdma_stream", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"pdma {arguments[0]} failed")
    return time.monotonic() - began, used.ru_maxrss / 1024


def record(deployment, stations, out, *flags):
    kafka = "--broker", deployment.broker, "--prefix", deployment.prefix
    return pdma("record", *kafka, "--stations", stations, "--out", out, *flags)


def fidelity(name, deployment, source, speed):
    (regions, settings, mishaps), folder = RUNS[name], deployment.folder
    stations = write_divided(source, regions, False, folder / "stations.csv")
    deployment.worker(stations, **settings).ready()
    if mishaps is not None:
        deployment.program(ORCHESTRATOR, *mishaps)
    deployment.replay(source, speed="max" if mishaps is None else speed)
    deployment.await_tick((load_scenario(source).positions.time[-1] // 60 + 1) * 60, regions)
    run = RunFigures()
    for figures, delays_ms in map(
        decode_tick, dict.fromkeys(each.value for each in deployment.records("ticks"))
    ):
        run.add(figures, delays_ms)

    recorded, results = folder / "recorded", folder / "results"
    record(deployment, stations, recorded)
    deployment.close()
    config = recorded / "settings.toml"
    pdma(
        "compare",
        recorded,
        "--what-if",
        "--config",
        config,
        "--policies",
        ",".join(POLICIES),
        "--out",
        results,
    )
    rows = json.loads((results / "summary.json").read_text())
    print(f"{name}: {'figure':<20}{'the run':>12}{'as-run':>12}{'off by':>9}")
    for figure, value in run.summary().items():
        if value:
            found = rows["as-run"].get(figure) or 0
            indent = " " * (len(name) + 2)
            print(f"{indent}{figure:<20}{value:>12,.3f}{found:>12,.3f}{abs(found / value - 1):>9.2%}")
    deployed = load_settings(config, [], {})
    start = load_scenario(source, deployed, stations=stations, placements=results / "start.csv")
    same = [policy for policy in POLICIES if rows[policy] == summarize(simulate(start, deployed, policy))]
    print(f"  equal to `simulate` on the source: {', '.join(same) or 'none'}", flush=True)


async def send_hours(deployment, users, hours):
    """Each minute, every user sends a position and a load, and a tenth of them is moved and acknowledged."""
    rng, names = np.random.default_rng(0), [f"user-{number}" for number in range(users)]
    topics = {
        name: deployment.topic(name) for name in ("positions", "utilization", "commands", "acks", "ticks")
    }
    await ensure_topics(deployment.connection, {topic: {} for topic in topics.values()})
    async with deployment.connection.producer() as producer:
        for tick in range(START + 3600 * hours.start, START + 3600 * hours.stop, 60):
            lons, targets = rng.uniform(10, 10.2, users).round(5).tolist(), rng.integers(STATIONS, size=users)
            moved = rng.choice(users, int(users * MOVING_SHARE), replace=False).tolist()
            common = {"region": "main", "time": tick, "action": "migrate", "source": "s0", "reason": "delay"}
            commands = [
                common | {"id": f"main-{tick}-{seq}", "user": names[row], "target": f"s{targets[row]}"}
                for seq, row in enumerate(moved)
            ]
            fixes = [
                {"time": tick, "user": user, "lat": 45, "lon": lon}
                for user, lon in zip(names, lons, strict=True)
            ]
            loads = [{"time": tick, "user": user, "cpu": 0.5} for user in names]
            messages = {
                "positions": [fixes[start : start + 500] for start in range(0, users, 500)],
                "utilization": [loads[start : start + 500] for start in range(0, users, 500)],
                "commands": commands,
                "ticks": [{"region": "main", "time": tick, "in_flight": len(commands)}],
                "acks": [{"id": each["id"], "status": "completed", "time": tick + 5} for each in commands],
            }
            for name, values in messages.items():
                await send_all(producer, topics[name], [(None, orjson.dumps(value)) for value in values])


def memory(deployment, users, lengths):
    """The shortest recording is the baseline of the longer ones."""
    stations = deployment.folder / "stations.csv"
    stations.write_text("id,lat,lon\n" + "".join(f"s{n},45,{10 + n / 100}\n" for n in range(STATIONS)))
    print(f"{'hours':>6}{'messages and events':>21}{'seconds':>9}{'peak MB':>9}  flags")
    for sent, hours in zip([0, *lengths], lengths, strict=False):
        asyncio.run(send_hours(deployment, users, range(sent, hours)))
        events = round(hours * 60 * (users * (2 + 2 * MOVING_SHARE) + 1))
        for flags in ((), ("--pseudonymize", "--from", START + hours * 1800)):
            with tempfile.TemporaryDirectory(dir=deployment.folder) as out:
                seconds, peak_mb = record(deployment, stations, out, *flags)
            shown = "--pseudonymize --from HALFWAY" if flags else ""
            print(f"{hours:>6}{events:>21,}{seconds:>9.1f}{peak_mb:>9.0f}  {shown}", flush=True)


@plain_errors()
def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.record", description=__doc__)
    commands = parser.add_subparsers(dest="what", required=True)
    run = commands.add_parser("fidelity", help="play a scenario through workers, record it, and compare")
    run.add_argument("scenario", type=Path, nargs="?", help=HELP)
    run.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    run.add_argument("--speed", default="120", help="of the replay, where an orchestrator has to keep up")
    long = commands.add_parser("memory", help="record ever longer topics")
    long.add_argument("--users", type=int, default=1000)
    long.add_argument("--hours", type=int, nargs="+", default=[6, 24, 168])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, Kafka(Path(scratch) / "kafka") as kafka:
        for name in given.runs if given.what == "fidelity" else ["memory"]:
            (folder := Path(scratch) / name).mkdir()
            with Deployment(kafka.address, name, folder) as deployment:
                if given.what == "fidelity":
                    fidelity(name, deployment, source_folder(given.scenario, folder), given.speed)
                else:
                    memory(deployment, given.users, sorted(set(given.hours)))


if __name__ == "__main__":
    main()
