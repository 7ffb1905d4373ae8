"""Whom a run served in which tick. The bound holds for any policy that serves the same."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import NONE, Floats, Ints, Mask, Texts
from pdma_stream.model.results import TickResult
from pdma_stream.scheduler.plan import Plan, Policy
from pdma_stream.scheduler.view import TickView
from pdma_stream.settings import Settings
from pdma_stream.study.simulate import simulate
from pdma_stream.traces.scenario import Scenario


class Visits(NamedTuple):
    """A row for each served user in each tick, by user and then by time."""

    time: Ints
    station: Ints
    least_ms: Floats
    """The radio's delay, and computation on a server that is not crowded."""
    is_start: Mask
    """Since the user's last row, if any, the service was placed or reported elsewhere, at no cost in km."""
    migration_ms: Floats
    """What a move into this tick adds. It is 0 after a tick without service, which could hide the move."""

    def digest(self) -> bytes:
        return hashlib.sha256(b"".join(column.tobytes() for column in self)).digest()


class _Watched(Policy):
    def __init__(self, policy: Policy, watch: Callable[[Plan], None]) -> None:
        self._policy, self._watch = policy, watch

    def decide(self, plan: Plan) -> None:
        self._watch(plan)
        self._policy.decide(plan)


class VisitLog:
    """Follows one run."""

    def __init__(self) -> None:
        self._plan: Plan
        self._server_of: dict[str, int] = {}
        """Where the commands so far put each service."""
        self._started: set[str] = set()
        self._times: list[int] = []
        self._ticks: list[tuple[NDArray[Any], ...]] = []

    def simulate(self, scenario: Scenario, settings: Settings, policy: Policy) -> Iterator[TickResult]:
        # Each region gets a deep copy of the policy, which would copy this log along with a bound method.
        for tick in simulate(scenario, settings, _Watched(policy, lambda plan: self._open(plan))):
            self._close(tick, self._plan._view)
            yield tick

    def _open(self, plan: Plan) -> None:
        self._plan = plan
        in_flight_to = plan.in_flight_to
        found = _servers_by_user(
            plan.user_ids, np.where(in_flight_to == NONE, plan._view.origin, in_flight_to)
        )
        self._started.update(user for user, server in found if self._server_of.get(user) != server)

    def _close(self, tick: TickResult, view: TickView) -> None:
        users = view.users
        self._started.update(c.key for c in tick.commands if c.action == "place")
        self._server_of.update(
            _servers_by_user(users.id, np.where(users.target == NONE, users.host, users.target))
        )
        served = np.flatnonzero(np.isfinite(users.radio_ms + users.backhaul_ms + users.computation_ms))
        ids = users.id[served].tolist()
        is_start = np.array([user in self._started for user in ids], bool)
        self._started.difference_update(ids)
        least_ms = users.radio_ms[served] + view.costs.computation_ms(served, np.zeros(1))
        self._times.append(tick.figures.time)
        time = np.full(len(served), tick.figures.time)
        migration_ms = view.costs.move_ms(served)
        self._ticks.append((users.key[served], time, users.station[served], least_ms, is_start, migration_ms))

    def visits(self) -> Visits:
        if not self._ticks:
            return Visits(*(np.empty(0, kind) for kind in (np.int64, np.int64, float, bool, float)))
        columns = [np.concatenate(column) for column in zip(*self._ticks, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        _, time, station, least_ms, is_start, migration_ms = (column[order] for column in columns)
        number = np.searchsorted(np.unique(self._times), time)
        return Visits(time, station, least_ms, is_start, migration_ms * (np.diff(number, prepend=0) == 1))


def _servers_by_user(ids: Texts, servers: Ints) -> Iterator[tuple[str, int]]:
    placed = servers != NONE
    return zip(ids[placed].tolist(), servers[placed].tolist(), strict=True)
