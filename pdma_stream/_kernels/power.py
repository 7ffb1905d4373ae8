"""Tries out which servers are needed, and which can be emptied."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.assign import Lift, assigner
from pdma_stream._kernels.capacity import ANY_LOAD, fits, move, move_back
from pdma_stream._kernels.compiler import inner, kernel
from pdma_stream._kernels.costs import CostArrays, reach_ms
from pdma_stream._kernels.room import least_delay
from pdma_stream._kernels.signatures import MaskMatrix
from pdma_stream.arrays import NONE, Floats, Ints, Mask

OPEN, WARM, ASLEEP, KEPT_OFF = range(4)
"""How readily a server is called on. A warm one is on, but starting or closed."""


class ScaleUpInputs(NamedTuple):
    offers: MaskMatrix
    """Row n marks the servers of readiness n or better. A server that is chosen counts as open."""
    must_move: Mask
    without_server: Mask
    to_beat_ms: Floats
    """For a service that only needs a faster server than its cloud or device. Otherwise NaN."""
    fit_threshold: float


@inner
def _readiest(
    costs: CostArrays, offers: MaskMatrix, user: int, below_ms: float, max_utilization: float
) -> int:
    """The server with the least delay, from the first row of `offers` that has any."""
    for level in range(len(offers)):
        server, _ = least_delay(costs, user, offers[level], below_ms, max_utilization)
        if server != NONE:
            return server
    return NONE


@inner
def _needed_server(costs: CostArrays, inputs: ScaleUpInputs, user: int) -> int:
    """One in reach if possible, else one nearer than now, else any for a service that cannot stay."""
    offers, staying_ms, reach = inputs.offers, costs.staying_ms[user], reach_ms(costs, user)
    if not np.isnan(inputs.to_beat_ms[user]):
        return _readiest(costs, offers[:KEPT_OFF], user, inputs.to_beat_ms[user], inputs.fit_threshold)
    last_resorts = offers[: KEPT_OFF + 1 if inputs.without_server[user] else KEPT_OFF]
    server = NONE
    if costs.station[user] != NONE:
        server = _readiest(costs, offers[:KEPT_OFF], user, reach, inputs.fit_threshold)
        if server == NONE and staying_ms >= reach:
            server, _ = least_delay(costs, user, offers[ASLEEP], staying_ms, inputs.fit_threshold)
        if server == NONE and inputs.must_move[user]:
            server = _readiest(costs, last_resorts, user, np.inf, ANY_LOAD)
    if (
        server == NONE
        and inputs.must_move[user]
        and costs.capacity.host[user] != NONE
        and staying_ms == np.inf
    ):
        for level in range(len(last_resorts)):
            for other in range(offers.shape[1]):
                if offers[level, other] and fits(costs.capacity, user, other, ANY_LOAD):
                    return other
    return server


@inner
def _choose(costs: CostArrays, inputs: ScaleUpInputs, user: int) -> int:
    server = _needed_server(costs, inputs, user)
    if server != NONE:
        for level in range(len(inputs.offers)):
            inputs.offers[level, server] = True
    return server


assign_to_needed = assigner(_choose, Lift.ALL_FIRST)


def empty_servers(trial: CostArrays, users: Ints, fit_threshold: float) -> Ints:
    """The users' hosts once each server has moved all its services or none. They come grouped by host."""
    starts = np.flatnonzero(np.diff(trial.capacity.host[users], prepend=NONE, append=NONE))
    _empty_all(trial, users, starts, fit_threshold)
    return trial.capacity.host[users]


@kernel
def _empty_all(trial: CostArrays, users: Ints, starts: Ints, fit_threshold: float) -> None:
    capacity = trial.capacity
    for index in range(len(starts) - 1):
        hosted = users[starts[index] : starts[index + 1]]
        server, moved = capacity.host[hosted[0]], 0
        if capacity.services[server] != len(hosted):
            continue  # It holds or awaits a service that cannot move now.
        capacity.accepting[server] = False
        for user in hosted:
            target, _ = least_delay(trial, user, capacity.accepting, reach_ms(trial, user), fit_threshold)
            if target == NONE:
                break
            move(capacity, user, target)
            moved += 1
        if moved < len(hosted):
            capacity.accepting[server] = True
            for user in hosted[:moved]:
                move_back(capacity, user, server, capacity.memory_gb[user])
