"""How far each drain has come, and what blocks it."""

from collections import Counter, defaultdict

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.model.results import Drain
from pdma_stream.scheduler.moves.holds import (
    BORROWING,
    FROZEN,
    IN_CLOUD,
    KEPT,
    LIMIT,
    NEEDS_LOST,
    PINNED,
    SHADOW,
)
from pdma_stream.scheduler.state.network import DRAINING
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server

_BLOCKING_HOLDS = (PINNED.name, KEPT.name, FROZEN.name, NEEDS_LOST.name, SHADOW)


def drains_of(state: State) -> list[Drain]:
    """After a tick: the region's own draining servers, and others' that hold its services."""
    users, network = state.users, state.network
    is_draining = network.state == DRAINING
    if not is_draining.any():
        return []
    doubts = np.array([server for _, server in state.flights.doubtful_places()], np.int64)
    bound_for = np.append(np.where(users.target == users.host, NONE, users.target), doubts)
    arriving = sum_by_server(bound_for, None, network.count)
    services = sum_by_server(users.host, None, network.count) + network.others_services
    blocked: defaultdict[int, Counter[str]] = defaultdict(Counter)
    avoiding = {user for user, _ in state.flights.avoid_until}
    for row in np.flatnonzero(network.is_in(DRAINING, users.host)).tolist():
        if cause := _blocked_by(state, row, avoiding):
            blocked[users.host.item(row)][cause] += 1
    for flights in state.flights.by_user.values():
        for server in {flight.target for flight in flights if not flight.open}:
            if is_draining[server] and users.host[users.row_of[flights[0].user]] != server:
                blocked[server]["unanswered"] += 1
    return [
        Drain(
            server=network.stations.id[server],
            is_own=bool(network.own[server]),
            services=int(services[server]),
            arriving=int(arriving[server]),
            blocked=dict(sorted(blocked[server].items())),
        )
        for server in np.flatnonzero(is_draining & (network.own | (services + arriving > 0))).tolist()
    ]


def _blocked_by(state: State, row: int, avoiding: set[str]) -> str | None:
    """None while the service is leaving, or waits for something that time will bring."""
    users = state.users
    if any(not flight.open for flight in state.flights.by_user.get(users.id[row], ())):
        return "unanswered"
    held_by: str = users.held_by[row]
    if users.target[row] != NONE or (users.command_time[row] == state.last_tick_time and not held_by):
        return None
    if held_by in _BLOCKING_HOLDS:
        return held_by
    if held_by == LIMIT:
        return LIMIT if 0 in _limits(state) else None
    if held_by == BORROWING and not users.refusals[row]:
        return None
    if held_by in ("", BORROWING, IN_CLOUD.name):
        if state.is_frozen:
            return FROZEN.name
        return "failed" if users.id[row] in avoiding else "no_room"
    return None


def _limits(state: State) -> list[int | None]:
    return [most for name, most in vars(state.settings.limits).items() if name != "cooldown_ticks"]
