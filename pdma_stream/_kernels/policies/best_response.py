"""The rule of `chera` and `lyapunov`: a service goes where it adds least to the sum of everyone's delay.

That sum counts the backhaul, the migration, the slowing of the server's other services, and a price for km.
"""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.assign import Lift, assigner, picker
from pdma_stream._kernels.capacity import ANY_LOAD
from pdma_stream._kernels.compiler import inlined
from pdma_stream._kernels.costs import CostArrays, move_km, servers_by_delay, slowdown_ms
from pdma_stream._kernels.room import least_delay
from pdma_stream.arrays import NONE, Floats


class ResponseInputs(NamedTuple):
    ms_per_km: float
    floor_ms: Floats
    """No move costs a service less than this, however the others move. Start it at 0.

    Each search raises it, which spares most services a search in the next round.
    """


@inlined
def _cost(
    costs: CostArrays, inputs: ResponseInputs, user: int, server: int, ms: float, to_beat: float
) -> float:
    if ms >= to_beat or server == costs.capacity.host[user] or not costs.capacity.accepting[server]:
        return to_beat
    cost = ms + inputs.ms_per_km * move_km(costs, user, server) if inputs.ms_per_km else ms
    if cost >= to_beat:
        return to_beat
    inputs.floor_ms[user] = min(inputs.floor_ms[user], cost)
    return cost + slowdown_ms(costs, user, server, False)


_pick = picker(_cost)


@inlined
def _respond(costs: CostArrays, inputs: ResponseInputs, user: int, is_lifted: bool) -> int:
    nearest, nearest_ms = NONE, 0.0
    if costs.staying_ms[user] < np.inf:
        to_beat = costs.staying_ms[user] - costs.migration_ms[user]
        to_beat += slowdown_ms(costs, user, costs.capacity.host[user], not is_lifted)
    else:
        # The service cannot stay, so the nearest server with room bounds the search instead.
        nearest, nearest_ms = least_delay(costs, user, costs.capacity.accepting, np.inf, ANY_LOAD)
        if nearest == NONE:
            return NONE
        to_beat = nearest_ms + inputs.ms_per_km * move_km(costs, user, nearest)
        to_beat += slowdown_ms(costs, user, nearest, False)
    if to_beat <= inputs.floor_ms[user]:
        return nearest
    may_be_beaten = to_beat > nearest_ms  # No server with room costs less than the delay to the nearest.
    found = servers_by_delay(costs, user, to_beat, may_be_beaten)
    if may_be_beaten:
        inputs.floor_ms[user] = to_beat
    server = _pick(costs, inputs, user, found, ANY_LOAD, to_beat)
    return nearest if server == NONE else server


@inlined
def _choose_lifted(costs: CostArrays, inputs: ResponseInputs, user: int) -> int:
    return _respond(costs, inputs, user, True)


@inlined
def _choose_in_place(costs: CostArrays, inputs: ResponseInputs, user: int) -> int:
    return _respond(costs, inputs, user, False)


# The two differ only in how loads are rounded, which can break a tie.
assign_lifted = assigner(_choose_lifted, Lift.IN_TURN)
assign_in_place = assigner(_choose_in_place, Lift.IF_MOVING)
