"""A new or late service with no room in reach has one of lower priority moved out of its way.

`pdma` and `lookahead` do this before their other moves, while every service can still be moved.
"""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.compiled import compiled
from pdma_stream.model.kept_searches import within
from pdma_stream.model.paths import Graph, Search, explore
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import (
    MEMORY_SLACK_GB,
    Capacity,
    further_gb,
    is_open_to,
    keep_fitting,
)
from pdma_stream.scheduler.plan import Plan

REASON = "make_room"


class _Inputs(NamedTuple):
    station: Ints
    reach_ms: Floats
    """The backhaul delay below which a server is in reach."""
    priority: Ints
    residents: Ints
    """The services by server, the lowest priority first. Server s has those from `first[s]` on."""
    first: Ints
    may_leave: Mask
    fit_threshold: float


def outranking(plan: Plan) -> Ints:
    """The new and late services that have a higher priority than some other, the highest first."""
    priorities = plan.priority[plan.movable]
    if not len(priorities) or priorities.min() == priorities.max():
        return np.empty(0, np.int64)
    late = plan.late
    waiting = np.concatenate([late[np.argsort(-plan.communication_ms[late], kind="stable")], plan.new])
    return Internals(plan).by_priority(waiting[plan.priority[waiting] > priorities.min()])


def use_kept_room(plan: Plan) -> None:
    """Move those whose room is free now. Those for whom it is still being made wait."""
    internals = Internals(plan)
    waiting = internals.by_priority(np.flatnonzero(plan.movable & (internals.kept_room != NONE)))
    if not len(waiting):
        return
    being_left, fit_threshold = internals.being_left(), float(plan.settings.pdma.fit_threshold)
    for user, server in zip(waiting.tolist(), internals.kept_room[waiting].tolist(), strict=True):
        if keep_fitting(internals.capacity, user, np.array([server]), 1, fit_threshold):
            plan.move(user, server)
        elif being_left[server]:
            internals.keep_room(user, server)


def make_room(plan: Plan, users: Ints, takes_free_room: Mask) -> None:
    """For each of these in turn. One that has room in reach goes there if it `takes_free_room`."""
    if not len(users):
        return
    internals, graph, search = Internals(plan), plan.backhaul.graph, plan.backhaul.search
    capacity, hosted = internals.capacity, np.flatnonzero(plan.movable & (plan.host != NONE))
    residents = hosted[np.lexsort((-plan.communication_ms[hosted], plan.priority[hosted], plan.host[hosted]))]
    inputs = _Inputs(
        station=plan.station,
        reach_ms=plan.max_delay_ms - plan.radio_ms,
        priority=plan.priority,
        residents=residents,
        first=np.searchsorted(plan.host[residents], np.arange(len(plan.server_ids) + 1)),
        may_leave=plan.movable,
        fit_threshold=float(plan.settings.pdma.fit_threshold),
    )
    moved = ~plan.movable
    for user in users.tolist():
        if moved[user]:
            continue
        if (server := _best_in_reach(graph, search, capacity, inputs, user)) != NONE:
            if takes_free_room[user] and plan.move(user, server):
                inputs.may_leave[user] = False
            continue
        leaver, refuge, is_enough = _choose_leaver(graph, search, capacity, inputs, user)
        if leaver == NONE:
            continue
        server = int(plan.host[leaver])
        plan.move(leaver, refuge, REASON)
        inputs.may_leave[[user, leaver]], moved[leaver] = False, True
        # A move that may yet fail or be put off frees nothing that another can count on.
        if not (is_enough and capacity.frees_source and plan.move(user, server)):
            internals.keep_room(user, server, leaver)


@compiled
def _best_in_reach(graph: Graph, search: Search, capacity: Capacity, inputs: _Inputs, user: int) -> int:
    """The other server with room and the least delay."""
    best, best_ms = NONE, inputs.reach_ms[user]
    count = within(graph, search, inputs.station[user], best_ms)
    for server in search.found[: keep_fitting(capacity, user, search.found, count, inputs.fit_threshold)]:
        ms = search.ms[server]
        if server != capacity.host[user] and (ms < best_ms or (ms == best_ms and server < best)):
            best, best_ms = server, ms
    return best


@compiled
def _choose_leaver(
    graph: Graph, search: Search, capacity: Capacity, inputs: _Inputs, user: int
) -> tuple[int, int, bool]:
    """The service to move, where to, and whether that is enough. The lowest priority goes, if it can."""
    best, best_refuge, best_rank = NONE, NONE, (True, np.inf, np.inf, 0)
    for server, ms in _servers_to_clear(graph, search, capacity, inputs, user):
        lacking_gb = further_gb(capacity, user, server) - capacity.free_gb[server] - MEMORY_SLACK_GB
        lacking_mips = capacity.load_mips[server] + capacity.demand_mips[user]
        lacking_mips -= inputs.fit_threshold * capacity.mips[server]
        freed_gb = freed_mips = 0.0
        first, first_refuge = NONE, NONE
        for other in inputs.residents[inputs.first[server] : inputs.first[server + 1]]:
            priority = float(inputs.priority[other])
            if priority >= inputs.priority[user] or (False, priority, ms, server) >= best_rank:
                break
            gb, mips = capacity.memory_gb[other], capacity.demand_mips[other]
            helps = (lacking_gb > 0 and gb > 0) or (lacking_mips > 0 and mips > 0)
            if not (helps and inputs.may_leave[other]):
                continue
            refuge = _best_in_reach(graph, search, capacity, inputs, other)
            if refuge == NONE:
                inputs.may_leave[other] = False  # Spares the same search for the next in turn.
            elif gb >= lacking_gb and mips >= lacking_mips:
                best, best_refuge, best_rank = other, refuge, (False, priority, ms, server)
                break
            else:
                freed_gb, freed_mips = freed_gb + gb, freed_mips + mips
                if first == NONE:
                    first, first_refuge = other, refuge
        if first != NONE and freed_gb >= lacking_gb and freed_mips >= lacking_mips:
            rank = (True, float(inputs.priority[first]), ms, server)
            if rank < best_rank:
                best, best_refuge, best_rank = first, first_refuge, rank
    return best, best_refuge, not best_rank[0]


@compiled
def _servers_to_clear(
    graph: Graph, search: Search, capacity: Capacity, inputs: _Inputs, user: int
) -> list[tuple[int, float]]:
    """Those in reach that would take the service if they had the room, with their delays, least first."""
    reach_ms = inputs.reach_ms[user]
    count = explore(graph, search, inputs.station[user], reach_ms, 0)
    return [
        (server, search.ms[server])
        for server in search.found[:count]
        if search.ms[server] < reach_ms
        and server != capacity.host[user]
        and is_open_to(capacity, user, server)
    ]
