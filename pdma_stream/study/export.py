"""A scenario with nothing left to be drawn, which gives the same run."""

import logging
import math
from dataclasses import replace

import numpy as np

from pdma_stream.arrays import Floats
from pdma_stream.events import Latencies, Links, UserEvents, Utilization
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import NEVER
from pdma_stream.settings import Settings
from pdma_stream.traces.scenario import Scenario

log = logging.getLogger(__name__)


def written_out(scenario: Scenario, settings: Settings) -> Scenario:
    """The scenario's events must be in time order. The values come from the scheduler's own state."""
    network, interval = Network(scenario.stations, settings), settings.time.interval_s
    ticks = (np.unique(scenario.positions.time // interval) + 1) * interval
    return replace(
        scenario,
        stations=_sized_stations(scenario.stations, network.stations),
        utilization=_sized_reports(scenario, State(network, settings), ticks),
        links=scenario.links
        if settings.network.is_measured
        else _timed_links(scenario.links, network, ticks, settings),
    )


def _sized_stations(given: Stations, completed: Stations) -> Stations:
    """Only sizes are drawn. A cloud's stay left out where they are unlimited."""
    mips, memory_gb = (
        np.where(np.isinf(sizes), np.nan, sizes) for sizes in (completed.mips, completed.memory_gb)
    )
    return replace(given[np.argsort(given.id)], mips=mips, memory_gb=memory_gb)


def _sized_reports(scenario: Scenario, state: State, ticks: Floats) -> Utilization:
    """Every report with the sizes in force, and a first report for a user who appears without one."""
    users, given = state.users, scenario.utilization
    for events in scenario.events():
        if isinstance(events, UserEvents) and not isinstance(events, Latencies):
            state.add(events)
    parts: list[Utilization] = []
    start = 0
    for tick in [*ticks.tolist(), math.inf]:
        state.take_in(tick)
        end = int(np.searchsorted(given.time, tick))
        seen, start = given[start:end], end
        rows = users.rows_for(seen.user)
        mips = np.where(np.isnan(seen.mips), users.mips[rows], seen.mips)
        memory_gb = np.where(np.isnan(seen.memory_gb), users.memory_gb[rows], seen.memory_gb)
        appeared = np.where(users.position_time > NEVER, users.position_time, users.report_time)
        new = (users.cpu_time == NEVER) & (appeared > NEVER)
        first = Utilization(appeared, users.id, users.cpu, users.mips, users.memory_gb)[new]
        users.report(first)
        parts += [first, replace(seen, mips=mips, memory_gb=memory_gb)]
        if tick < math.inf:
            state.open_tick(int(tick))  # Forgets those long gone, whose sizes are then drawn again.
    reports = Utilization.concat(parts)
    return reports[np.argsort(reports.time, kind="stable")]


def _timed_links(given: Links, network: Network, ticks: Floats, settings: Settings) -> Links:
    """Generated links for each tick before the first given one, which takes them all down."""
    low, high = np.minimum(given.a, given.b), np.maximum(given.a, given.b)
    given = Links(np.nan_to_num(given.time), low, high, given.ms)
    first_time = network.stations.edge_links(given).time.min(initial=math.inf)
    ticks = ticks[ticks <= first_time]
    if not len(ticks):
        return given
    if settings.network.topology == "direct":  # In a file, a path by way of a third station would count.
        log.warning("direct links cannot be written out; run the export with --set network.topology=direct")
        return given
    a, b = (network.stations.id[end] for end in network.generated.pairs)
    parts = [
        Links(np.full(len(a), tick - settings.time.interval_s), a, b, network.generated.at(int(tick)).ms)
        for tick in ticks.tolist()
    ]
    if first_time < math.inf:
        parts.append(Links(np.full(len(a), first_time), a, b, np.full(len(a), np.nan)))
    links = Links.concat([*parts, given])
    return links[np.argsort(links.time, kind="stable")]
