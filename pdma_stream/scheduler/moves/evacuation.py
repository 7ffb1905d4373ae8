"""Moves that the scheduler makes itself, whatever the policy: emptying servers and ending doubts."""

import numpy as np

from pdma_stream._kernels.capacity import ANY_LOAD
from pdma_stream.arrays import NONE, Mask
from pdma_stream.scheduler.moves.gate import OVERFLOW, Gate, Move, Urgency
from pdma_stream.scheduler.moves.holds import PINNED, Mover
from pdma_stream.scheduler.moves.tiers import RETURN
from pdma_stream.scheduler.state.flights import Flight
from pdma_stream.scheduler.state.network import DOWN, DRAINING, UP
from pdma_stream.scheduler.view import TickView


def fail_over(view: TickView, gate: Gate) -> None:
    """Start services whose server is down on another."""
    _evacuate(view, gate, Mover.FAILOVER, view.on_down, "server_down", Urgency.UNLIMITED)


def drain(view: TickView, gate: Gate) -> None:
    _evacuate(view, gate, Mover.SCHEDULER, view.on_draining, "drain", Urgency.DRAIN)


def move_into_zones(view: TickView, gate: Gate) -> None:
    _evacuate(view, gate, Mover.SCHEDULER, view.outside_zones, "zone", Urgency.DRAIN)


def _evacuate(view: TickView, gate: Gate, mover: Mover, leaving: Mask, reason: str, urgency: Urgency) -> None:
    """Move these services off their servers: by priority, and then the worst-off first."""
    if not leaving.any():
        return
    rows = np.flatnonzero(leaving & gate.movable[mover])
    delay_ms = np.where(view.covered[rows], view.communication_ms[rows], 0)
    for user in view.by_priority(rows[np.argsort(-delay_ms, kind="stable")]).tolist():
        _send(gate, user, _other_server(view, gate, user), reason, urgency, mover)


def repeat_doubtful(view: TickView, gate: Gate, doubts: dict[int, Flight], can_borrow: bool) -> list[int]:
    """Ask again for unanswered moves that the policy did not replace.

    Otherwise a move whose answer was lost would leave the service somewhere that we never learn of.
    Returns the new services that may be on a server that went down, and have nowhere else to go.
    """
    state, stranded = view.network.state, []
    for user, flight in sorted(doubts.items()):
        if not gate.movable[Mover.REPEAT][user]:
            continue
        host, is_pinned = gate.capacity.host[user], gate.held[PINNED][user]
        is_running = host != NONE and state[host] != DOWN
        may_leave = not (is_pinned and is_running)
        if may_leave and gate.propose_held(
            Mover.REPEAT, user, flight.target, flight.reason, Urgency.ORDINARY
        ):
            continue
        # It is served meanwhile, and any other server might be slower.
        is_optional = view.on_device[user] or (view.in_cloud[user] and flight.reason == RETURN)
        other = NONE if is_optional else _other_server(view, gate, user, flight.target)
        if _send(
            gate, user, other, "delay" if flight.reason == OVERFLOW else flight.reason, Urgency.ORDINARY
        ):
            continue
        may_return = is_running and not view.outside_zones[user]
        if host == NONE and (state[flight.target] == DOWN or view.on_device[user]):
            gate.settle(user)
            stranded.append(user)
        elif state[flight.target] == DOWN and may_return:
            gate.recall(user, flight.target, "server_down", Urgency.UNLIMITED)
        elif may_return and state[host] < DRAINING and not is_pinned:
            if state[flight.target] != UP:
                gate.recall(user, flight.target, "drain", Urgency.DRAIN)
            elif can_borrow or is_optional:
                # One region would take any other server. This one has only its own, and the doubt must end.
                gate.recall(user, flight.target, flight.reason, Urgency.ORDINARY)
    return stranded


def place_waiting(view: TickView, gate: Gate, deferred: list[Move]) -> None:
    """Give new users the room that had been promised to moves which a limit then put off."""
    freed = np.zeros(len(gate.capacity.mips), bool)
    freed[[move.target for move in deferred]] = True
    is_new = view.covered & (gate.capacity.host == NONE) & ~view.on_device
    waiting = np.flatnonzero(gate.movable[Mover.SCHEDULER] & is_new)
    for user in view.by_priority(waiting).tolist():
        _send(gate, user, view.costs.least_delay(user, freed), "new", Urgency.UNLIMITED)


def _send(
    gate: Gate, user: int, server: int, reason: str, urgency: Urgency, mover: Mover = Mover.SCHEDULER
) -> bool:
    if server == NONE:
        return False
    return bool(gate.propose(mover, np.array([user]), np.array([server]), reason, urgency)[0])


def _other_server(view: TickView, gate: Gate, user: int, near: int = NONE) -> int:
    """The best server but its own, with CPU to spare if possible.

    That is the one with the least delay. If none can be reached, it is the nearest to `near` or to its host.
    """
    costs, host = view.costs, gate.capacity.host.item(user)
    loads = (view.settings.pdma.fit_threshold, ANY_LOAD)
    for max_utilization in loads if view.covered[user] else ():
        if (best := costs.least_delay_elsewhere(user, max_utilization)) != NONE:
            return best
    if np.isfinite(view.communication_ms[user]) or (view.covered[user] and view.has_fallback[user]):
        return NONE  # It works where it is, or in a cloud or on its device, and would be cut off elsewhere.
    for max_utilization in loads:
        if len(servers := costs.servers_with_room(user, max_utilization)):
            return int(servers[costs.move_km(np.array([host if near == NONE else near]), servers).argmin()])
    return NONE
