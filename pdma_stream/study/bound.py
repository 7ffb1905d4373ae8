"""A lower bound on mean delay at a migration cost, for any policy, even with foresight and unlimited servers.

At a price per km, no schedule costs less than the services' cheapest paths. So their cost, less the price of
a run's km, bounds its delay. Every price gives a true bound, and the search only makes it tighter.
"""

from bisect import insort
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.bound import Trellis, cheapest_paths
from pdma_stream.errors import InputError
from pdma_stream.scheduler.costs import Costs
from pdma_stream.scheduler.plan import Policy
from pdma_stream.scheduler.state.network import DOWN, Network
from pdma_stream.scheduler.state.state import State
from pdma_stream.settings import Settings
from pdma_stream.study.bound_visits import VisitLog, Visits
from pdma_stream.study.results import ResultWriter
from pdma_stream.traces.scenario import Scenario

FIGURE = "bound_delay_ms"
MOST_SERVERS = 2_000
MOST_STATES = 1_000_000_000
"""User-ticks times servers, which the time grows with."""
MOST_DELAYS = 250_000_000
"""Kept in memory, at 4 bytes each."""

_GREATEST_PRICE = 1e7
_TOLERANCE_MS = 0.005
_CURVE_TOLERANCE_MS = 0.25
_CURVE_SHARES = (0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.75, 1)


class Tangent(NamedTuple):
    """The cheapest paths at one price. Delay, and the price, are in ms of mean delay."""

    price: float
    km: float
    delay_ms: float

    def delay_ms_at(self, km: float) -> float:
        return self.delay_ms + self.price * (self.km - km)


class Bound(NamedTuple):
    tangents: list[Tangent]
    """By rising price. There are none if nobody was served."""

    def delay_ms_at(self, km: float) -> float | None:
        return max((tangent.delay_ms_at(km) for tangent in self.tangents), default=None)


def check_size(scenario: Scenario, settings: Settings) -> None:
    """Refuse a scenario that is too large. This estimates from the input, so that no run is wasted."""
    if settings.network.is_measured:
        raise InputError("--bound needs the true delays, which network.delays=measured does not know")
    if scenario.stations.is_cloud.any():
        raise InputError(
            "--bound prices moves by km, and a move to or from a cloud has none; leave the cloud out"
        )
    if (scenario.services.device_mips > 0).any():
        raise InputError(
            "--bound counts only servers, and a service with device_mips may be faster on its device"
        )
    positions, timing = scenario.positions, settings.time
    servers = int(np.count_nonzero(scenario.stations.mips != 0))
    ticks, users = len(np.unique(positions.time // timing.interval_s)), len(set(positions.user))
    user_ticks = min(users * ticks, len(positions) * int(timing.presence_s // timing.interval_s + 1))
    for what, count, most in (
        ("servers", servers, MOST_SERVERS),
        ("user-ticks times servers", user_ticks * servers, MOST_STATES),
        ("delays to keep", min(user_ticks, ticks * len(scenario.stations)) * servers, MOST_DELAYS),
    ):
        if count > most:
            raise InputError(
                f"the scenario is too large for --bound: up to {count:,} {what}, and the limit is {most:,}; "
                "use fewer servers, users or hours"
            )


def find_bound(
    scenario: Scenario, settings: Settings, visits: Visits, kms: Sequence[float], *, for_curve: bool = False
) -> Bound:
    """One that is tight at these migration costs and, for a curve, nearly so below them."""
    if not len(visits.time):
        return Bound([])
    search = _PriceSearch(_trellis(scenario, settings, visits), float(visits.least_ms.mean()))
    for km in kms:
        search.tighten(km, _TOLERANCE_MS)
    for share in _CURVE_SHARES if for_curve else ():
        search.tighten(share * max(kms), _CURVE_TOLERANCE_MS)
    return Bound(search.tangents)


def add_bounded_run(
    results: ResultWriter, scenario: Scenario, settings: Settings, policy: Policy, *, for_curve: bool
) -> list[tuple[float, float]]:
    """Make a run, add it and its bound to the results, and return the bound's curve."""
    check_size(scenario, settings)
    log = VisitLog()
    results.add_run(log.simulate(scenario, settings, policy))
    km = results.summary()["migration_km"] or 0.0
    bound = find_bound(scenario, settings, log.visits(), [km], for_curve=for_curve)
    results.added_figures[FIGURE] = bound.delay_ms_at(km)
    return curve_of([bound], [km])


def curve_of(bounds: Sequence[Bound], kms: Sequence[float]) -> list[tuple[float, float]]:
    """Points of km and delay under all these bounds, up to the greatest of `kms`."""
    corners = {tangent.km for bound in bounds for tangent in bound.tangents if tangent.km < max(kms)}
    points = []
    for km in sorted({*corners, *kms}):
        if delays_ms := [ms for bound in bounds if (ms := bound.delay_ms_at(km)) is not None]:
            points.append((km, min(delays_ms)))
    return points


class _PriceSearch:
    def __init__(self, trellis: Trellis, least_ms: float) -> None:
        self._trellis, self._least_ms = trellis, least_ms
        self.tangents = [self._at(0), self._at(_GREATEST_PRICE / len(trellis.row))]

    def _at(self, price: float) -> Tangent:
        steps = len(self._trellis.row)
        cost, km = cheapest_paths(self._trellis, float(price * steps))
        return Tangent(price, km, self._least_ms + cost / steps - price * km)

    def tighten(self, km: float, tolerance_ms: float) -> None:
        """No bound lies above the chord between the paths on either side of `km`. Its slope is tried next."""
        while around := [(a, b) for a, b in pairwise(self.tangents) if a.km > km > b.km]:
            longer, shorter = around[0]
            price = (shorter.delay_ms - longer.delay_ms) / (longer.km - shorter.km)
            chord_ms = shorter.delay_ms - price * (km - shorter.km)
            gap_ms = chord_ms - max(longer.delay_ms_at(km), shorter.delay_ms_at(km))
            if gap_ms <= tolerance_ms or not longer.price < price < shorter.price:
                return
            insort(self.tangents, self._at(price))


def _trellis(scenario: Scenario, settings: Settings, visits: Visits) -> Trellis:
    network = Network(scenario.stations, settings)
    state, servers = State(network, settings), np.flatnonzero(network.has_server)
    state.add(scenario.links)
    state.add(scenario.servers)
    places, row = np.unique(np.stack([visits.time, visits.station], axis=1), axis=0, return_inverse=True)
    times, firsts = np.unique(places[:, 0], return_index=True)
    backhaul_ms = np.empty((len(places), len(servers)), np.float32)
    for time, (first, end) in zip(times.tolist(), pairwise([*firsts, len(places)]), strict=True):
        state.take_in(time)
        stations, costs = places[first:end, 1], Costs(state, time)
        exact = costs.backhaul.between(stations[:, None], servers).reshape(len(stations), -1)
        exact[:, network.state[servers] == DOWN] = np.inf
        backhaul_ms[first:end] = exact * (1 - np.finfo(np.float32).eps)  # So that none is rounded up.
    km = costs.move_km(servers[:, None], servers)
    nearest_km = np.where(np.eye(len(servers), dtype=bool), km.max(), km).min(axis=1)
    return Trellis(backhaul_ms, row.ravel(), visits.is_start, visits.migration_ms, km, nearest_km)
