"""Distance-based service migration (Wang, Urgaonkar, Zafer, He, Chan and Leung, IEEE/ACM ToN 27(3), 2019).

The state is the number of hops between a user and its service. Each tick, a Markov decision process over
that one number says to which distance a service should move.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Keys
from pdma_stream.model.backhaul import Backhaul
from pdma_stream.model.compiled import compiled
from pdma_stream.model.paths import Graph, Search, explore
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, Capacity, keep_fitting, lift, put
from pdma_stream.scheduler.moves.room_search import least_delay
from pdma_stream.scheduler.plan import Plan, Policy

# Of a hexagonal cell's six neighbours, so many on average lie farther from the service, and so many nearer.
_FARTHER, _NEARER = 2.5 / 6, 1.5 / 6
_KEPT_PER_TICK = 1 - 1 / 60
_HOP_MS = 16.0  # `least_delay` widens its search in steps that suit ms. Sums of this one are exact.


class Scene(NamedTuple):
    station: Ints
    hops: Floats
    """From each user to its service. Infinite without one that can be reached."""
    ranked: Ints
    """For each state, the distances that beat staying, best first, then -1. The last row is for placing."""
    points: Floats
    max_utilization: float


class Mdp(Policy):
    def __init__(self) -> None:
        self._left, self._seen = 0.0, 0.0
        # By key, since an index does not outlast a tick or a change of stations.
        self._users: Keys = np.empty(0, np.uint64)
        self._cells: Keys = np.empty(0, np.uint64)

    @property
    def leaving_rate(self) -> float:
        """The chance that a user changes station in a tick. It is a half before anything is seen."""
        return (self._left + 0.5) / (self._seen + 1)

    def decide(self, plan: Plan) -> None:
        internals = Internals(plan)
        covered = internals.covered
        self._watch(internals.user_keys[covered], internals.server_keys[plan.station[covered]])

        a, b = internals.neighbouring_stations()
        cells = Backhaul(len(plan.server_ids), a, b, np.ones(len(a)))
        users = np.flatnonzero(plan.movable)
        hops, served = np.full(len(plan.host), np.inf), users[np.isfinite(internals.backhaul_ms[users])]
        hops[served] = cells.between(plan.station[served], plan.host[served])
        ranked = self._ranked(plan, float(np.median(plan.km_between(a, b))) if len(a) else 0.0)

        # The farthest choose first. Those of one station follow each other, to share a search.
        users = users[np.lexsort((plan.station[users], -hops[users]))]
        threshold = float(plan.settings.servers.overload_threshold)
        scene = Scene(plan.station, hops, ranked, internals.server_points, threshold)
        capacity = internals.capacity.scratch()
        wide = Backhaul(len(plan.server_ids), a, b, np.full(len(a), _HOP_MS))
        _assign_all(cells.graph, cells.search, wide.graph, wide.search, capacity, scene, users)
        plan.move_all(users, capacity.host[users], "hops")

    def save(self) -> Mapping[str, Any]:
        return {"left": self._left, "seen": self._seen, "users": self._users, "cells": self._cells}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._left, self._seen = saved["left"], saved["seen"]
        self._users, self._cells = saved["users"], saved["cells"]

    def _watch(self, users: Keys, cells: Keys) -> None:
        _, before, now = np.intersect1d(self._users, users, return_indices=True)
        self._left = _KEPT_PER_TICK * self._left + int(np.count_nonzero(self._cells[before] != cells[now]))
        self._seen = _KEPT_PER_TICK * self._seen + len(now)
        self._users, self._cells = users, cells

    def _ranked(self, plan: Plan, hop_km: float) -> Ints:
        settings, backhaul = plan.settings.mdp, plan.backhaul
        distance = np.arange(settings.max_hops + 1)
        if backhaul.graph.direct:
            delay_ms = (distance > 0) * (backhaul.graph.min_ms + backhaul.graph.max_ms) / 2
        else:
            delay_ms = distance * backhaul.ms.sum() / max(1, len(backhaul.ms))
        move_ms = plan.settings.delay.migration_ms + settings.ms_per_km * hop_km * distance
        move_ms = np.where(distance > 0, move_ms, 0.0)
        costs = action_costs(delay_ms, move_ms, self.leaving_rate, float(settings.discount))
        # A placement costs the same anywhere, which leaves what it costs to stay there.
        staying = costs.diagonal()
        costs = np.vstack([np.where(costs < staying[:, None], costs, np.inf), staying])
        return np.where(np.isfinite(np.sort(costs)), np.argsort(costs, kind="stable"), NONE)


@compiled
def action_costs(delay_ms: Floats, move_ms: Floats, leaving_rate: float, discount: float) -> Floats:
    """By value iteration, the discounted cost of going from each distance (row) to each other (column).

    `delay_ms` is by distance, and `move_ms` by hops moved. No service moves away from its user, and none
    stays at the last distance.
    """
    last = len(delay_ms) - 1
    value, costs = np.zeros(last + 1), np.full((last + 1, last + 1), np.inf)
    while True:
        for to in range(last):
            farther = leaving_rate * (_FARTHER if to else 1.0)
            nearer = leaving_rate * (_NEARER if to else 0.0)
            ahead = farther * value[to + 1] + nearer * value[to - 1] + (1 - farther - nearer) * value[to]
            for at in range(to, last + 1):
                costs[at, to] = move_ms[at - to] + delay_ms[to] + discount * ahead
        settled = True
        for at in range(last + 1):
            least = costs[at, 0]
            for to in range(1, at + 1):
                least = min(least, costs[at, to])
            settled &= least - value[at] <= 1e-10 * least
            value[at] = least
        if settled:
            return costs


@compiled
def _assign_all(
    graph: Graph,
    search: Search,
    wide_graph: Graph,
    wide_search: Search,
    capacity: Capacity,
    scene: Scene,
    users: Ints,
) -> None:
    """The last resort has a search of its own, so that a station's users go on sharing the other."""
    ranked, points, found, hops_to = scene.ranked, scene.points, search.found, search.ms
    candidates, last = np.empty(len(capacity.mips), np.int64), len(ranked) - 2
    searched, searched_hops, reached = NONE, 0, 0
    for user in users:
        host, station, hops = capacity.host[user], scene.station[user], scene.hops[user]
        state, best = last + 1 if hops == np.inf else int(min(hops, last)), NONE
        for distance in ranked[state]:
            if distance == NONE or best != NONE:
                break
            if station != searched or distance > searched_hops:
                searched, searched_hops = station, distance
                reached = explore(graph, search, station, float(distance), 0)
            count = 0
            for server in found[:reached]:
                if hops_to[server] > distance:
                    break
                if hops_to[server] == distance:
                    candidates[count] = server
                    count += 1
            x, y, z = points[station if host == NONE else host]
            least = np.inf
            for server in candidates[
                : keep_fitting(capacity, user, candidates, count, scene.max_utilization)
            ]:
                apart = (points[server, 0] - x) ** 2 + (points[server, 1] - y) ** 2
                apart += (points[server, 2] - z) ** 2
                if (apart, server) < (least, best):
                    least, best = apart, server
        if best == NONE and hops == np.inf:
            best = least_delay(wide_graph, wide_search, capacity, user, station, np.inf, ANY_LOAD)
        if best != NONE:
            lift(capacity, user)
            put(capacity, user, best)
