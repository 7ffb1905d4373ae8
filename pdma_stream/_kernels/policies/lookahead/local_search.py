"""A local search: each service takes a better server, if need be by pushing another one on."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.capacity import MEMORY_SLACK_GB, Capacity
from pdma_stream._kernels.compiler import inner, kernel
from pdma_stream._kernels.policies.lookahead.alternatives import (
    Alternatives,
    alternatives_of,
    follow_memory,
    forget,
    take_first,
    toggle_server,
)
from pdma_stream._kernels.policies.lookahead.options import Options
from pdma_stream.arrays import NONE, Floats, Ints

ROUNDS = 3
_OVERLOAD_MS = 150.0
# Demand changes, so the last fifth below the overload threshold has a rising cost too.
_TIGHT_MS, _TIGHT_SHARE = 20.0, 0.22
LEAST_GAIN_MS = 0.01
_ROUNDING = 1e-9


class _Assignment(NamedTuple):
    """The servers' arrays have one more place, without limits, for the services on NONE."""

    at: Ints
    paid: Floats
    """Each service's server so far, and what that option costs it."""
    origin: Ints
    demand: Floats
    gb: Floats
    origin_gb: Floats
    """What a service frees by leaving its host."""
    load: Floats
    limit: Floats
    free_gb: Floats
    first: Ints
    after: Ints
    """With `first`, a linked list of each server's movable services."""
    least_pushed: Floats
    """The least that a service would pay on another server, with the cost of its load. NaN if unknown."""


def best_servers(
    options: Options, capacity: Capacity, users: Ints, priority: Ints, overload_threshold: float
) -> Ints:
    """A server for each of these users. They choose by priority, and then by what they have to gain."""
    # Services are renumbered by host. Most time goes to reading memory, and so a server's lie together.
    by_host = np.argsort(capacity.host[users], kind="stable")
    rows, number = users[by_host], np.argsort(by_host)
    options, priority = Options._make(column[rows] for column in options), priority[rows]
    assignment = _Assignment(
        at=capacity.host[rows],
        paid=options.staying,
        origin=capacity.host[rows],
        demand=capacity.demand_mips[rows],
        gb=capacity.memory_gb[rows],
        origin_gb=capacity.memory_gb[rows] * capacity.frees_source,
        load=np.append(capacity.load_mips, 0.0),
        limit=np.append(np.maximum(overload_threshold * capacity.mips, 1e-9), np.inf),
        free_gb=np.append(np.maximum(capacity.free_gb, 0) + MEMORY_SLACK_GB, np.inf),
        first=np.full(len(capacity.mips) + 1, NONE),
        after=np.full(len(rows), NONE),
        least_pushed=np.full(len(rows), np.nan),
    )
    in_turn = number[np.lexsort((options.cost[number, 0] - assignment.paid[number], -priority[number]))]
    alternatives = alternatives_of(
        options, assignment.origin, assignment.origin_gb, assignment.gb, assignment.free_gb
    )
    _improve(options, assignment, alternatives, in_turn, priority)
    return assignment.at[number]


@inner
def _load_cost(share: float) -> float:
    """The cost of a server's load, given as a share of its overload threshold."""
    if share > 1:
        return _TIGHT_MS + _OVERLOAD_MS * (1 + 9 * (share - 1))
    tight = max(0.0, 1 - (1 - share) / _TIGHT_SHARE)
    return _TIGHT_MS * tight * tight


@inner
def added_cost(load: float, limit: float, free_gb: float, more_mips: float, more_gb: float) -> float:
    return (
        np.inf
        if more_gb > max(free_gb, 0.0)
        else _load_cost((load + more_mips) / limit) - _load_cost(load / limit)
    )


@kernel
def _improve(
    options: Options, assignment: _Assignment, alternatives: Alternatives, users: Ints, priority: Ints
) -> None:
    """Give each user in turn the move, or pair of moves, that saves most. Nobody is pushed at first."""
    server, cost, count = options.server, options.cost, options.length
    at, paid, origin, least_pushed = (
        assignment.at,
        assignment.paid,
        assignment.origin,
        assignment.least_pushed,
    )
    demand, gb, origin_gb = assignment.demand, assignment.gb, assignment.origin_gb
    load, limit, free, first, after = (
        assignment.load,
        assignment.limit,
        assignment.free_gb,
        assignment.first,
        assignment.after,
    )
    with_memory, swaps, swapped = alternatives.with_memory, alternatives.swaps, NONE
    for user in users:
        after[user], first[at[user]] = first[at[user]], user
    for turn in range(ROUNDS * len(users)):
        user = users[turn % len(users)]
        source, mips = at[user], demand[user]
        left_gb = origin_gb[user] if source == origin[user] else gb[user]
        relief = -added_cost(load[source], limit[source], free[source], -mips, -left_gb)
        if priority[user] > priority[users[-1]] and turn < (ROUNDS - 1) * len(users):
            relief = 0.0  # Those of a lower priority get the first chances to relieve its server.
        best, choice, pushed, pushed_to = LEAST_GAIN_MS, NONE, NONE, NONE
        for option in range(count[user]):
            target, gain = server[user, option], paid[user] + relief - cost[user, option]
            if gain <= best:
                break
            if target == source or target < 0:
                continue
            taken_gb = origin_gb[user] if target == origin[user] else gb[user]
            alone = gain - added_cost(load[target], limit[target], free[target], mips, taken_gb)
            if alone > best:
                best, choice, pushed = alone, option, NONE
            following = first[target] if turn >= len(users) and gain > best + 1 else NONE
            if following != NONE and swapped != source:  # A swap needs no free memory there.
                toggle_server(alternatives, swapped, swaps)
                toggle_server(alternatives, source, swaps)
                swapped = source
            while following != NONE:
                other, following = following, after[following]
                untried = with_memory[other] | swaps[other]
                if not untried or priority[other] > priority[user]:
                    continue
                freed_gb = origin_gb[other] if target == origin[other] else gb[other]
                rest = gain + paid[other]
                rest -= added_cost(
                    load[target], limit[target], free[target], mips - demand[other], taken_gb - freed_gb
                )
                if np.isnan(least_pushed[other]):
                    least_pushed[other] = _least_pushed(options, assignment, other, with_memory[other])
                if rest - least_pushed[other] < best - _ROUNDING * abs(rest):
                    untried = swaps[other]
                while untried:
                    second, untried = take_first(untried)
                    onto, both = server[other, second], rest - cost[other, second]
                    if both <= best:
                        break
                    if onto == target or onto < 0:
                        continue
                    more_mips, more_gb = (
                        demand[other],
                        origin_gb[other] if onto == origin[other] else gb[other],
                    )
                    if onto == source:
                        # In a swap one must go first, while the other still holds its memory.
                        stuck = free[source] < more_gb and free[target] < taken_gb
                        if stuck and source == origin[user] and target == origin[other]:
                            continue
                        more_mips, more_gb, both = more_mips - mips, more_gb - left_gb, both - relief
                    both -= added_cost(load[onto], limit[onto], free[onto], more_mips, more_gb)
                    if both > best:
                        best, choice, pushed, pushed_to = both, option, other, second
        if choice != NONE and turn >= len(users):
            forget(alternatives, source, least_pushed)
            forget(alternatives, server[user, choice], least_pushed)
        if choice != NONE:
            _shift(assignment, alternatives, user, server[user, choice], cost[user, choice])
        if pushed != NONE:
            forget(alternatives, server[pushed, pushed_to], least_pushed)
            _shift(assignment, alternatives, pushed, server[pushed, pushed_to], cost[pushed, pushed_to])


@inner
def _least_pushed(options: Options, assignment: _Assignment, user: int, untried: int) -> float:
    """The least that the service would pay on one of the `untried` options, which all have the memory."""
    least = np.inf
    while untried:
        option, untried = take_first(untried)
        onto = options.server[user, option]
        if onto != assignment.at[user]:
            added = added_cost(
                assignment.load[onto], assignment.limit[onto], 0.0, assignment.demand[user], 0.0
            )
            least = min(least, options.cost[user, option] + added)
    return least


@inner
def _shift(assignment: _Assignment, alternatives: Alternatives, user: int, target: int, cost: float) -> None:
    at, origin, demand, gb, origin_gb = (
        assignment.at,
        assignment.origin,
        assignment.demand,
        assignment.gb,
        assignment.origin_gb,
    )
    load, free, first, after = assignment.load, assignment.free_gb, assignment.first, assignment.after
    source, ahead = at[user], first[at[user]]
    if ahead == user:
        first[source] = after[user]
    elif source != NONE:  # The list of unplaced services is never read, and may hold everyone.
        while after[ahead] != user:
            ahead = after[ahead]
        after[ahead] = after[user]
    after[user], first[target] = first[target], user
    load[source] -= demand[user]
    load[target] += demand[user]
    source_gb, target_gb = free[source], free[target]
    free[source] += origin_gb[user] if source == origin[user] else gb[user]
    free[target] -= origin_gb[user] if target == origin[user] else gb[user]
    follow_memory(alternatives, source, source_gb, free[source])
    follow_memory(alternatives, target, target_gb, free[target])
    at[user], assignment.paid[user] = target, cost
