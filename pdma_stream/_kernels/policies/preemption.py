"""Chooses the victim of a preemption: a service of lower priority that moves out of another's way."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.assign import picker
from pdma_stream._kernels.capacity import is_open_to, shortfall
from pdma_stream._kernels.compiler import inlined, kernel
from pdma_stream._kernels.costs import CostArrays, fitting_in_reach, is_late, reach_ms, servers_by_delay
from pdma_stream.arrays import NONE, Floats, Ints, Mask


class PreemptionInputs(NamedTuple):
    priority: Ints
    hosted: Ints
    """The services by server, the lowest priority first. Server s has those from `first[s]` on."""
    first: Ints
    may_leave: Mask
    """A service that finds no other server is cleared here, which spares the same search next time."""
    fit_threshold: float
    servers: Ints
    servers_ms: Floats
    """This and the field before it are buffers, with a place for each server."""


class Preemption(NamedTuple):
    victim: int
    """NONE if no service can make room."""
    victims_target: int
    is_enough: bool
    """Whether this one move makes the room. Otherwise more services must follow in later ticks."""


@inlined
def _delay(
    costs: CostArrays, inputs: PreemptionInputs, user: int, server: int, ms: float, to_beat: tuple[float, int]
) -> tuple[float, int]:
    return to_beat if server == costs.capacity.host[user] else (ms, server)


_pick = picker(_delay)


@kernel
def best_in_reach(costs: CostArrays, inputs: PreemptionInputs, user: int) -> int:
    """Of the other servers on which the service would fit and be on time, that with the least delay."""
    found = fitting_in_reach(costs, user, inputs.fit_threshold)
    return _pick(costs, inputs, user, found, inputs.fit_threshold, (np.inf, NONE))


@kernel
def choose_victim(costs: CostArrays, inputs: PreemptionInputs, user: int) -> Preemption:
    """One move that is enough comes first, then the lowest priority, and then the least delay."""
    capacity, priority = costs.capacity, inputs.priority
    best, best_target, best_rank = NONE, NONE, (True, np.inf, np.inf, 0)
    for index in range(_list_servers_to_clear(costs, user, inputs.servers, inputs.servers_ms)):
        server, ms = inputs.servers[index], inputs.servers_ms[index]
        lacking_gb, lacking_mips = shortfall(capacity, user, server, inputs.fit_threshold)
        freed_gb = freed_mips = 0.0
        first, first_target = NONE, NONE
        for other in inputs.hosted[inputs.first[server] : inputs.first[server + 1]]:
            rank = (False, float(priority[other]), ms, server)
            if priority[other] >= priority[user] or rank >= best_rank:
                break
            gb, mips = capacity.memory_gb[other], capacity.demand_mips[other]
            helps = (lacking_gb > 0 and gb > 0) or (lacking_mips > 0 and mips > 0)
            if not (helps and inputs.may_leave[other]):
                continue
            target = best_in_reach(costs, inputs, other)
            if target == NONE:
                inputs.may_leave[other] = False
            elif gb >= lacking_gb and mips >= lacking_mips:
                best, best_target, best_rank = other, target, rank
                break
            else:
                freed_gb, freed_mips = freed_gb + gb, freed_mips + mips
                if first == NONE:
                    first, first_target = other, target
        if first != NONE and freed_gb >= lacking_gb and freed_mips >= lacking_mips:
            rank = (True, float(priority[first]), ms, server)
            if rank < best_rank:
                best, best_target, best_rank = first, first_target, rank
    return Preemption(best, best_target, not best_rank[0])


@inlined
def _list_servers_to_clear(costs: CostArrays, user: int, out_servers: Ints, out_ms: Floats) -> int:
    """List those in reach that would take the service if they had the room, and return how many."""
    found, count = servers_by_delay(costs, user, reach_ms(costs, user), True), 0
    for server in found.stations:
        is_other = server != costs.capacity.host[user]
        if (
            is_other
            and not is_late(costs, user, found.ms[server])
            and is_open_to(costs.capacity, user, server)
        ):
            out_servers[count], out_ms[count] = server, found.ms[server]
            count += 1
    return count
