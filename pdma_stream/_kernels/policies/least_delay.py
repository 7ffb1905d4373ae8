"""The plainest rule: each service goes to the server with the least delay that has the memory."""

import numpy as np

from pdma_stream._kernels.assign import Lift, assigner
from pdma_stream._kernels.compiler import inlined
from pdma_stream._kernels.costs import CostArrays
from pdma_stream._kernels.room import least_delay


@inlined
def _choose(costs: CostArrays, inputs: float, user: int) -> int:
    """The one input is the highest utilization to which a server may be loaded."""
    return least_delay(costs, user, costs.capacity.accepting, np.inf, inputs)[0]


assign = assigner(_choose, Lift.IF_MOVING)
