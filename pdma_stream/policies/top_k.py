"""The paper's Top-K baseline, which packs services onto the busiest servers."""

import numpy as np

from pdma_stream import Plan, Policy
from pdma_stream._kernels.policies.top_k import assign


class TopK(Policy):
    """A late or new service goes to a random one of the K busiest servers that have memory for it."""

    def decide(self, plan: Plan) -> None:
        users = np.concatenate([plan.late, plan.new])
        k = max(1, round(plan.settings.top_k.share * np.count_nonzero(plan.server_mips)))
        if len(users):
            plan.move_all(users, assign(plan.cost_arrays.trial(), users, plan.random("top-k"), k))
            plan.stay(
                plan.late, "`top-k` drew no other server among the busiest allowed ones that had the memory"
            )
