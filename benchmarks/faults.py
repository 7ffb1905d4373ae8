"""Runs a replay or a live feed on real Kafka, under seeded faults, and checks every command."""

import argparse
import logging
import statistics
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from benchmarks.feed import Feed
from benchmarks.live_faults import LIVE_KINDS, LiveOutcome, run_live_faults
from benchmarks.source import HELP, source_folder, write_divided
from benchmarks.strikes import KINDS, MOST_TICKS_A_FAULT, Stage
from benchmarks.tally import Tally, tally
from pdma_stream import load_scenario, simulate
from pdma_stream.errors import InputError
from pdma_stream.settings.service import Kafka as KafkaSettings
from pdma_stream.settings.sources import load_settings
from tests.support.kafka import Kafka
from tests.support.service import Deployment


class Outcome(NamedTuple):
    seconds: dict[str, list[float]]
    """For each kind of fault, the times until commands flowed again."""
    commands: Tally
    bad_messages: int
    rejected_messages: int

    @property
    def is_clean(self):
        return self.commands.is_clean and self.rejected_messages == self.bad_messages


def in_turns(kinds, count, random):
    """Each about as often, in a shuffled order."""
    chosen = [list(kinds)[number % len(kinds)] for number in range(count)]
    random.shuffle(chosen)
    return chosen


def run_faults(
    scenario_folder,
    folder,
    *,
    faults,
    seed,
    stations=None,
    workers=2,
    session_timeout_s=None,
    on_fault=lambda kind, seconds: None,
    assignments=(),
):
    """The broker's data and every log go in `folder`. `assignments` are settings, as `--set` takes them."""
    stations, random = stations or scenario_folder / "stations.csv", Random(seed)
    settings = load_settings(None, assignments, {})
    scenario = load_scenario(scenario_folder, settings, stations=stations)
    ticks = list(simulate(scenario, settings))
    kinds = in_turns(KINDS, faults, random)
    seconds = defaultdict(list)
    with (
        Kafka(folder / "kafka") as kafka,
        Deployment(kafka.address, "pdma", folder) as deployment,
        Feed(scenario, settings.time.interval_s, deployment) as feed,
    ):
        if faults > (most := (feed.ticks_left - 2) // MOST_TICKS_A_FAULT):
            raise InputError(f"{scenario_folder} has ticks for {most} faults at most")
        timeout_s = session_timeout_s or KafkaSettings().session_timeout_s
        # A region that stopped waiting for another would rightly decide otherwise than `simulate`.
        start_worker = partial(
            deployment.worker,
            stations,
            "--data-dir",
            folder / "scratch",
            *(f"--set={assignment}" for assignment in assignments),
            kafka__session_timeout_s=timeout_s,
            regions__patience_s=120,
        )
        stage = Stage(
            kafka, deployment, feed, start_worker, workers, random, len(scenario.stations.regions())
        )
        stage.flow()
        for done, kind in enumerate(kinds):
            # Ticks to spare are shared out, so that the faults span the scenario.
            stage.flow(max(0, (feed.ticks_left - 1) // (faults - done) - MOST_TICKS_A_FAULT))
            seconds[kind].append(KINDS[kind](stage, stage.settled_owner()))
            on_fault(kind, seconds[kind][-1])
        stage.settled_owner()
        stage.flow(feed.ticks_left)
        delivered = [record.value for record in deployment.records("commands")]
        rejected = {(m["topic"], m["partition"], m["offset"]) for m in deployment.messages("rejected")}
    expected = [command.to_json() for tick in ticks for command in tick.commands]
    return Outcome(dict(seconds), tally(delivered, expected), stage.bad_messages, len(rejected))


def report(outcome):
    yield f"{'fault':<16}{'count':>6}{'median s':>10}{'worst s':>9}   (until new commands flow)"
    for kind in KINDS | LIVE_KINDS:
        if seconds := outcome.seconds.get(kind):
            yield f"{kind:<16}{len(seconds):>6}{statistics.median(seconds):>10.1f}{max(seconds):>9.1f}"
    counts = (f"{count} {name.replace('_', ' ')}" for name, count in outcome.commands._asdict().items())
    yield f"commands: {', '.join(counts)}"
    if isinstance(outcome, LiveOutcome):
        yield f"bad input: {outcome.bad_bytes / 1e6:,.0f} MB; a worker's peak: {outcome.peak_mb:,.0f} MB"
        yield f"sound devices without a service: {len(outcome.unserved)}"
        yield from outcome.unserved.values()
        yield f"restarts from a checkpoint within a worker: {outcome.restarts}"
        late = outcome.intervals_late
        yield "while no worker or broker was struck:"
        yield f"  {outcome.needless_restarts} such restarts"
        yield f"  {len(late):,} ticks, of which the latest was {max(late):.1f} intervals late"
    else:
        yield f"bad messages: {outcome.bad_messages} sent, {outcome.rejected_messages} rejected"
    yield "clean" if outcome.is_clean else "NOT CLEAN"


def show_fault(kind, seconds):
    print(f"{kind}: {seconds:.1f} s", file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
    feed = parser.add_mutually_exclusive_group()
    feed.add_argument("scenario", type=Path, nargs="?", help=f"to replay on one broker: {HELP}")
    feed.add_argument("--live", action="store_true", help="a generated live feed on three brokers")
    parser.add_argument("--stations", type=Path, help="instead of the scenario's stations.csv")
    parser.add_argument("--faults", type=int, help="56 by default, or 16 in the hour of the generated city")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2, choices=range(2, 9))
    parser.add_argument("--regions", type=int, choices=range(1, 17), help="2 for the live feed by default")
    parser.add_argument("--tight", action="store_true", help="memory is so short that regions must borrow")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the logs, in a new folder in DIR")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of a replay"
    )
    given = parser.parse_args()
    if given.live and given.set:
        parser.error("--set cannot go with --live")
    if given.stations and (given.regions or given.tight):
        parser.error("--stations cannot go with --regions or --tight")
    if given.live and (given.regions or 2) > 4:
        parser.error("the live feed has stations for 4 regions at most")
    usual = 56 if given.live or given.scenario else 16
    faults = usual if given.faults is None else given.faults
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # Our own clients lose the broker too.
    with tempfile.TemporaryDirectory(prefix="pdma-faults-") as scratch:
        try:
            if given.keep:
                given.keep.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(dir=given.keep or scratch))
            if given.live:
                kinds = in_turns(LIVE_KINDS, faults, Random(given.seed))
                regions = given.regions or 2
                outcome = run_live_faults(folder, kinds, given.seed, show_fault, regions, given.tight)
            else:
                settings = load_settings(None, given.set, {})
                source, stations = source_folder(given.scenario, folder, settings), given.stations
                if given.regions or given.tight:
                    stations = write_divided(source, given.regions or 1, given.tight, folder / "divided.csv")
                outcome = run_faults(
                    source,
                    folder,
                    faults=faults,
                    seed=given.seed,
                    stations=stations,
                    workers=given.workers,
                    on_fault=show_fault,
                    assignments=given.set,
                )
        except InputError as error:
            parser.error(str(error))
    print(*report(outcome), sep="\n")
    return 0 if outcome.is_clean else 1


if __name__ == "__main__":
    sys.exit(main())
