"""Why a service may not move. The gate enforces this table, and `pdma explain` quotes it."""

from collections.abc import Callable
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.view import TickView


class Mover(Flag):
    """Who proposes a move."""

    FAILOVER = auto()
    """The scheduler, for a service whose server is down."""
    SCHEDULER = auto()
    """The scheduler otherwise: a drain, a repeated move, or emptying a server to save power."""
    POLICY = auto()
    ANYONE = FAILOVER | SCHEDULER | POLICY


class Hold(NamedTuple):
    name: str
    stops: Mover
    applies: Callable[[State, TickView], Mask]
    why: str


def _is_absent(state: State, view: TickView) -> Mask:
    return ~state.users.present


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
    """Its positions go to the next region already, so those that a policy would see are out of date."""
    return view.leaving


ABSENT = Hold("absent", Mover.ANYONE, _is_absent, "its user has no recent position")
IN_FLIGHT = Hold(
    "in_flight", Mover.ANYONE, _is_in_flight, "a move is in flight, and has not been acknowledged"
)
COOLDOWN = Hold(
    "cooldown",
    Mover.SCHEDULER | Mover.POLICY,
    _is_cooling_down,
    "it is resting after its last move (limits.cooldown_ticks)",
)
HAND_OVER = Hold(
    "hand_over",
    Mover.POLICY,
    _is_leaving_the_region,
    "its user is in another region, which takes it over once its last move is answered",
)
HOLDS = (ABSENT, IN_FLIGHT, COOLDOWN, HAND_OVER)
"""Where several apply, the first is given as the reason."""

LIMIT, STARTING = "limit", "starting"
"""These hold a move that was allowed: a limit put it off, or its target is starting."""
