"""Counts moves against a limit for each region and a limit for each server."""

from typing import NamedTuple

from pdma_stream._kernels.compiler import inlined, kernel
from pdma_stream.arrays import NONE, Floats, Ints, Mask


class Allowance(NamedTuple):
    """What is left, and what each move would take it from. NONE stands for nothing to take."""

    left_in_region: Floats
    left_on_server: Floats
    region: Ints
    source: Ints
    target: Ints


@inlined
def _covers(allowance: Allowance, move: int) -> bool:
    region, source, target = allowance.region[move], allowance.source[move], allowance.target[move]
    if region != NONE and allowance.left_in_region[region] < 1:
        return False
    if source != NONE and allowance.left_on_server[source] < 1:
        return False
    return bool(target == NONE or allowance.left_on_server[target] >= 1)


@inlined
def _take(allowance: Allowance, move: int) -> None:
    if allowance.region[move] != NONE:
        allowance.left_in_region[allowance.region[move]] -= 1
    for server in (allowance.source[move], allowance.target[move]):
        if server != NONE:
            allowance.left_on_server[server] -= 1


@kernel
def admit(starts: Allowance, flights: Allowance, out_admitted: Mask) -> None:
    """Each move in turn, if both allowances cover it."""
    for move in range(len(out_admitted)):
        out_admitted[move] = _covers(starts, move) and _covers(flights, move)
        if out_admitted[move]:
            _take(starts, move)
            _take(flights, move)
