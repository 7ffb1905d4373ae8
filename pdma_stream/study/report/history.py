"""A run over time, read from its `ticks.csv` and `commands.jsonl` in a bounded number of steps."""

import csv
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import orjson

from pdma_stream.arrays import Floats
from pdma_stream.scheduler.state.network import DOWN, Network
from pdma_stream.scheduler.state.users import Users
from pdma_stream.settings import Settings
from pdma_stream.traces.scenario import Scenario

MOST_POINTS = 360


@dataclass(frozen=True)
class Timeline:
    """The headline figures. In a long run a point is the mean of several ticks."""

    time: Floats
    figures: dict[str, Floats]
    ticks_per_point: int


@dataclass(frozen=True)
class Frame:
    """The servers, in the order of their ids, once the commands of the tick at `time` are carried out."""

    time: int
    utilization: Floats
    services: Floats
    off: np.ndarray
    moves: Counter[tuple[int, int]]
    """Migrations since the frame before, by source and target."""


@dataclass
class _Changes:
    hosts: dict[str, int | None] = field(default_factory=dict)
    stopped: dict[int, bool] = field(default_factory=dict)
    moves: Counter[tuple[int, int]] = field(default_factory=Counter)


def read_ticks(folder: Path) -> Floats:
    """Rows of time, users served, their summed delay, km and overloaded servers, over all regions."""
    sums: defaultdict[int, Floats] = defaultdict(lambda: np.zeros(4))
    with (folder / "ticks.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            served, delay_ms, km, overloaded = (
                float(row[name] or 0) for name in ("served", "delay_ms", "migration_km", "overloaded_servers")
            )
            sums[int(row["time"])] += (served, served * delay_ms, km, overloaded)
    return np.array([(time, *sums[time]) for time in sorted(sums)])


def timeline_of(ticks: Floats) -> Timeline:
    step = -(-len(ticks) // MOST_POINTS)
    starts = np.arange(0, len(ticks), step)
    counts = np.diff(starts, append=len(ticks))
    _, served, delay_ms, km, overloaded = np.add.reduceat(ticks, starts).T
    figures = {
        "delay_ms": delay_ms / np.where(served > 0, served, np.nan),
        "migration_km": km / counts,
        "overloaded_servers": overloaded / counts,
    }
    return Timeline(ticks[starts, 0], figures, step)


def frames_at(times: Floats, folder: Path, scenario: Scenario, settings: Settings) -> Iterator[Frame]:
    """Loads follow from where the commands put each service and what the scenario says that it uses."""
    stations = scenario.stations.completed(settings)
    index_of = {name: index for index, name in enumerate(stations.id.tolist())}
    capacity = np.where((stations.mips > 0) & ~stations.is_cloud, stations.mips, np.inf)
    reports, states = scenario.utilization, scenario.servers
    network = Network(scenario.stations, settings)
    users, hosts, since = Users(settings, network), dict[str, int](), -np.inf
    stopped = np.zeros(len(stations), bool)
    for time, changes in zip(times, _read_changes(folder, times, index_of), strict=True):
        # A tick sees the events from before its time. Of a frame's reports and commands, the commands stand.
        reported = scenario.placements[slice(*np.searchsorted(scenario.placements.time, [since, time]))]
        running = dict(zip(reported.user.tolist(), map(index_of.get, reported.server.tolist()), strict=True))
        for user, host in (running if settings.shadow else running | changes.hosts).items():
            if host is None:
                hosts.pop(user, None)
            else:
                hosts[user] = host
        stopped[list(changes.stopped)] = list(changes.stopped.values())
        users.report(reports[slice(*np.searchsorted(reports.time, [since, time]))])
        network.set_states(states[slice(*np.searchsorted(states.time, [since, time]))])
        down = network.has_server & (network.state == DOWN)
        since = time

        rows = users.rows_for(np.array(list(hosts), object))
        servers = np.fromiter(hosts.values(), np.int64, len(hosts))
        load = np.bincount(servers, users.demand_mips[rows], len(stations)) + network.workload_mips
        services = np.bincount(servers, minlength=len(stations)).astype(float)
        yield Frame(int(time), load / capacity, services, down | stopped, changes.moves)


def _read_changes(folder: Path, times: Floats, index_of: dict[str, int]) -> list[_Changes]:
    """Commands read back from Kafka are in order only for each user, which is enough here."""
    changes = [_Changes() for _ in times]
    with (folder / "commands.jsonl").open("rb") as file:
        for command in map(orjson.loads, file):
            change, action = changes[times.searchsorted(command["time"])], command["action"]
            source, target = command["source"], command["target"]
            if action in ("start_server", "stop_server"):
                change.stopped[index_of[source or target]] = action == "stop_server"
                continue
            change.hosts[command["user"]] = None if target is None else index_of[target]
            if action == "migrate":
                change.moves[index_of[source], index_of[target]] += 1
    return changes
