"""A service for which its region has no room asks for some in another region, and gets it a tick later."""

import numpy as np

from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.scheduler.moves.gate import Gate, Urgency
from pdma_stream.scheduler.moves.holds import Mover
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.view import TickView

REFUSALS_BEFORE_A_RELEASE = 2
"""One is not enough, since room may be about to come free, such as that of a move in flight."""


def fail_over(view: TickView, gate: Gate) -> None:
    _use_grants(view, gate, view.on_down, Mover.FAILOVER, "server_down", Urgency.UNLIMITED)


def serve_at_home(view: TickView, gate: Gate) -> None:
    """A grant may be for one of the region's own servers. The policy could give that room to another."""
    rows = _is_unserved(view) & view.network.own[view.users.granted_server]
    _use_grants(view, gate, rows, Mover.SCHEDULER, "delay", Urgency.ORDINARY)


def move_the_rest(view: TickView, gate: Gate) -> None:
    """This comes after the policy, so room that has come free in the region is used first."""
    _use_grants(view, gate, view.on_draining, Mover.SCHEDULER, "drain", Urgency.DRAIN)
    _use_grants(view, gate, view.outside_zones, Mover.SCHEDULER, "zone", Urgency.DRAIN)
    _use_grants(view, gate, _is_unserved(view), Mover.SCHEDULER, "delay", Urgency.ORDINARY)


def _use_grants(view: TickView, gate: Gate, rows: Mask, mover: Mover, reason: str, urgency: Urgency) -> None:
    granted = view.users.granted_server
    for user in np.flatnonzero(rows & (granted != NONE)).tolist():
        gate.propose_held(mover, user, granted.item(user), reason, urgency)


def _is_unserved(view: TickView) -> Mask:
    """Its user has no service, or no path to it."""
    return np.asarray(view.covered & np.isinf(view.costs.staying_ms) & ~view.on_down & ~view.on_device)


def may_wait(state: State) -> Mask:
    """The services that are not yet to be released for want of a server."""
    return state.can_borrow & (state.users.refusals < REFUSALS_BEFORE_A_RELEASE)


def asking(state: State, view: TickView, gate: Gate, awaiting_start: Ints) -> Mask:
    """The services that need a server at the end of the tick, apart from those whose server is down."""
    if not state.can_borrow:
        return np.zeros(len(state.users), bool)
    movable = gate.movable[Mover.SCHEDULER] & ~view.on_down
    movable[awaiting_start] = False
    unserved = movable & _is_unserved(view)
    # Where the region has room, it is the policy that has left the user without, as it might in one region.
    rows = np.flatnonzero(unserved & ~state.among({user for user, _ in state.flights.avoid_until}))
    if len(rows):
        unserved[rows] = ~view.costs.has_room_somewhere(rows, state.network.own)
    return unserved | (movable & (view.on_draining | view.outside_zones))
