"""Runs a live feed on three brokers under seeded faults, and checks every command."""

import json
import sys
import time
from collections import defaultdict
from functools import partial
from random import Random
from typing import NamedTuple

from benchmarks.live_tally import LiveTally, live_tally
from tests.support.cluster import Cluster
from tests.support.fleet import STATIONS, Fleet, write_stations
from tests.support.service import Deployment, wait_for

DEVICES, REGIONS, WORKERS, PRESENCE_S, HOLD_S = 60, 2, 2, 20, 60


class LiveOutcome(NamedTuple):
    seconds: dict[str, list[float]]
    """For each kind of fault, the times until ticks flowed again."""
    commands: LiveTally
    restarts: int
    """Of a region from its checkpoint, within one worker."""

    @property
    def is_clean(self):
        return self.commands.is_clean


class LiveStage:
    def __init__(self, cluster, deployment, fleet, random):
        self.cluster, self.deployment, self.fleet, self.random = cluster, deployment, fleet, random
        self.interval_s, self.stations = 2, STATIONS
        self.workers = [self.start_worker() for _ in range(WORKERS)]

    def start_worker(self):
        stations = self.deployment.folder / f"stations-{self.stations}.csv"
        if not stations.exists():
            write_stations(stations, REGIONS, self.stations)
        return self.deployment.worker(
            stations,
            kafka__session_timeout_s=6,
            time__interval_s=self.interval_s,
            time__presence_s=PRESENCE_S,
            time__hold_releases_s=HOLD_S,
            clock__allowance_s=1,
            acks__enabled="true",
            acks__timeout_ticks=30,  # Our orchestrator loses its brokers too.
        )

    def strike_a_worker(self):
        owners = [worker for worker in self.workers if worker.is_owner]
        return self.random.choice(owners or self.workers)

    def replace(self, worker):
        self.workers[self.workers.index(worker)] = self.start_worker()

    def flow(self, since=None):
        """Seconds until our orchestrator has a tick of every region from after that moment."""
        since = since or time.time()

        def sent_at():
            ticks = [json.loads(record.value) for record in self.fleet.records("ticks")[-200:]]
            return len({tick["region"] for tick in ticks if tick["time"] > since}) == REGIONS and time.time()

        return wait_for(sent_at, "ticks") - since

    def settle(self):
        for worker in self.workers:
            worker.ready()
        self.flow()
        time.sleep(self.random.uniform(0, self.interval_s))


def end_worker(stage, *, cleanly):
    worker, struck = stage.strike_a_worker(), time.time()
    if not cleanly:
        worker.kill()
    elif code := worker.terminate():
        raise RuntimeError(f"SIGTERM gave exit code {code}:\n{worker.log[-3000:]}")
    stage.replace(worker)
    return stage.flow(struck)


def freeze_worker(stage):
    worker = stage.strike_a_worker()
    worker.freeze()
    seconds = stage.flow()
    worker.wake()
    return seconds


def hang_broker(stage):
    """Gives the longest wait for a tick, of those until ticks have flowed three times."""
    number = stage.random.choice(list(stage.cluster.brokers))
    stage.cluster.hang(number)
    seconds = max(stage.flow() for _ in range(3))
    stage.cluster.wake(number)
    stage.cluster.await_health()
    return seconds


def end_broker(stage, *, cleanly):
    broker, struck = stage.random.choice(list(stage.cluster.brokers.values())), time.time()
    (broker.stop if cleanly else broker.kill)()
    seconds = stage.flow(struck)
    broker.start()
    stage.cluster.await_health()
    return seconds


def rolling_change(stage):
    """Another interval and another set of stations. Counted from when the last old worker is told to stop."""
    stage.interval_s = stage.random.choice([each for each in (2, 3, 5) if each != stage.interval_s])
    stage.stations = stage.random.choice([STATIONS - 1, STATIONS, STATIONS + 1])
    for old in list(stage.workers):
        new = stage.start_worker().ready()
        if new.is_owner:
            raise RuntimeError("a worker with another configuration took a region")
        struck = time.time()
        old.terminate()
        stage.workers[stage.workers.index(old)] = new
    return stage.flow(struck)


def cut_off(stage, *, share):
    """For longer than the presence period. The devices then upload what they have buffered."""
    devices = [device for device in stage.fleet.devices.values() if device.left_at > time.time()]
    silent = stage.random.sample(devices, round(share * len(devices)))
    for device in silent:
        device.is_cut_off = True
    time.sleep(PRESENCE_S + 3 * stage.interval_s)
    for device in silent:
        device.is_cut_off = False
    return stage.flow()


LIVE_KINDS = {
    "kill -9": partial(end_worker, cleanly=False),
    "SIGTERM": partial(end_worker, cleanly=True),
    "freeze": freeze_worker,
    "broker hangs": hang_broker,
    "broker kill -9": partial(end_broker, cleanly=False),
    "broker restart": partial(end_broker, cleanly=True),
    "rolling change": rolling_change,
    "gateway fails": partial(cut_off, share=0.85),
    "feed fails": partial(cut_off, share=1),
}


def run_live_faults(folder, kinds, seed, on_fault=lambda kind, seconds: None):
    random, seconds = Random(seed), defaultdict(list)
    with Cluster(folder / "kafka") as cluster, Deployment(cluster.address, "pdma", folder) as deployment:
        deployment.create_topics(["positions", "acks", "commands"], 3, replicas=3)
        fleet = Fleet(deployment, DEVICES, seed)
        odd = iter(list(fleet.devices.values())[:10])
        for error_s in (240, 240, -3600, 4, -30):
            next(odd).clock_error_s = error_s
        for device in odd:
            device.upload_every_s = random.uniform(2, PRESENCE_S / 3)
        with fleet:
            stage = LiveStage(cluster, deployment, fleet, random)
            for kind in kinds:
                stage.settle()
                # One leaves and one comes, so that there are rightful releases too.
                staying = [
                    device for device in list(fleet.devices.values())[10:] if device.left_at > time.time()
                ]
                random.choice(staying).left_at = time.time()
                fleet.add()
                seconds[kind].append(LIVE_KINDS[kind](stage))
                on_fault(kind, seconds[kind][-1])
            stage.settle()
            _await_releases(fleet)
            for worker in stage.workers:
                worker.terminate()
            commands, ticks = deployment.records("commands"), deployment.records("ticks")
    left_at = {name: device.left_at for name, device in fleet.devices.items()}
    tally = live_tally(
        [record.value for record in commands], [record.value for record in ticks], left_at, PRESENCE_S
    )
    restarts = sum(path.read_text().count("starting again") for path in folder.glob("worker-*.log"))
    return LiveOutcome(dict(seconds), tally, restarts)


def _await_releases(fleet):
    gone = {name for name, device in fleet.devices.items() if device.left_at < time.time()}
    try:
        wait_for(
            lambda: gone <= {c["user"] for c in fleet.messages("commands") if c["action"] == "release"},
            "those who left to be released",
            2 * (PRESENCE_S + HOLD_S),
        )
    except TimeoutError as error:
        print(error, file=sys.stderr)  # The tally counts them.
