"""An approximation of CHERA (Zhao, Wang, Liu and Kato, IEEE Network 33(2), 2019), from its abstract alone.

The users of one station form a cluster. Cluster by cluster, each service goes where it adds least to the
sum of everyone's delay in this tick: backhaul, computation, migration, and the slowing of its neighbours.
"""

import numpy as np

from pdma_stream import Plan, Policy
from pdma_stream._kernels.policies.best_response import ResponseInputs, assign_lifted


class Chera(Policy):
    def decide(self, plan: Plan) -> None:
        users = np.flatnonzero(plan.movable)
        # The largest cluster chooses first, and within it the worst-off.
        station = plan.station[users]
        users = users[np.lexsort((-plan.backhaul_ms[users], station, -np.bincount(station)[station]))]
        inputs = ResponseInputs(ms_per_km=0.0, floor_ms=np.zeros(len(plan.host)))
        plan.move_all(users, assign_lifted(plan.cost_arrays.trial(), inputs, users), "response_time")
        plan.stay(plan.late, "no allowed move would have lowered the sum of everyone's delay")
