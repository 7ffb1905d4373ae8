"""Keeps a region from getting more users than its servers can hold, while another has room."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.users import Users, sum_by_server

_FULL = 0.85  # Of memory. The rest is for remote services, and for services that are on the move.


def within_quota(users: Users, wanted: Ints, points: Floats, network: Network) -> Ints:
    """For each user the wanted station, or if its region is full, a station of another.

    Each router sees an even share of the users, and so hands out that share of each region's memory.
    """
    count, region_of = len(network.regions), np.append(network.region_of, NONE)
    memory_gb = np.where(network.has_server, network.stations.memory_gb, 0)
    quota_gb = _FULL * np.bincount(network.region_of, memory_gb, count) / count + 1e-9
    source, target = region_of[users.host], region_of[wanted]
    needs_gb = np.where(users.present, users.memory_gb, 0)
    fill = sum_by_server(source, needs_gb, count) / quota_gb
    arriving = sum_by_server(np.where(source == target, NONE, target), needs_gb, count) / quota_gb
    is_contested = np.append(fill + arriving > 1, False)
    fill += np.where(is_contested[:-1], 0, arriving)
    fill -= (
        sum_by_server(np.where((source == target) | is_contested[target], NONE, source), needs_gb, count)
        / quota_gb
    )

    chosen = wanted.copy()
    for row in np.flatnonzero((source != target) & is_contested[target]).tolist():
        old, new, after = source[row], target[row], fill + needs_gb[row] / quota_gb
        if after[new] > 1 and fill[new] > 0:
            if old != NONE and after[new] > fill[old]:
                chosen[row] = users.host[row]
                continue
            if old == NONE and len(
                roomy := np.flatnonzero(network.has_server & (after <= 1)[network.region_of])
            ):
                chosen[row] = roomy[(network.points[roomy] @ points[row]).argmax()]
                new = region_of[chosen[row]]
        fill[new] = after[new]
        if old != NONE:
            fill[old] -= needs_gb[row] / quota_gb[old]
    return chosen
