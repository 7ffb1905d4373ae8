"""The paper's two baselines that go by distance alone: Nearest First and Never Migrate."""

import numpy as np

from pdma_stream.arrays import Floats, Ints
from pdma_stream.model.compiled import compiled
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, Capacity, keep_fitting, lift, put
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
    sites = internals.server_points[servers]
    axis = int(np.ptp(sites, axis=0).argmax())
    along = np.argsort(sites[:, axis], kind="stable")
    capacity, points = internals.capacity.scratch(), internals.user_points[users]
    starts = np.searchsorted(sites[along, axis], points[:, axis])
    _sweep(capacity, users, points, starts, servers[along], sites[along], axis)
    plan.move_all(users, capacity.host[users], "distance")


@compiled
def _sweep(
    capacity: Capacity, users: Ints, points: Floats, starts: Ints, servers: Ints, sites: Floats, axis: int
) -> None:
    """The servers are sorted along an axis, so a search can stop where that gap alone is too wide.

    Unlike a tree's fixed number of neighbours, this goes on past any number of full servers.
    """
    candidate = np.empty(1, np.int64)
    for row in range(len(users)):
        user, (x, y, z) = users[row], points[row]
        host, left, right = capacity.host[user], starts[row] - 1, starts[row]
        best = (np.inf, True, host)
        while left >= 0 or right < len(servers):
            left_gap = points[row, axis] - sites[left, axis] if left >= 0 else np.inf
            right_gap = sites[right, axis] - points[row, axis] if right < len(servers) else np.inf
            if min(left_gap, right_gap) ** 2 > best[0]:
                break
            at, left, right = (left, left - 1, right) if left_gap < right_gap else (right, left, right + 1)
            apart = (sites[at, 0] - x) ** 2 + (sites[at, 1] - y) ** 2 + (sites[at, 2] - z) ** 2
            rank = (apart, servers[at] != host, servers[at])
            if rank < best:
                candidate[0] = servers[at]
                if keep_fitting(capacity, user, candidate, 1, ANY_LOAD):
                    best = rank
        if best[2] != host:
            lift(capacity, user)
            put(capacity, user, best[2])
