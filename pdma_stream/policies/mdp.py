"""Distance-based service migration (Wang, Urgaonkar, Zafer, He, Chan and Leung, IEEE/ACM ToN 27(3), 2019).

The state is the number of hops between a user and its service. Each tick, a Markov decision process over
that one number says to which distance a service should move.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdma_stream import Plan, Policy
from pdma_stream._kernels.policies.mdp import MdpInputs, MeasuredInputs, action_costs, assign, assign_measured
from pdma_stream.model import NONE, Floats, Ints, Keys
from pdma_stream.model.backhaul import Backhaul

_KEPT_PER_TICK = 1 - 1 / 60
_HOP_MS = 16.0  # `least_delay` widens its search in steps that suit ms. Sums of this one are exact.


class Mdp(Policy):
    def __init__(self) -> None:
        self._left, self._seen = 0.0, 0.0
        # These are keys, since an index does not outlast a tick or a change of stations.
        self._users: Keys = np.empty(0, np.uint64)
        self._cells: Keys = np.empty(0, np.uint64)

    @property
    def leaving_rate(self) -> float:
        """The chance that a user changes station in a tick. It is a half before anything is seen."""
        return (self._left + 0.5) / (self._seen + 1)

    def decide(self, plan: Plan) -> None:
        self._watch(plan.user_keys[plan.covered], plan.server_keys[plan.station[plan.covered]])

        a, b = plan.neighbouring_stations()
        hop_km = float(np.median(plan.km_between(a, b))) if len(a) else 0.0
        if plan.settings.network.is_measured:
            self._move_by_estimates(plan, plan.backhaul.between(a, b), hop_km)
        else:
            self._move_by_links(plan, a, b, hop_km)
        plan.stay(
            plan.late, "`mdp` counts hops, and no distance that beat staying had an allowed server with room"
        )

    def _move_by_links(self, plan: Plan, a: Ints, b: Ints, hop_km: float) -> None:
        backhaul, cells = plan.backhaul, Backhaul(len(plan.server_ids), a, b, np.ones(len(a)))
        users = np.flatnonzero(plan.movable)
        hops, served = np.full(len(plan.host), np.inf), users[np.isfinite(plan.backhaul_ms[users])]
        hops[served] = cells.between(plan.station[served], plan.host[served])
        distance = np.arange(plan.settings.mdp.max_hops + 1)
        if backhaul.graph.direct:
            delay_ms = (distance > 0) * (backhaul.graph.min_ms + backhaul.graph.max_ms) / 2
        else:
            delay_ms = distance * backhaul.ms.sum() / max(1, len(backhaul.ms))

        # The farthest choose first. Those of one station follow each other, to share a search.
        users = users[np.lexsort((plan.station[users], -hops[users]))]
        trial, wide = plan.cost_arrays.trial(), Backhaul(len(plan.server_ids), a, b, np.full(len(a), _HOP_MS))
        in_hops = trial._replace(
            graph=cells.graph, whole_graph=cells.graph, search=cells.search, staying_ms=hops
        )
        inputs = MdpInputs(
            ranked=self._ranked(plan, delay_ms, hop_km),
            max_utilization=float(plan.settings.servers.overload_threshold),
            last_resort=trial._replace(graph=wide.graph, whole_graph=wide.graph, search=wide.search),
        )
        plan.move_all(users, assign(in_hops, inputs, users), "hops")

    def _move_by_estimates(self, plan: Plan, neighbours_ms: Floats, hop_km: float) -> None:
        """A hop is the usual ping between neighbouring sites."""
        neighbours_ms = neighbours_ms[np.isfinite(neighbours_ms)]
        hop_ms = max(float(np.median(neighbours_ms)), 1.0) if len(neighbours_ms) else _HOP_MS
        ranked = self._ranked(plan, np.arange(plan.settings.mdp.max_hops + 1, dtype=float) * hop_ms, hop_km)
        inputs = MeasuredInputs(ranked, float(plan.settings.servers.overload_threshold), hop_ms)
        users = np.flatnonzero(plan.movable)
        users = users[np.argsort(-plan.backhaul_ms[users], kind="stable")]
        plan.move_all(users, assign_measured(plan.cost_arrays.trial(), inputs, users), "hops")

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

    def _ranked(self, plan: Plan, delay_ms: Floats, hop_km: float) -> Ints:
        """`delay_ms` is by distance."""
        settings, distance = plan.settings.mdp, np.arange(len(delay_ms))
        # One process serves all services, so it is solved for a typical one.
        migration_ms = float(np.median(plan.migration_ms)) if len(plan.migration_ms) else 0.0
        move_ms = migration_ms + settings.ms_per_km * hop_km * distance
        move_ms = np.where(distance > 0, move_ms, 0.0)
        costs = action_costs(delay_ms, move_ms, self.leaving_rate, float(settings.discount))
        # A placement costs the same anywhere, which leaves what it costs to stay there.
        staying = costs.diagonal()
        costs = np.vstack([np.where(costs < staying[:, None], costs, np.inf), staying])
        return np.where(np.isfinite(np.sort(costs)), np.argsort(costs, kind="stable"), NONE)
