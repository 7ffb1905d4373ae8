"""The paper's two baselines that go by distance alone: Nearest First and Never Migrate."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model.compiled import compiled, compiled_in_place
from pdma_stream.policies.site_tree import SiteTree, refresh, site_tree, squared_gap
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, MEMORY_SLACK_GB, Capacity, keep_fitting, lift, put
from pdma_stream.scheduler.plan import Plan, Policy


class Nearest(Policy):
    """Every tick, the server nearest to the user that has memory."""

    def decide(self, plan: Plan) -> None:
        _send_to_nearest(plan, np.flatnonzero(plan.movable))


class Never(Policy):
    """The nearest server with memory at first, and no move after."""

    def decide(self, plan: Plan) -> None:
        _send_to_nearest(plan, plan.new)


def _send_to_nearest(plan: Plan, users: Ints) -> None:
    servers = np.flatnonzero(plan.accepting)
    if not len(users) or not len(servers):
        return
    internals = Internals(plan)
    capacity, sites = internals.capacity.scratch(), internals.server_points
    tree = site_tree(servers, sites, capacity.free_gb)
    # Memory that is kept for a service is not free, so a full server may yet take that one.
    needed_gb = capacity.memory_gb - MEMORY_SLACK_GB
    needed_gb[capacity.reserved // len(sites)] = -np.inf
    _assign_all(capacity, tree, users, needed_gb, internals.user_points, sites)
    plan.move_all(users, capacity.host[users], "distance")


@compiled
def _assign_all(
    capacity: Capacity, tree: SiteTree, users: Ints, needed_gb: Floats, points: Floats, sites: Floats
) -> None:
    """Of equally near servers, a service takes its own, or else the first."""
    servers, span, most_gb = tree.servers, tree.span, tree.most_gb
    candidate, pending = np.empty(1, np.int64), np.empty(len(span), np.int64)
    for user in users:
        host, (x, y, z) = capacity.host[user], points[user]
        best, candidate[0] = (np.inf, True, host), host
        if host != NONE and keep_fitting(capacity, user, candidate, 1, ANY_LOAD):
            best = (_squared_distance(sites, host, x, y, z), False, host)
        pending[0], size = 1, 1
        while size:
            size -= 1
            node = pending[size]
            if most_gb[node] < needed_gb[user] or squared_gap(tree, node, x, y, z) > best[0]:
                continue
            if 2 * node < len(span):
                left_gap = squared_gap(tree, 2 * node, x, y, z)
                nearer = 2 * node + (squared_gap(tree, 2 * node + 1, x, y, z) < left_gap)
                pending[size], pending[size + 1], size = nearer ^ 1, nearer, size + 2
                continue
            for index in range(span[node, 0], span[node, 1]):
                candidate[0] = server = servers[index]
                rank = (_squared_distance(sites, server, x, y, z), True, server)
                if rank < best and keep_fitting(capacity, user, candidate, 1, ANY_LOAD):
                    best = rank
        if best[2] != host:
            lift(capacity, user)
            put(capacity, user, best[2])
            refresh(tree, best[2], capacity.free_gb)
            if host != NONE:
                refresh(tree, host, capacity.free_gb)


@compiled_in_place
def _squared_distance(sites: Floats, server: int, x: float, y: float, z: float) -> float:
    return float((sites[server, 0] - x) ** 2 + (sites[server, 1] - y) ** 2 + (sites[server, 2] - z) ** 2)
