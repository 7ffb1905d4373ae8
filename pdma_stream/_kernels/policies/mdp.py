"""The Markov decision process of `mdp`, and the choice of a server at the distance that it prefers."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.assign import Lift, assigner, picker
from pdma_stream._kernels.capacity import ANY_LOAD
from pdma_stream._kernels.compiler import inlined, kernel
from pdma_stream._kernels.costs import CostArrays, servers_by_delay, squared_chord
from pdma_stream._kernels.room import least_delay
from pdma_stream._kernels.signatures import FloatMatrix, IntMatrix
from pdma_stream.arrays import NONE, Floats

# Of a hexagonal cell's six neighbours, so many on average lie farther from the service, and so many nearer.
_FARTHER, _NEARER = 2.5 / 6, 1.5 / 6


def action_costs(delay_ms: Floats, move_ms: Floats, leaving_rate: float, discount: float) -> Floats:
    """By value iteration, the discounted cost of going from each distance (row) to each other (column).

    `delay_ms` is by distance, and `move_ms` by hops moved. No service moves away from its user, and none
    stays at the last distance.
    """
    costs = np.full((len(delay_ms), len(delay_ms)), np.inf)
    _iterate(delay_ms, move_ms, leaving_rate, discount, np.zeros(len(delay_ms)), costs)
    return costs


@kernel
def _iterate(
    delay_ms: Floats, move_ms: Floats, leaving_rate: float, discount: float, value: Floats, out: FloatMatrix
) -> None:
    last, settled = len(delay_ms) - 1, False
    while not settled:
        for to in range(last):
            farther = leaving_rate * (_FARTHER if to else 1.0)
            nearer = leaving_rate * (_NEARER if to else 0.0)
            ahead = farther * value[to + 1] + nearer * value[to - 1] + (1 - farther - nearer) * value[to]
            for at in range(to, last + 1):
                out[at, to] = move_ms[at - to] + delay_ms[to] + discount * ahead
        settled = True
        for at in range(last + 1):
            least = out[at, 0]
            for to in range(1, at + 1):
                least = min(least, out[at, to])
            settled &= least - value[at] <= 1e-10 * least
            value[at] = least


class MdpInputs(NamedTuple):
    """These go with costs whose graph counts hops, and whose `staying_ms` is in hops too."""

    ranked: IntMatrix
    """For each state, the distances that beat staying, best first, then -1. The last row is for placing."""
    max_utilization: float
    last_resort: CostArrays
    """The same trial with a workspace of its own, so that a station's users go on sharing the other."""


@inlined
def _nearness(
    costs: CostArrays, distance: int, user: int, server: int, hops: float, to_beat: tuple[float, int]
) -> tuple[float, int]:
    """Of the servers so many hops from the user, the best is the nearest to the service."""
    if hops != distance:
        return to_beat
    host, points = costs.capacity.host[user], costs.server_points
    return squared_chord(points, server, points, costs.station[user] if host == NONE else host), server


_pick = picker(_nearness)


@inlined
def _choose(costs: CostArrays, inputs: MdpInputs, user: int) -> int:
    hops, last = costs.staying_ms[user], len(inputs.ranked) - 2
    for distance in inputs.ranked[last + 1 if hops == np.inf else int(min(hops, last))]:
        if distance == NONE:
            break
        found = servers_by_delay(costs, user, float(distance), True)
        server = _pick(costs, distance, user, found, inputs.max_utilization, (np.inf, NONE))
        if server != NONE:
            return server
    if hops < np.inf:
        return NONE
    return least_delay(inputs.last_resort, user, costs.capacity.accepting, np.inf, ANY_LOAD)[0]


assign = assigner(_choose, Lift.IF_MOVING)


class MeasuredInputs(NamedTuple):
    """With measured delays, a server is a hop away for each `hop_ms` that it is slower than the best."""

    ranked: IntMatrix
    max_utilization: float
    hop_ms: float


@inlined
def _delay_within(
    costs: CostArrays, span_ms: tuple[float, float], user: int, server: int, ms: float, to_beat: float
) -> float:
    return ms if span_ms[0] <= ms < span_ms[1] else to_beat


_pick_measured = picker(_delay_within)


@inlined
def _choose_measured(costs: CostArrays, inputs: MeasuredInputs, user: int) -> int:
    found, staying_ms = servers_by_delay(costs, user, np.inf, True), costs.staying_ms[user]
    best_ms, last, hop_ms = staying_ms, len(inputs.ranked) - 2, inputs.hop_ms
    for server in found.stations:
        best_ms = min(best_ms, found.ms[server]) if costs.capacity.accepting[server] else best_ms
    state = last + 1 if staying_ms == np.inf else int(min((staying_ms - best_ms) / hop_ms + 0.5, last))
    for distance in inputs.ranked[state]:
        if distance == NONE:
            break
        span_ms = (best_ms + (distance - 0.5) * hop_ms, best_ms + (distance + 0.5) * hop_ms)
        server = _pick_measured(costs, span_ms, user, found, inputs.max_utilization, staying_ms)
        if server != NONE:
            return server
    if staying_ms < np.inf:
        return NONE
    return least_delay(costs, user, costs.capacity.accepting, np.inf, ANY_LOAD)[0]


assign_measured = assigner(_choose_measured, Lift.IF_MOVING)
