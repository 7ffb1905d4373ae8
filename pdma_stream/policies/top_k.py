"""The paper's Top-K baseline, which packs services onto the busiest servers."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model.compiled import compiled
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, Capacity, keep_fitting, lift, put
from pdma_stream.scheduler.plan import Plan, Policy


class TopK(Policy):
    """A late or new service goes to a random one of the K busiest servers that have memory for it."""

    def decide(self, plan: Plan) -> None:
        users = np.concatenate([plan.late, plan.new])
        k = max(1, round(plan.settings.top_k.share * np.count_nonzero(plan.server_mips)))
        servers = np.flatnonzero(plan.accepting)
        ranking = servers[np.argsort(-plan.utilization[servers], kind="stable")]
        capacity = Internals(plan).capacity.scratch()
        _assign_all(capacity, users, plan.random("top-k"), ranking, k)
        plan.move_all(users, capacity.host[users])


@compiled
def _assign_all(capacity: Capacity, users: Ints, chances: Floats, ranking: Ints, k: int) -> None:
    place = np.full(len(capacity.mips), NONE)
    for index in range(len(ranking)):
        place[ranking[index]] = index
    busiest = np.empty_like(ranking)
    for user in users:
        found = _busiest_with_room(capacity, user, ranking, k, busiest)
        host = capacity.host[user]
        server = busiest[int(chances[user] * found)] if found else host
        if server != host:
            # One server at a time, as `_rerank` counts on the others being in order.
            lift(capacity, user)
            if host != NONE and place[host] != NONE:
                _rerank(capacity.load_mips, capacity.mips, ranking, place, host)
            put(capacity, user, server)
            _rerank(capacity.load_mips, capacity.mips, ranking, place, server)


@compiled
def _busiest_with_room(capacity: Capacity, user: int, ranking: Ints, k: int, busiest: Ints) -> int:
    """Fill `busiest` with up to k servers; returns how many."""
    found = 0
    for start in range(0, len(ranking), k):
        count = min(k, len(ranking) - start)
        for index in range(count):
            busiest[found + index] = ranking[start + index]
        found += keep_fitting(capacity, user, busiest[found:], count, ANY_LOAD)
        if found >= k:
            return k
    return found


@compiled
def _rerank(load_mips: Floats, mips: Floats, ranking: Ints, place: Ints, server: int) -> None:
    """Slide a server whose load has changed to its place: by falling utilization, then by index."""
    at, rank = place[server], (-load_mips[server] / mips[server], server)
    for step in (-1, 1):
        while 0 <= at + step < len(ranking):
            other = ranking[at + step]
            if ((-load_mips[other] / mips[other], other) < rank) != (step == 1):
                break
            ranking[at], place[other], at = other, at, at + step
    ranking[at], place[server] = server, at
