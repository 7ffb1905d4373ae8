"""The plainest rule: each service goes to the server with the least delay that has the memory."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.assign import Lift, assigner
from pdma_stream._kernels.compiler import inlined
from pdma_stream._kernels.costs import CostArrays
from pdma_stream._kernels.room import least_delay
from pdma_stream.arrays import Floats, Ints


class LeastDelayInputs(NamedTuple):
    max_utilization: float
    below_ms: Floats


def assign(trial: CostArrays, max_utilization: float, users: Ints, below_ms: Floats | None = None) -> Ints:
    """`below_ms` has each user's backhaul delay from which a server is of no use."""
    below_ms = np.full(len(trial.station), np.inf) if below_ms is None else below_ms
    return _assign(trial, LeastDelayInputs(float(max_utilization), below_ms), users)


@inlined
def _choose(costs: CostArrays, inputs: LeastDelayInputs, user: int) -> int:
    return least_delay(costs, user, costs.capacity.accepting, inputs.below_ms[user], inputs.max_utilization)[
        0
    ]


_assign = assigner(_choose, Lift.IF_MOVING)
