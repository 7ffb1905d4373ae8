"""From raw traces to the scenario of each run."""

import logging
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from pdma_stream.arrays import Floats
from pdma_stream.errors import InputError
from pdma_stream.events import Positions
from pdma_stream.model import draws
from pdma_stream.model.geography import NearestSite, metres_between, points_of
from pdma_stream.model.stations import Stations
from pdma_stream.settings import Settings
from pdma_stream.study.experiment.busiest import Square, busiest_period, densest_square
from pdma_stream.study.experiment.cpu import bundled, daily_traces
from pdma_stream.study.experiment.crowd import choose_users, gather_crowd
from pdma_stream.study.experiment.design import Design
from pdma_stream.traces.formats.planetlab import read_planetlab, reports_for
from pdma_stream.traces.load import load_scenario
from pdma_stream.traces.scenario import Scenario

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Workload:
    stations: Stations
    layers: list[Positions]
    traces: Floats
    bundle: int
    square: Square | None
    start: int
    duration_s: int

    @property
    def servers(self) -> int:
        return int(np.count_nonzero(self.stations.mips != 0))

    def scenario(self, users: int, servers: int, settings: Settings) -> Scenario:
        """Every station stays. The servers are drawn, and a smaller set is part of every larger one."""
        luck = draws.uniform(draws.keys_of(self.stations.id), draws.salt(settings.seed, "kept servers"))
        mips = self.stations.mips.copy()
        mips[np.lexsort((luck, mips == 0))[servers:]] = 0
        scenario = Scenario(
            replace(self.stations, mips=mips), choose_users(self.layers, users, settings.seed)
        )
        if not len(self.traces):
            return scenario
        traces = bundled(self.traces, self.bundle, settings.seed)
        return replace(scenario, utilization=reports_for(scenario.positions, traces, settings))

    def describe(self) -> dict[str, str]:
        area = "everywhere"
        if square := self.square:
            area = f"the {square.side_m / 1000:g} km square around {square.lat:.4f}, {square.lon:.4f}"
        start = datetime.fromtimestamp(self.start, UTC)
        cpu = f"{len(self.traces):,} traces, {self.bundle} to a service" if len(self.traces) else "constant"
        return {
            "Area": area,
            "Stations": f"{len(self.stations):,}, with {self.servers:,} servers",
            "Period": f"{self.duration_s / 3600:g} h from {start:%Y-%m-%d %H:%M} UTC",
            "Users": f"{len(set(self.layers[0].user.tolist())):,} in that period, and more from other hours",
            "CPU": cpu,
        }


def read_traces(
    stations: Path, positions: Path, utilization: Path | None, settings: Settings
) -> tuple[Scenario, Floats]:
    """The stations and positions, and the CPU traces."""
    if utilization and utilization.is_dir():
        traces = read_planetlab(utilization)
        return load_scenario(None, settings, stations=stations, positions=positions), traces
    raw = load_scenario(None, settings, stations=stations, positions=positions, utilization=utilization)
    return raw, daily_traces(raw.utilization)


def prepare(raw: Scenario, traces: Floats, design: Design, settings: Settings) -> Workload:
    if raw.stations.is_cloud.any():
        log.warning("the paper's experiment has no cloud, so the stations' is left out")
    stations = raw.stations[np.argsort(raw.stations.id)].edge()
    positions = _with_coordinates(raw.positions, stations)
    covered = _covered(positions, stations, settings)
    square = None
    if design.square_m:
        square = densest_square(covered.lat, covered.lon, design.square_m)
        stations = stations[square.holds(stations.lat, stations.lon)]
        covered = positions = positions[square.holds(positions.lat, positions.lon)]
    if not (stations.mips != 0).any() or not len(positions):
        where = f" near the densest point, {square.lat:.4f}, {square.lon:.4f}" if square else ""
        raise InputError(f"--stations: there is no server{where}, so there is nothing to compare")
    start, duration_s = busiest_period(covered.time, design.duration_s)
    layers = gather_crowd(positions, start, duration_s, design.users)
    if duration_s < design.duration_s:
        log.warning("the positions span only %g of %g hours", duration_s / 3600, design.duration_s / 3600)
    if not len(traces):
        log.warning("without CPU reports (--utilization), every service keeps services.initial_cpu")
    return Workload(stations, layers, traces, design.bundle, square, start, duration_s)


def _with_coordinates(positions: Positions, stations: Stations) -> Positions:
    """A user known only by its station stands there. The threshold then decides who attaches where."""
    lat, lon = positions.lat.copy(), positions.lon.copy()
    rows = np.isnan(lat)
    at = np.searchsorted(stations.id, positions.station[rows])
    lat[rows], lon[rows] = stations.lat[at], stations.lon[at]
    return replace(positions, lat=lat, lon=lon, station=np.full(len(positions), "", dtype=object))


def _covered(positions: Positions, stations: Stations, settings: Settings) -> Positions:
    """Without GPS errors and far trips, which would pull the clusters away."""
    sites, users = points_of(stations.lat, stations.lon), points_of(positions.lat, positions.lon)
    nearest = NearestSite(sites, np.ones(len(sites), bool))(users)
    covered = positions[metres_between(users, sites[nearest]) <= settings.radio.coverage_m]
    if not len(covered):
        raise InputError("--positions: none is within radio.coverage_m of any of the --stations")
    return covered
