"""Follow Me at the Edge (Ouyang, Zhou and Chen, IEEE JSAC 36(10), 2018).

A virtual queue Q holds the km migrated beyond a budget. Each tick, services take turns to lower
V × delay + Q × km, so a km costs Q / V ms.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdma_stream import Plan, Policy
from pdma_stream._kernels.policies.best_response import ResponseInputs, assign_in_place

ROUNDS = 3


class Lyapunov(Policy):
    def __init__(self) -> None:
        self.queue_km = 0.0
        self._last_time: int | None = None
        self._last_budget_km = 0.0

    def decide(self, plan: Plan) -> None:
        settings, covered = plan.settings, int(np.count_nonzero(plan.covered))
        self.queue_km = max(self.queue_km + plan.commanded_km(self._last_time) - self._last_budget_km, 0.0)
        self._last_time = plan.time
        km_per_user_hour = 0 if plan.is_frozen else settings.lyapunov.km_per_user_hour
        self._last_budget_km = km_per_user_hour * covered * settings.time.interval_s / 3600
        # The queue grows with the number of users, so V does too, and one setting suits any city.
        ms_per_km = self.queue_km / (settings.lyapunov.v * max(covered, 1))

        # Those of one station follow each other, to share the search of the worst-off.
        users = np.flatnonzero(plan.movable)
        users = users[np.lexsort((-plan.backhaul_ms[users], plan.station[users]))]
        trial, inputs = plan.cost_arrays.trial(), ResponseInputs(ms_per_km, np.zeros(len(plan.host)))
        for _ in range(ROUNDS):
            moved = plan.move_all(users, assign_in_place(trial, inputs, users), "budgeted_delay")
            if not moved.any():
                break
            users = users[~moved]
        plan.stay(
            plan.late, f"no allowed move saved enough delay at the budget's price of {ms_per_km:,.1f} ms a km"
        )

    def save(self) -> Mapping[str, Any]:
        return {"queue_km": self.queue_km, "time": self._last_time, "budget_km": self._last_budget_km}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.queue_km, self._last_budget_km = saved["queue_km"], saved["budget_km"]
        self._last_time = saved["time"]
