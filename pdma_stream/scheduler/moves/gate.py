"""The one gate that every placement and migration passes, so that no policy can forget a rule."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.collector import collector_paused
from pdma_stream.scheduler.moves.capacity import Capacity, RoomBounds, further_gb, lift, put, try_moves
from pdma_stream.scheduler.moves.holds import HOLDS, Mover
from pdma_stream.scheduler.state.needs import Zones
from pdma_stream.scheduler.state.network import UP
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server
from pdma_stream.scheduler.state.view import TickView
from pdma_stream.settings import Settings


class Urgency(IntEnum):
    UNLIMITED = 0
    DRAIN = 1
    ORDINARY = 2
    OPTIONAL = 3


@dataclass(slots=True)
class Move:
    user: int
    source: int
    target: int
    reason: str
    urgency: Urgency


def has_limits(settings: Settings) -> bool:
    limits = settings.limits
    return limits.migrations_per_tick is not None or limits.migrations_per_server is not None


def capacity_of(state: State, zones: Zones) -> Capacity:
    """Moves in flight hold CPU and memory at both ends. Doubts and kept room hold memory."""
    users, network, flights, count = state.users, state.network, state.flights, state.network.count
    bound_for = np.where(users.target == users.host, NONE, users.target)
    demand, any_flying = users.demand_mips, (bound_for != NONE).any()

    def held(amounts: Floats | None) -> Floats:
        hosted = sum_by_server(users.host, amounts, count)
        return hosted + sum_by_server(bound_for, amounts, count) if any_flying else hosted

    avoided = [users.row_of[u] * count + server for u, server in flights.avoid_until if u in users.row_of]
    kept_rooms = [
        (row, users.kept_room.item(row)) for row in np.flatnonzero(users.kept_room != NONE).tolist()
    ]
    rows, places = np.array(sorted({*flights.doubtful_places(), *kept_rooms}), np.int64).reshape(-1, 2).T
    reserved_gb = sum_by_server(places, users.memory_gb[rows], count)
    accepting = (network.state == UP) & network.own
    return Capacity(
        accepting=accepting,
        mips=network.stations.mips,
        load_mips=held(demand) + network.background_mips,
        free_gb=network.stations.memory_gb - held(users.memory_gb) - reserved_gb - network.background_gb,
        services=held(None) + network.others_services + (network.workload_mips > 0),
        demand_mips=demand,
        memory_gb=users.memory_gb,
        host=users.host.copy(),
        avoided=np.array(sorted(avoided), np.int64),
        reserved=rows * count + places,
        zones_of_user=zones.of_user,
        zone_of_server=zones.of_server,
        zones_allow=zones.allows,
        # A move that may yet fail or be put off frees nothing that another can count on.
        frees_source=not (state.settings.acks.enabled or has_limits(state.settings)),
        bounds=RoomBounds.unknown(accepting, users.memory_gb, state.settings.pdma.fit_threshold),
    )


class Gate:
    """Collects one tick's moves. It checks holds, zones and room as each is proposed, and then limits."""

    def __init__(self, state: State, view: TickView) -> None:
        self._settings, self._origin = state.settings, state.users.host
        self._priority = state.users.priority.copy()
        self.capacity = capacity_of(state, view.zones)
        self.moves: list[Move] = []
        self.kept_rooms: dict[int, int] = {}
        """By waiting user, the server on which room is being made."""
        self.held = {hold: hold.applies(state, view) for hold in HOLDS}
        self.movable = {mover: np.ones(len(state.users), bool) for mover in Mover}
        """The services that each mover may still move in this tick."""
        for hold, held in self.held.items():
            for mover in hold.stops if held.any() else ():
                self.movable[mover] &= ~held

    def settle(self, users: Ints | int) -> None:
        """A service gets at most one command in a tick."""
        for movable in self.movable.values():
            movable[users] = False

    def propose(self, mover: Mover, users: Ints, servers: Ints, reason: str, urgency: Urgency) -> Mask:
        """Take each move, in order, whose target has memory and takes new services. Returns which."""
        accepted = np.zeros(len(users), bool)
        try_moves(self.capacity, users, servers, self.movable[mover], accepted)
        users, servers = users[accepted], servers[accepted]
        self.settle(users)
        ends = zip(users.tolist(), self._origin[users].tolist(), servers.tolist(), strict=True)
        with collector_paused():
            for user, source, target in ends:
                if source == NONE:
                    self.moves.append(Move(user, source, target, "new", Urgency.UNLIMITED))
                else:
                    self.moves.append(Move(user, source, target, reason, urgency))
        return accepted

    def keep_room(self, user: int, server: int, leaver: int = NONE) -> None:
        """The service waits for this server, and nobody else gets the room that `leaver` leaves there."""
        capacity = self.capacity
        self.settle(user)
        self.kept_rooms[user] = server
        capacity.free_gb[server] -= further_gb(capacity, user, server)
        if leaver != NONE:
            capacity.load_mips[server] += min(capacity.demand_mips[user], capacity.demand_mips[leaver])
            self._priority[leaver] = self._priority[user]  # At a limit, the move is the waiting service's.

    def recall(self, user: int, server: int, reason: str, urgency: Urgency) -> None:
        """Ask for a service back from a server that it may have reached. Its host still has its room."""
        self.settle(user)
        self.moves.append(Move(user, server, int(self._origin[user]), reason, urgency))

    def apply_limits(self, find_delays: Callable[[], Floats]) -> list[Move]:
        """Take back the moves beyond the limits, and return them. Drains go first, then by priority."""
        if not has_limits(self._settings):
            return []
        delay_ms, limits = find_delays(), self._settings.limits
        per_tick, per_server = (
            np.inf if limit is None else limit
            for limit in (limits.migrations_per_tick, limits.migrations_per_server)
        )
        made: list[Move] = []
        deferred: list[Move] = []
        busy: Counter[int] = Counter()

        def rank(move: Move) -> tuple[int, float, float, int]:
            return move.urgency, -self._priority[move.user], -delay_ms[move.user], move.user

        for move in sorted(self.moves, key=rank):
            if move.urgency == Urgency.UNLIMITED:
                made.append(move)
            elif per_tick > 0 and max(busy[move.source], busy[move.target]) < per_server:
                per_tick -= 1
                busy.update((move.source, move.target))
                made.append(move)
            else:
                deferred.append(move)
                self._take_back(move)
        self.moves = made
        return deferred

    def _take_back(self, move: Move) -> None:
        capacity, host = self.capacity, int(self._origin[move.user])
        if move.target != host:
            lift(capacity, move.user)
            capacity.free_gb[move.target] += further_gb(capacity, move.user, move.target)
            capacity.host[move.user] = host
            put(capacity, move.user, host)
