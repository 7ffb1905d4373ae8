"""Why a service may not move. The gate enforces this table, and `pdma explain` quotes it."""

from collections.abc import Callable
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.view import TickView


class Mover(Flag):
    """Who proposes a move."""

    FAILOVER = auto()
    """The scheduler, for a service whose server is down."""
    SCHEDULER = auto()
    """The scheduler otherwise: for a drain, for a zone, or to empty a server and save power."""
    REPEAT = auto()
    """The scheduler, asking again for a move that got no answer."""
    RETURN = auto()
    """The scheduler, taking a service from a cloud or a device to a server that is faster."""
    POLICY = auto()
    OPERATOR = auto()
    AUTOMATIC = FAILOVER | SCHEDULER | REPEAT | RETURN | POLICY
    ANYONE = AUTOMATIC | OPERATOR


class Hold(NamedTuple):
    name: str
    stops: Mover
    applies: Callable[[State, TickView], Mask]
    why: str


def _is_absent(state: State, view: TickView) -> Mask:
    return view.departed


def _lacks_needs(state: State, view: TickView) -> Mask:
    return state.lacks_needs()


def _is_pinned(state: State, view: TickView) -> Mask:
    """Wherever it may be running, it stays. So of an unanswered move, only a repeat does no harm."""
    users = state.users
    if not users.pinned.any():
        return users.pinned
    may_be_running = (users.host != NONE) & ~view.on_down
    rows, servers = np.array(state.flights.doubtful_places(), np.int64).reshape(-1, 2).T
    may_be_running[rows[state.network.state[servers] != DOWN]] = True
    return np.asarray(users.pinned & may_be_running)


def _is_frozen(state: State, view: TickView) -> Mask:
    return np.asarray((state.users.host != NONE) & view.is_frozen)


def _awaits_failover(state: State, view: TickView) -> Mask:
    """A station that was removed is no monitor's mistake, so its services go."""
    if not state.failover_waits:
        return np.zeros(len(state.users), bool)
    is_reported = np.append((state.network.state == DOWN) & state.network.has_server, False)
    waits = is_reported[state.users.host]
    for row, server in state.flights.doubtful_places():  # A move in flight may have got there.
        waits[row] |= is_reported[server]
    return np.asarray(waits)


def is_where_it_is_kept(state: State) -> Mask:
    """The services that are, or may be, on the server where an operator still keeps them."""
    users = state.users
    is_asked = (users.kept_until > (state.last_tick_time or 0)) & (users.kept_on != NONE)
    if not is_asked.any():
        return np.asarray(is_asked)
    is_there = (users.host == users.kept_on) | (users.target == users.kept_on)
    for row, server in state.flights.doubtful_places():
        is_there[row] |= server == users.kept_on[row]
    return np.asarray(is_asked & is_there)


def _is_kept(state: State, view: TickView) -> Mask:
    return is_where_it_is_kept(state) & ~view.on_down & ~state.network.is_in(DOWN, state.users.kept_on)


def _is_in_flight(state: State, view: TickView) -> Mask:
    return np.asarray(state.users.target != NONE)


def _is_cooling_down(state: State, view: TickView) -> Mask:
    users, settings = state.users, state.settings
    # An acknowledged move is dated by the tick after it, which is already a tick of rest.
    first_rest = users.moved_tick + (0 if settings.acks.enabled else 1)
    return np.asarray(
        (users.host != NONE) & (state.tick_number < first_rest + settings.limits.cooldown_ticks)
    )


def _is_leaving_the_region(state: State, view: TickView) -> Mask:
    """Its positions go to the next region already. Any further move would also put the hand-over off."""
    return view.leaving


def _is_in_a_cloud(state: State, view: TickView) -> Mask:
    return view.in_cloud


def _is_on_its_device(state: State, view: TickView) -> Mask:
    return view.on_device


def _rests_in_a_cloud(state: State, view: TickView) -> Mask:
    users = state.users
    is_served = np.isfinite(view.communication_ms)
    return np.asarray(view.in_cloud & is_served & (view.time < users.command_time + users.cloud_rest_s))


ABSENT = Hold("absent", Mover.ANYONE, _is_absent, "its user has no recent position")
IN_FLIGHT = Hold(
    "in_flight", Mover.ANYONE, _is_in_flight, "a move is in flight, and has not ended or been acknowledged"
)
NEEDS_LOST = Hold(
    "needs_lost",
    Mover.ANYONE,
    _lacks_needs,
    "`pdma recover` lost its needs, and they have not been sent again",
)
PINNED = Hold(
    "pinned",
    Mover.ANYONE & ~Mover.REPEAT,
    _is_pinned,
    "it is pinned, and moves only if its server goes down",
)
FROZEN = Hold("frozen", Mover.AUTOMATIC, _is_frozen, "the scheduler is frozen, until `pdma resume`")
FAILOVER_WAITS = Hold(
    "failover_waits",
    Mover.AUTOMATIC,
    _awaits_failover,
    "so many servers are reported down that failover waits (servers.max_down_share)",
)
KEPT = Hold(
    "kept",
    Mover.AUTOMATIC & ~Mover.REPEAT,
    _is_kept,
    "an operator has moved it, and keeps it there for a while",
)
COOLDOWN = Hold(
    "cooldown",
    Mover.ANYONE & ~Mover.FAILOVER,
    _is_cooling_down,
    "it is resting after its last move (limits.cooldown_ticks)",
)
HAND_OVER = Hold(
    "hand_over",
    Mover.ANYONE,
    _is_leaving_the_region,
    "its user is in another region, which takes it over once its last move is answered or has timed out",
)
CLOUD_REST = Hold(
    "cloud_rest",
    Mover.RETURN,
    _rests_in_a_cloud,
    "its last return from the cloud did not last, so it stays there for a while",
)
IN_CLOUD = Hold(
    "in_cloud",
    Mover.POLICY,
    _is_in_a_cloud,
    "it runs in the cloud, and no edge server with room would give less delay; room is memory, and CPU up "
    "to pdma.fit_threshold",
)
ON_DEVICE = Hold(
    "on_device",
    Mover.POLICY,
    _is_on_its_device,
    "it runs on its user's device, and no server with room would be faster",
)
HOLDS = (
    ABSENT,
    IN_FLIGHT,
    NEEDS_LOST,
    PINNED,
    FROZEN,
    FAILOVER_WAITS,
    KEPT,
    COOLDOWN,
    HAND_OVER,
    CLOUD_REST,
    IN_CLOUD,
    ON_DEVICE,
)
"""Where several apply, the first is given as the reason."""

LIMIT, STARTING, MAKING_ROOM, SHADOW = "limit", "starting", "making_room", "shadow"
"""These hold a move that was allowed: it was put off, its target is not ready, or it was only advised."""
BORROWING = "borrowing"
"""It needs a server, and its region has asked the others for one."""
