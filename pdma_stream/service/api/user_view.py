"""One user's service as the HTTP API shows it. The user's coordinates are never part of it."""

import math
from typing import Any

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.events import SERVER_STATES, zone_names
from pdma_stream.model.stations import CLOUD, EDGE
from pdma_stream.scheduler.learning.sources import SOURCES
from pdma_stream.scheduler.moves.holds import FROZEN, is_where_it_is_kept
from pdma_stream.scheduler.obstacles import why_not_moved
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import NEVER

DEVICE = "device"


def user_view(state: State, user: str) -> dict[str, Any] | None:
    """The user's service as of the last tick, or None if no tick has seen the user."""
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
    must_leave = server_state in ("draining", "down") or is_outside
    tier = _tier(state, row)
    should_move = late or must_leave or (covered and (not served or tier != EDGE))
    should_move |= users.held_by[row] == FROZEN.name
    held_by, why = why_not_moved(state, row, should_move)
    return {
        "user": user,
        "region": state.region,
        "time": state.last_tick_time,
        "status": _status(state, row, served),
        "station": name(users.station[row]),
        "server": name(users.host[row]),
        "address": _address(state, row),
        "server_state": server_state,
        "tier": tier,
        "in_flight_to": name(users.target[row]),
        "last_position_time": _finite(users.position_time[row]),
        "clock_behind_s": round(state.clocks_behind_s(np.array([row])).item()) or None,
        "misplaced": bool(users.is_misplaced[row]),
        "release_held": bool(state.presence.held()[row]),
        "cpu": users.cpu.item(row),
        "mips": users.mips.item(row),
        "memory_gb": users.memory_gb.item(row),
        "state_gb": users.copied_gb.item(row),
        "device_mips": users.device_mips.item(row) or None,
        "delay_ms": {"total": _finite(sum(filter(None, parts.values()))), **parts} if served else None,
        "delay_source": _delay_source(state, row) if served and tier != DEVICE else None,
        "late": late,
        "threshold_ms": max_delay_ms,
        "has_own_limit": not math.isnan(users.max_delay_ms[row]),
        "priority": int(users.priority[row]),
        "pinned": bool(users.pinned[row]),
        "kept_until": users.kept_until.item(row) if is_where_it_is_kept(state)[row] else None,
        "zones": zone_names(users.zones[row]),
        "outside_zones": is_outside,
        "session": None if users.session_time[row] == NEVER else "open" if users.session[row] else "closed",
        "last_command": _last_command(state, row),
        "last_move": _last_move(state, row),
        "held_by": held_by,
        "why_not_moved": why,
    }


def _status(state: State, row: int, served: bool) -> str:
    if not state.users.present[row]:
        return "absent"
    return "served" if served else "uncovered" if state.users.station[row] == NONE else "unserved"


def _address(state: State, row: int) -> str | None:
    host = state.users.host[row]
    return None if host == NONE else state.network.stations.address[host] or None


def _tier(state: State, row: int) -> str | None:
    users = state.users
    if users.host[row] == NONE:
        return DEVICE if users.on_device[row] else None
    return CLOUD if state.network.is_cloud[users.host[row]] else EDGE


def _delay_source(state: State, row: int) -> dict[str, Any]:
    users = state.users
    if not (state.settings.network.is_measured and users.delay_source[row]):
        source = "generated" if state.delays_are_generated else "model"
        return {"source": source, "samples": 0, "age_s": None, "modem_ms": None}
    return {
        "source": SOURCES[users.delay_source[row]],
        "samples": int(users.delay_samples[row]),
        "age_s": _finite((state.last_tick_time or 0) - users.delay_sample_time[row]),
        "modem_ms": _finite(users.modem_ms[row]),
    }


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


def _last_move(state: State, row: int) -> dict[str, Any] | None:
    """If the last command was a migration. Its real time goes by the ack's stamp."""
    users = state.users
    if NONE in (users.command_source[row], users.command_target[row]):
        return None
    is_acked = state.settings.acks.enabled and users.host[row] == users.command_target[row]
    return {
        "moved_gb": users.command_gb.item(row),
        "duration_s": users.command_s.item(row),
        "downtime_s": _finite(users.command_gb[row] * state.settings.migration.downtime_s_per_gb),
        "took_s": (is_acked and _finite(users.command_end_time[row] - users.command_time[row])) or None,
    }


def _finite(value: float) -> float | None:
    return round(float(value), 3) if math.isfinite(value) else None
