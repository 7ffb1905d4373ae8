"""Follow Me at the Edge (Ouyang, Zhou and Chen, IEEE JSAC 36(10), 2018).

A virtual queue Q holds the km migrated beyond a budget. Each tick, services take turns to lower
V × delay + Q × km, so a km costs Q / V ms.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model import delay
from pdma_stream.model.compiled import compiled
from pdma_stream.model.geography import EARTH_RADIUS_M
from pdma_stream.model.paths import Graph, Search, explore
from pdma_stream.policies.chera import Costs, slowdown_ms
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, Capacity, keep_fitting, lift, put
from pdma_stream.scheduler.moves.room_search import least_delay
from pdma_stream.scheduler.plan import Plan, Policy
from pdma_stream.scheduler.state.users import sum_by_server

ROUNDS = 3


class Scene(NamedTuple):
    station: Ints
    points: Floats
    ms_per_radius: float
    """The price of distance, for points on the unit sphere."""


class Lyapunov(Policy):
    def __init__(self) -> None:
        self.queue_km = 0.0
        self._last_time: int | None = None
        self._last_budget_km = 0.0

    def decide(self, plan: Plan) -> None:
        internals, settings = Internals(plan), plan.settings
        covered = int(np.count_nonzero(internals.covered))
        self.queue_km = max(
            self.queue_km + internals.commanded_km(self._last_time) - self._last_budget_km, 0.0
        )
        self._last_time = plan.time
        self._last_budget_km = settings.lyapunov.km_per_user_hour * covered * settings.time.interval_s / 3600
        # The queue grows with the number of users, so V does too, and one setting suits any city.
        ms_per_km = self.queue_km / (settings.lyapunov.v * max(covered, 1))

        task_ms = delay.computation_ms(plan.request_mips, np.ones(1), settings)
        hosted_ms = sum_by_server(plan.host, task_ms, len(plan.server_mips)).astype(float)
        costs = Costs(internals.backhaul_ms, task_ms, hosted_ms, float(settings.delay.migration_ms))
        scene = Scene(plan.station, internals.server_points, ms_per_km * EARTH_RADIUS_M / 1000)
        # Those of one station follow each other, to share the search of the worst-off.
        users = np.flatnonzero(plan.movable)
        users = users[np.lexsort((-internals.backhaul_ms[users], plan.station[users]))]
        capacity, bound_ms = internals.capacity.scratch(), np.zeros(len(plan.host))
        for _ in range(ROUNDS):
            _respond(plan.backhaul.graph, plan.backhaul.search, capacity, costs, scene, users, bound_ms)
            moved = plan.move_all(users, capacity.host[users], "budgeted_delay")
            if not moved.any():
                break
            users = users[~moved]

    def save(self) -> Mapping[str, Any]:
        return {"queue_km": self.queue_km, "time": self._last_time, "budget_km": self._last_budget_km}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.queue_km, self._last_budget_km = saved["queue_km"], saved["budget_km"]
        self._last_time = saved["time"]


@compiled
def _respond(
    graph: Graph,
    search: Search,
    capacity: Capacity,
    costs: Costs,
    scene: Scene,
    users: Ints,
    bound_ms: Floats,
) -> None:
    """Each service in turn takes its best server, given where the others are.

    No move costs a service less than its `bound_ms`, however the others move. That spares most a next search.
    """
    hosted_ms, load, mips, accepting = costs.hosted_ms, capacity.load_mips, capacity.mips, capacity.accepting
    found, ms, points, candidate = search.found, search.ms, scene.points, np.empty(1, np.int64)
    searched, searched_ms, reached = NONE, 0.0, 0
    for user in users:
        host, station = capacity.host[user], scene.station[user]
        task_ms, demand = costs.task_ms[user], capacity.demand_mips[user]
        price = 0.0 if host == NONE else scene.ms_per_radius
        x, y, z = points[host, 0], points[host, 1], points[host, 2]
        best, best_ms = host, costs.staying_ms[user] - costs.migration_ms
        least_ms = 0.0
        if best_ms < np.inf:
            others_ms, others_mips = hosted_ms[host] - task_ms, load[host] - demand
            best_ms += slowdown_ms(task_ms, demand, others_ms, others_mips, mips[host])
        else:
            # Any server that can be reached bounds the search.
            best, searched = least_delay(graph, search, capacity, user, station, np.inf, ANY_LOAD), NONE
            if best == NONE:
                continue
            least_ms = ms[best]
            best_ms = least_ms + price * _apart(points[best, 0] - x, points[best, 1] - y, points[best, 2] - z)
            best_ms += slowdown_ms(task_ms, demand, hosted_ms[best], load[best], mips[best])
        if best_ms > bound_ms[user] and (station != searched or best_ms > searched_ms):
            searched, searched_ms, reached = station, best_ms, NONE
        if best_ms > max(bound_ms[user], least_ms):  # Nothing costs less than the delay to the nearest room.
            if reached == NONE:
                reached = explore(graph, search, station, searched_ms, 0)
            bound_ms[user] = best_ms
            for index in range(reached):
                server = found[index]
                if ms[server] >= best_ms or server == host or not accepting[server]:
                    continue
                apart = _apart(points[server, 0] - x, points[server, 1] - y, points[server, 2] - z)
                cost_ms = ms[server] + price * apart
                if cost_ms < best_ms:
                    bound_ms[user], candidate[0] = min(bound_ms[user], cost_ms), server
                    cost_ms += slowdown_ms(task_ms, demand, hosted_ms[server], load[server], mips[server])
                    if cost_ms < best_ms and keep_fitting(capacity, user, candidate, 1, ANY_LOAD):
                        best, best_ms = server, cost_ms
        if best != host:
            lift(capacity, user)
            put(capacity, user, best)
            hosted_ms[best] += task_ms
            if host != NONE:
                hosted_ms[host] -= task_ms


@compiled
def _apart(x: float, y: float, z: float) -> float:
    return float(np.sqrt(x * x + y * y + z * z))
