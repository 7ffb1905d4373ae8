"""A new or late service with no room in reach has one of lower priority, the victim, moved out of its way.

`pdma` and `lookahead` do this before their other moves, while every service can still be moved.
"""

import numpy as np

from pdma_stream import Plan
from pdma_stream._kernels.policies.preemption import PreemptionInputs, best_in_reach, choose_victim
from pdma_stream.model import NONE, Ints, Mask

REASON = "make_room"


def outranking(plan: Plan) -> Ints:
    """The new and late services that have a higher priority than some other, the highest first."""
    priorities = plan.priority[plan.movable]
    if not len(priorities) or priorities.min() == priorities.max():
        return np.empty(0, np.int64)
    late = plan.late
    waiting = np.concatenate([late[np.argsort(-plan.communication_ms[late], kind="stable")], plan.new])
    return plan.by_priority(waiting[plan.priority[waiting] > priorities.min()])


def use_reservations(plan: Plan) -> None:
    """Move the services whose reserved room is free now. The others wait, while a service is leaving it."""
    waiting = plan.by_priority(np.flatnonzero(plan.movable & (plan.reserved_on != NONE)))
    if not len(waiting):
        return
    being_left = set(plan.host[plan.in_flight_to != NONE].tolist())
    for user, server in zip(waiting.tolist(), plan.reserved_on[waiting].tolist(), strict=True):
        if plan.fits(user, server, plan.settings.pdma.fit_threshold):
            plan.move(user, server)
        elif server in being_left:
            plan.reserve(user, server)


def make_room(plan: Plan, users: Ints, takes_free_room: Mask) -> None:
    """Serve each of these in turn. One that has room in reach goes there only if it `takes_free_room`."""
    if not len(users):
        return
    costs, count = plan.cost_arrays, len(plan.server_ids)
    hosted = np.flatnonzero(plan.movable & (plan.host != NONE))
    hosted = hosted[np.lexsort((-plan.communication_ms[hosted], plan.priority[hosted], plan.host[hosted]))]
    inputs = PreemptionInputs(
        priority=plan.priority.copy(),
        hosted=hosted,
        first=np.searchsorted(plan.host[hosted], np.arange(count + 1)),
        may_leave=plan.movable,
        fit_threshold=float(plan.settings.pdma.fit_threshold),
        servers=np.empty(count, np.int64),
        servers_ms=np.empty(count),
    )
    moved = ~plan.movable
    for user in users.tolist():
        if moved[user]:
            continue
        if (server := best_in_reach(costs, inputs, user)) != NONE:
            if takes_free_room[user] and plan.move(user, server):
                inputs.may_leave[user] = False
            continue
        victim, victims_target, is_enough = choose_victim(costs, inputs, user)
        if victim == NONE:
            continue
        server = int(plan.host[victim])
        plan.move(victim, victims_target, REASON)
        inputs.may_leave[[user, victim]], moved[victim] = False, True
        # A move that may yet fail or be put off frees nothing that another can count on.
        if not (is_enough and costs.capacity.frees_source and plan.move(user, server)):
            plan.reserve(user, server, victim)
