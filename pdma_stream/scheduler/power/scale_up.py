"""Finds the servers that users cannot do without, by trying out where their services could go."""

import numpy as np

from pdma_stream._kernels.power import KEPT_OFF, ScaleUpInputs, assign_to_needed
from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.scheduler.state.users import sum_by_server
from pdma_stream.scheduler.view import TickView


def needed_servers(view: TickView, movable: Mask, may_return: Mask, readiness: Ints) -> tuple[Ints, Ints]:
    """The users whose service needs another server, and one for each, calling on as few as will do."""
    costs, hosts = view.costs, view.costs.hosts
    new = view.covered & (hosts == NONE) & ~view.on_device
    must_move = new | view.outside_zones | ((hosts != NONE) & (view.on_draining | view.on_down))
    pressed = movable & (must_move | (view.late & ~view.in_cloud))
    may_gain = may_return & view.covered & ~pressed & (costs.to_beat_ms > 0)
    rows = np.flatnonzero(pressed)
    rows = view.by_priority(rows[np.argsort(-view.communication_ms[rows], kind="stable")])
    excess = _excess(view, movable & view.judged & ~pressed & ~view.in_cloud, pressed)
    rows = np.concatenate([rows, excess, view.by_priority(np.flatnonzero(may_gain))])
    inputs = ScaleUpInputs(
        offers=readiness <= np.arange(KEPT_OFF + 1)[:, None],
        must_move=must_move,
        without_server=new | view.on_down,
        to_beat_ms=np.where(may_gain, costs.to_beat_ms, np.nan),
        fit_threshold=float(view.settings.pdma.fit_threshold),
    )
    servers = assign_to_needed(costs.arrays.trial(), inputs, rows)
    moves = servers != hosts[rows]
    return rows[moves], servers[moves]


def _excess(view: TickView, candidates: Mask, leaving: Mask) -> Ints:
    """The services, lowest priority and largest first, without which no server would be overloaded."""
    users, hosts, mips = view.users, view.costs.hosts, view.network.stations.mips
    demand = users.demand_mips
    staying = (hosts != NONE) & (users.target == NONE) & ~leaving
    over = sum_by_server(hosts[staying], demand[staying], len(mips))
    over += view.network.workload_mips
    over -= view.settings.servers.overload_threshold * mips
    rows, excess = np.flatnonzero(candidates & (over[hosts] > 0)), []
    for user in rows[np.lexsort((-demand[rows], users.priority[rows]))].tolist():
        if over[hosts[user]] > 0:
            over[hosts[user]] -= demand[user]
            excess.append(user)
    return np.array(excess, np.int64)
