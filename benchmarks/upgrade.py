"""Replaces an earlier commit's workers in the middle of a replay on real Kafka, and checks every command."""

import argparse
import json
import logging
import math
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from random import Random

from benchmarks.against import extract
from benchmarks.feed import Feed
from benchmarks.live_tally import live_tally
from benchmarks.source import HELP, plain_errors, source_folder, write_divided
from benchmarks.strikes import Stage
from pdma_stream import Settings, load_scenario
from tests.support.kafka import Kafka
from tests.support.service import Deployment, wait_for

WORKERS = 2


def upgrade(stage, start_new, kills):
    """As the manual says: the new workers wait, and the old ones stop one by one while ticks go on."""
    stage.settled_owner()
    stage.flow(stage.feed.ticks_left // 3)
    new = [start_new().ready() for _ in range(WORKERS)]
    for old in stage.workers:
        stage.flow(2)
        stage.await_moment()
        (old.kill if kills else old.terminate)()
    stage.flow()
    stage.workers = new
    stage.settled_owner()
    stage.flow(stage.feed.ticks_left)


def overcommitted(commands, stations, settings):
    """The servers that hold too many services at the end of some tick. All services have one size."""
    slots = stations.completed(settings).memory_gb // settings.services.memory_gb
    slots, hosts, found = Counter(dict(zip(stations.id, slots, strict=True))), {}, set()
    for time in sorted({command["time"] for command in commands}):
        hosts.update((command["user"], command["target"]) for command in commands if command["time"] == time)
        found.update(Counter(filter(None, hosts.values())) - slots)
    return found


def run(given, folder):
    source, settings = source_folder(given.scenario, folder), Settings()
    stations = write_divided(source, given.regions, given.tight, folder / "divided.csv")
    scenario = load_scenario(source, settings, stations=stations)
    earlier = {"PYTHONSAFEPATH": "1", "PYTHONPATH": str(extract(given.commit, folder / "earlier"))}
    with (
        Kafka(folder / "kafka") as kafka,
        Deployment(kafka.address, "pdma", folder) as deployment,
        Feed(scenario, settings.time.interval_s, deployment) as feed,
    ):
        start = partial(deployment.worker, stations, kafka__session_timeout_s=6, regions__patience_s=120)
        start_old = partial(start, variables=earlier)
        stage = Stage(kafka, deployment, feed, start_old, WORKERS, Random(given.seed), given.regions)
        upgrade(stage, start, given.kill)
        end = scenario.positions.time.max()
        wait_for(lambda: len(last_ticks(deployment.messages("ticks"), end)) == given.regions)
        commands, ticks = ([r.value for r in deployment.records(name)] for name in ("commands", "ticks"))
    unserved = sum(tick["unserved"] for tick in last_ticks(map(json.loads, ticks), end))
    counts = live_tally(commands, ticks, dict.fromkeys(scenario.positions.user.tolist(), -math.inf), 0)
    too_full = overcommitted(list(map(json.loads, dict.fromkeys(commands))), scenario.stations, settings)
    print(
        f"{counts.commands:,} commands: {counts.lost} lost, {counts.conflicting} conflicting,"
        f" {counts.contradicted} contradicted; {len(too_full)} servers overcommitted;"
        f" {unserved} users unserved at the end"
    )
    return not (counts.lost or counts.conflicting or counts.contradicted or too_full)


def last_ticks(ticks, end):
    """For each region that has sent it, the tick that follows the last position."""
    return list({tick["region"]: tick for tick in ticks if tick["time"] > end}.values())


@plain_errors()
def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.upgrade", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("scenario", type=Path, nargs="?", help=HELP)
    parser.add_argument("--regions", type=int, default=4)
    parser.add_argument(
        "--tight", action="store_true", help="the servers have little more memory than is used"
    )
    parser.add_argument("--kill", action="store_true", help="end the old workers with SIGKILL, not SIGTERM")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the logs in this folder")
    given = parser.parse_args()
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory(prefix="pdma-upgrade-") as scratch:
        (folder := given.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        is_clean = run(given, folder)
    print("clean" if is_clean else "NOT CLEAN")
    return 0 if is_clean else 1


if __name__ == "__main__":
    sys.exit(main())
