"""Why a service that should move has not, as `pdma explain` tells it."""

import math

from pdma_stream.arrays import NONE
from pdma_stream.scheduler.costs import Costs
from pdma_stream.scheduler.moves.holds import (
    BORROWING,
    HOLDS,
    IN_CLOUD,
    IN_FLIGHT,
    LIMIT,
    MAKING_ROOM,
    ON_DEVICE,
    SHADOW,
    STARTING,
)
from pdma_stream.scheduler.state.network import DRAINING
from pdma_stream.scheduler.state.state import State

POLICY = "policy"
_RULES = {hold.name: hold.why for hold in HOLDS} | {
    LIMIT: "a limit on migrations, or on moves in flight, put its move off (the settings `limits`)",
    STARTING: "a server that it needs is starting (power.startup_s)",
    MAKING_ROOM: "room is being made for it, by moving a service of lower priority",
    BORROWING: "its region has no room for it, and has asked the other regions",
    SHADOW: "a command was advised, and `shadow` keeps it from being sent",
    "just_moved": "it has just moved, and a service moves at most once a tick",
}
_LEFT_TO_THE_POLICY = {
    "radio": "the radio alone takes longer than the limit, which no server can mend",
    "no_room": "no other server of its region that is up has the memory for it",
    "no_path": "its user has no path to any other server of its region that has the memory for it",
    "zones": "its zones limit where it can go",
    "avoiding": "it avoids some servers, because a move to them failed",
    POLICY: "the policy did not move it",
}
WHY_NOT_MOVED = _RULES | _LEFT_TO_THE_POLICY


def why_not_moved(state: State, row: int, should_move: bool) -> tuple[str, str] | tuple[None, None]:
    """A word and a sentence, as of the last tick. Where no rule held the service, the policy's reason counts.

    A service that need not move has only that reason, if the policy gave one and then left it alone.
    """
    users, reason = state.users, state.users.policy_reason[row]
    if not should_move:
        was_left = not users.held_by[row] and users.command_time[row] != state.last_tick_time
        return (POLICY, reason) if reason and was_left else (None, None)
    word = _obstacle(state, row)
    sentence = WHY_NOT_MOVED[word]
    if reason and word in _LEFT_TO_THE_POLICY:
        sentence = reason if word == POLICY else f"{sentence}; {reason}"
    return word, sentence


def _obstacle(state: State, row: int) -> str:
    """The rule that held the service, or else what the cost model says stood in its way."""
    users, costs = state.users, Costs(state, state.last_tick_time or 0)
    host, zones = users.host[row], costs.zones
    if users.target[row] != NONE:
        return IN_FLIGHT.name
    was_refused = users.held_by[row] == BORROWING and users.refusals[row]
    is_avoiding = any(user == users.id[row] for user, _ in state.flights.avoid_until)
    must_leave = state.network.is_in(DRAINING, users.host)[row] or zones.outside(users.host)[row]
    is_left_alone = users.held_by[row] in ("", BORROWING, IN_CLOUD.name, ON_DEVICE.name)
    if is_left_alone and math.isfinite(users.backhaul_ms[row]) and not must_leave:
        if users.on_device[row]:
            return "avoiding" if is_avoiding else ON_DEVICE.name
        if state.network.is_cloud[host]:
            return "avoiding" if is_avoiding else IN_CLOUD.name
    if users.held_by[row] not in ("", IN_CLOUD.name) and not was_refused:
        return str(users.held_by[row])
    if host != NONE and users.command_time[row] == state.last_tick_time and not zones.of_user[row]:
        return "just_moved"
    if zones.outside(users.host)[row]:
        return "zones"
    may_stay = host != NONE and state.network.state[host] != DRAINING
    if may_stay and costs.max_delay_ms[row] <= users.radio_ms[row] < math.inf:
        return "radio"
    if not len(with_memory := costs.servers_with_memory(row)):
        return "no_room" if zones.servers_for(row)[state.network.clouds].all() else "zones"
    if users.station[row] != NONE and not costs.backhaul.connects(users.station[row], with_memory).any():
        return "no_path"
    if not zones.servers_for(row)[with_memory].all():
        return "zones"
    return "avoiding" if is_avoiding else POLICY
