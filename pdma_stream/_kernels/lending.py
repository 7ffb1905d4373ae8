"""Finds a server in the whole network for each service that its own region has no room for."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.assign import Lift, assigner
from pdma_stream._kernels.capacity import ANY_LOAD, MEMORY_SLACK_GB
from pdma_stream._kernels.compiler import inlined, inner
from pdma_stream._kernels.costs import CostArrays, reach_ms
from pdma_stream._kernels.room import least_delay
from pdma_stream._kernels.site_tree import SiteTree, nearest_fitting, refresh, site_tree
from pdma_stream.arrays import NONE, Floats, Ints, Mask


class LendingInputs(NamedTuple):
    by_memory: SiteTree
    by_cpu: SiteTree
    spare_mips: Floats
    """Up to `fit_threshold`. It is minus infinity where the memory would hold no service."""
    pending: Ints
    needs_path: Mask
    """The services that are of no use on a server that their user cannot reach."""
    to_beat_ms: Floats
    """For a service that only wants a faster server than its cloud or device. Otherwise NaN."""
    fit_threshold: float


def assign(
    trial: CostArrays, users: Ints, needs_path: Mask, to_beat_ms: Floats, fit_threshold: float
) -> Ints:
    """Each service's new server, or else its old one. Some server must be accepting."""
    capacity, points = trial.capacity, trial.server_points
    servers = np.flatnonzero(capacity.accepting)
    spare_mips = fit_threshold * capacity.mips - capacity.load_mips
    spare_mips[capacity.free_gb < capacity.bounds.least_gb] = -np.inf
    by_memory, by_cpu = site_tree(servers, points, capacity.free_gb), site_tree(servers, points, spare_mips)
    pending = np.empty(len(by_memory.span), np.int64)
    return _assign(
        trial,
        LendingInputs(by_memory, by_cpu, spare_mips, pending, needs_path, to_beat_ms, fit_threshold),
        users,
    )


@inner
def _nearest(costs: CostArrays, inputs: LendingInputs, user: int, component: int) -> int:
    """With CPU to spare if possible."""
    capacity, pending, nobody = costs.capacity, inputs.pending, (np.inf, True, NONE)
    least_gb, mips = capacity.memory_gb[user] - MEMORY_SLACK_GB, capacity.demand_mips[user]
    server = nearest_fitting(
        costs, inputs.by_cpu, pending, user, mips, inputs.fit_threshold, component, nobody
    )
    if server == NONE:
        server = nearest_fitting(
            costs, inputs.by_memory, pending, user, least_gb, ANY_LOAD, component, nobody
        )
    return server


@inlined
def _choose(costs: CostArrays, inputs: LendingInputs, user: int) -> int:
    """The least delay if the service can be on time. Else the nearest, which needs no long search."""
    station, server = costs.station[user], NONE
    accepting = costs.capacity.accepting
    if not np.isnan(inputs.to_beat_ms[user]):
        return least_delay(costs, user, accepting, inputs.to_beat_ms[user], inputs.fit_threshold)[0]
    if station != NONE and costs.estimates.is_used:  # Distance says little there, and no search is long.
        server, _ = least_delay(costs, user, accepting, np.inf, ANY_LOAD)
    elif station != NONE:
        server = _nearest(costs, inputs, user, costs.graph.component[station])
    if server != NONE:
        on_time, _ = least_delay(costs, user, accepting, reach_ms(costs, user), inputs.fit_threshold)
        return server if on_time == NONE else on_time
    return NONE if inputs.needs_path[user] else _nearest(costs, inputs, user, NONE)


@inlined
def _update_trees(costs: CostArrays, inputs: LendingInputs, user: int, source: int) -> None:
    capacity, server = costs.capacity, costs.capacity.host[user]
    inputs.spare_mips[server] -= capacity.demand_mips[user]
    if capacity.free_gb[server] < capacity.bounds.least_gb:
        inputs.spare_mips[server] = -np.inf
    refresh(inputs.by_memory, server, capacity.free_gb)
    refresh(inputs.by_cpu, server, inputs.spare_mips)


_assign = assigner(_choose, Lift.IF_MOVING, _update_trees)
