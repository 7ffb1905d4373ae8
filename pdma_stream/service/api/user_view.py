"""One user's service as the HTTP API shows it. The user's coordinates are never part of it."""

import math
from typing import Any

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.events import SERVER_STATES, zone_names
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, keep_fitting
from pdma_stream.scheduler.moves.gate import capacity_of
from pdma_stream.scheduler.moves.holds import HOLDS, IN_FLIGHT, LIMIT, MAKING_ROOM, SHADOW, STARTING
from pdma_stream.scheduler.state.needs import Zones
from pdma_stream.scheduler.state.network import DRAINING
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import NEVER

WHY_NOT_MOVED = {hold.name: hold.why for hold in HOLDS} | {
    LIMIT: "a limit put its move off (limits.migrations_per_tick or limits.migrations_per_server)",
    STARTING: "a server that it needs is starting (power.startup_s)",
    MAKING_ROOM: "room is being made for it, by moving a service of lower priority",
    SHADOW: "a command was advised, and `shadow` keeps it from being sent",
    # A policy gives no reasons, so the rest are inferred.
    "just_moved": "it has just moved, to the best server that the policy found",
    "avoiding": "the policy chose no other server, and some are avoided because a move to them failed",
    "radio": "the radio alone takes longer than the limit, which no server can mend",
    "no_room": "no other server of its region that is up has the memory for it",
    "zones": "its zones hold it: no server in them has room and is worth the move",
    "policy": "the policy found no server with room that is worth the move",
}


def user_view(state: State, user: str) -> dict[str, Any] | None:
    """As of the last tick. None for a user that no tick has seen."""
    users, name = state.users, state.network.name
    if (row := users.row_of.get(user)) is None:
        return None
    parts = {
        part: _finite(getattr(users, f"{part}_ms")[row])
        for part in ("radio", "backhaul", "computation", "migration")
    }
    served = None not in parts.values()
    communication_ms = users.radio_ms[row] + users.backhaul_ms[row]
    covered = users.station[row] != NONE
    max_delay_ms, zones = state.max_delay_ms().item(row), state.zones()
    late = bool(covered and users.host[row] != NONE and communication_ms >= max_delay_ms)
    is_outside = bool(zones.outside(users.host)[row])
    server_state = None if users.host[row] == NONE else SERVER_STATES[state.network.state[users.host[row]]]
    draining = server_state == "draining"
    should_move = late or draining or is_outside or (covered and not served)
    held_by = _held_by(state, row, zones) if should_move else None
    return {
        "user": user,
        "region": state.region,
        "time": state.last_tick_time,
        "status": _status(state, row, served),
        "station": name(users.station[row]),
        "server": name(users.host[row]),
        "server_state": server_state,
        "in_flight_to": name(users.target[row]),
        "last_position_time": _finite(users.position_time[row]),
        "clock_behind_s": _clock_behind_s(state, row),
        "release_held": bool(state.presence.held()[row]),
        "cpu": users.cpu.item(row),
        "mips": users.mips.item(row),
        "memory_gb": users.memory_gb.item(row),
        "delay_ms": {"total": _finite(sum(filter(None, parts.values()))), **parts} if served else None,
        "late": late,
        "threshold_ms": max_delay_ms,
        "has_own_limit": not math.isnan(users.max_delay_ms[row]),
        "priority": int(users.priority[row]),
        "pinned": bool(users.pinned[row]),
        "zones": zone_names(users.zones[row]),
        "outside_zones": is_outside,
        "session": None if users.session_time[row] == NEVER else "open" if users.session[row] else "closed",
        "last_command": _last_command(state, row),
        "held_by": held_by,
        "why_not_moved": held_by and WHY_NOT_MOVED[held_by],
    }


def _status(state: State, row: int, served: bool) -> str:
    if not state.users.present[row]:
        return "absent"
    return "uncovered" if state.users.station[row] == NONE else "served" if served else "unserved"


def _clock_behind_s(state: State, row: int) -> int | None:
    """Arrival is known to within an interval, so less than that is not told."""
    behind_s = state.users.heard_time.item(row) - state.users.position_time.item(row)
    return round(behind_s) if behind_s >= state.settings.time.interval_s else None


def _last_command(state: State, row: int) -> dict[str, Any] | None:
    users, name = state.users, state.network.name
    if not math.isfinite(users.command_time[row]):
        return None
    return {
        "time": int(users.command_time[row]),
        "source": name(users.command_source[row]),
        "target": name(users.command_target[row]),
        "reason": users.command_reason[row],
    }


def _held_by(state: State, row: int, zones: Zones) -> str:
    users, network = state.users, state.network
    if users.target[row] != NONE:
        return IN_FLIGHT.name
    if users.held_by[row]:
        return str(users.held_by[row])
    if users.host[row] != NONE and users.command_time[row] == state.last_tick_time and not zones.of_user[row]:
        return "just_moved"
    may_stay = users.host[row] != NONE and network.state[users.host[row]] != DRAINING
    if zones.outside(users.host)[row]:
        return "zones"
    if may_stay and state.max_delay_ms()[row] <= users.radio_ms[row] < math.inf:
        return "radio"
    # The gate's own account, in which moves in flight or in doubt hold memory too.
    capacity = capacity_of(state, zones)
    others = np.flatnonzero(np.arange(network.count) != users.host[row])
    anywhere = capacity._replace(avoided=capacity.avoided[:0], zones_of_user=np.zeros(len(users), np.int64))
    with_room = others[: keep_fitting(anywhere, row, others, len(others), ANY_LOAD)]
    if not len(with_room):
        return "no_room"
    if not zones.servers_for(row)[with_room].all():
        return "zones"
    return "avoiding" if any(user == users.id[row] for user, _ in state.flights.avoid_until) else "policy"


def _finite(value: float) -> float | None:
    return round(float(value), 3) if math.isfinite(value) else None
