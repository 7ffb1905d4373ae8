"""PDMA's Algorithm 1, which assigns a server. What the paper leaves open and we settle is marked "ours"."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.assign import Lift, assigner, picker
from pdma_stream._kernels.capacity import ANY_LOAD
from pdma_stream._kernels.compiler import inlined, kernel
from pdma_stream._kernels.costs import CostArrays, fitting_in_reach, is_late, squared_chord
from pdma_stream._kernels.room import least_delay
from pdma_stream._kernels.search.graph import draw
from pdma_stream.arrays import NONE, Keys

_WINS_TRIAL, _IS_EMPTY, _OTHER = range(3)


class PdmaInputs(NamedTuple):
    user_keys: Keys
    """The users' keys, salted for this round of trials."""
    server_keys: Keys
    fit_threshold: float
    p: float
    only_in_reach: bool


@kernel
def assignment_probability(utilization: float, threshold: float, p: float) -> float:
    """Eq. 7 and 8. It is 0 for an empty and for a full server, and peaks at 1 between them."""
    if not 0 < utilization < threshold:
        return 0.0
    peak = p**p * threshold ** (p + 1) / (p + 1) ** (p + 1)
    return float(utilization**p * (threshold - utilization) / peak)


@inlined
def _rank(
    costs: CostArrays, inputs: PdmaInputs, user: int, server: int, ms: float, to_beat: tuple[int, float, int]
) -> tuple[int, float, int]:
    """Servers rank by these steps, then by distance: from the service, or from the user if it has none."""
    capacity, points, host = costs.capacity, costs.server_points, costs.capacity.host[user]
    if host == NONE:
        apart = squared_chord(points, server, costs.user_points, user)
    else:
        apart = squared_chord(points, server, points, host)
    if (_WINS_TRIAL, apart, server) >= to_beat:
        return to_beat

    # 1. A server that wins a Bernoulli trial with probability f(x) (Eq. 7 and 8).
    utilization = capacity.load_mips[server] / capacity.mips[server]
    chance = assignment_probability(utilization, inputs.fit_threshold, inputs.p)
    if draw(inputs.user_keys[user], inputs.server_keys[server]) < chance:
        return _WINS_TRIAL, apart, server
    # 2. scaleUp: an empty server. f(0) = 0, so it could not win a trial.
    if capacity.services[server] == 0:
        return _IS_EMPTY, apart, server
    # 3. Ours: any other.
    return _OTHER, apart, server


_pick = picker(_rank)


@inlined
def _choose(costs: CostArrays, inputs: PdmaInputs, user: int) -> int:
    # The candidates are the servers with a delay below T_d. Ours: they stay at or below T with the service.
    candidates = fitting_in_reach(costs, user, inputs.fit_threshold)
    server = _pick(costs, inputs, user, candidates, inputs.fit_threshold, (_OTHER, np.inf, 0))
    if server != NONE or inputs.only_in_reach:
        return server
    # 4. Ours: for a new or late service, the fitting server with the least delay, if that beats staying.
    staying_ms, accepting = costs.staying_ms[user], costs.capacity.accepting
    if is_late(costs, user, staying_ms):
        server, _ = least_delay(costs, user, accepting, staying_ms, inputs.fit_threshold)
    # 5. Ours: stay. A new service takes the server with the least delay that has memory.
    if server == NONE and costs.capacity.host[user] == NONE:
        server, _ = least_delay(costs, user, accepting, np.inf, ANY_LOAD)
    return server


assign = assigner(_choose, Lift.ALL_FIRST)
