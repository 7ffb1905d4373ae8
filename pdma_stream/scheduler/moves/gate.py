"""The one gate that every placement and migration passes, so that no policy can forget a rule."""

from dataclasses import dataclass
from enum import IntEnum
from operator import attrgetter

import numpy as np

from pdma_stream._kernels.capacity import ANY_LOAD, Capacity, reserve_memory, take_back, try_moves
from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.collector import collector_paused
from pdma_stream.scheduler.moves.holds import HOLDS, Mover
from pdma_stream.scheduler.moves.limits import is_stuck, within_limits
from pdma_stream.scheduler.state.network import UP
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.view import TickView

OVERFLOW, OFFLOAD, MANUAL = "overflow", "offload", "manual"


class Urgency(IntEnum):
    UNLIMITED = 0
    MANUAL = 1
    DRAIN = 2
    ORDINARY = 3
    OPTIONAL = 4


@dataclass(slots=True)
class Move:
    user: int
    source: int
    target: int
    reason: str
    urgency: Urgency


class Gate:
    """Collects one tick's moves. It checks holds, zones and room as each is proposed, and then limits."""

    def __init__(self, state: State, view: TickView) -> None:
        self._state, self._view, self._origin = state, view, view.costs.hosts
        self._priority = state.users.priority.copy()
        self.capacity = view.costs.capacity
        for cloud, share_gb in state.cloud_shares_gb.items():
            at = state.network.index_of[cloud]
            self.capacity.free_gb[at] = min(self.capacity.free_gb[at], share_gb)
        self.moves: list[Move] = []
        self.reservations: dict[int, int] = {}
        """By waiting user, the server on which room is being made."""
        self.policy_reasons = np.full(len(state.users), "", object)
        """Why the policy leaves each service where it is, if it says."""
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
        return self._take(self.capacity, mover, users, servers, reason, urgency)

    def propose_cloud(
        self, mover: Mover, users: Ints, clouds: Ints, urgency: Urgency, max_utilization: float = ANY_LOAD
    ) -> Mask:
        """As `propose`. Only this way leads to a cloud, so no policy takes one for an edge server."""
        network = self._view.network
        capacity = self.capacity._replace(accepting=network.is_cloud & (network.state == UP))
        reason = MANUAL if mover is Mover.OPERATOR else OVERFLOW
        return self._take(capacity, mover, users, clouds, reason, urgency, max_utilization)

    def _take(
        self,
        capacity: Capacity,
        mover: Mover,
        users: Ints,
        servers: Ints,
        reason: str,
        urgency: Urgency,
        max_utilization: float = ANY_LOAD,
    ) -> Mask:
        accepted = try_moves(capacity, users, servers, self.movable[mover], max_utilization)
        users, servers = users[accepted], servers[accepted]
        self.settle(users)
        columns = users, self._origin[users], servers, self._view.on_device[users]
        with collector_paused():
            for user, source, target, on_device in zip(*(each.tolist() for each in columns), strict=True):
                if source == NONE:
                    cause = MANUAL if reason == MANUAL else OFFLOAD if on_device else "new"
                    self.moves.append(Move(user, source, target, cause, Urgency.UNLIMITED))
                else:
                    self.moves.append(Move(user, source, target, reason, urgency))
        return accepted

    def propose_held(self, mover: Mover, user: int, server: int, reason: str, urgency: Urgency) -> bool:
        """As `propose`, for a server whose region keeps the memory for this service. It may be another's."""
        capacity, network = self.capacity, self._view.network
        if network.is_cloud[server]:
            return bool(self.propose_cloud(mover, np.array([user]), np.array([server]), urgency)[0])
        is_remote = not network.own[server] and network.state_of(server) == UP
        free_gb = capacity.free_gb[server]
        if is_remote:  # We do not know what else is on it.
            capacity.accepting[server], capacity.free_gb[server] = True, np.inf
        [accepted] = self.propose(mover, np.array([user]), np.array([server]), reason, urgency)
        if is_remote:
            capacity.accepting[server], capacity.free_gb[server] = False, free_gb
        return bool(accepted)

    def reserve(self, user: int, server: int, victim: int = NONE) -> None:
        """The service waits for this server, and nobody else gets the room that `victim` leaves there."""
        capacity = self.capacity
        self.settle(user)
        self.reservations[user] = server
        reserve_memory(capacity, user, server)
        if victim != NONE:
            capacity.load_mips[server] += min(capacity.demand_mips[user], capacity.demand_mips[victim])
            # At a limit, the victim's move ranks as the waiting service's would.
            self._priority[victim] = self._priority[user]

    def recall(self, user: int, server: int, reason: str, urgency: Urgency) -> None:
        """Ask for a service back from a server that it may have reached. Its host still has its room."""
        self.settle(user)
        self.moves.append(Move(user, server, int(self._origin[user]), reason, urgency))

    def apply_limits(self) -> list[Move]:
        """Take back the moves beyond the limits, and return them. They go by urgency, then by priority."""
        if not self._state.has_limits:
            return []
        view, moves = self._view, self.moves
        users, sources, targets, urgency = (
            np.fromiter(map(attrgetter(name), moves), np.int64, len(moves))
            for name in ("user", "source", "target", "urgency")
        )
        delay_ms = np.where(view.covered, view.costs.overall_ms(self._origin), 0)
        is_last = is_stuck(self._state)[users] & (urgency != Urgency.UNLIMITED)
        order = np.lexsort((users, -delay_ms[users], -self._priority[users], urgency, is_last))
        limited, is_made = order[urgency[order] != Urgency.UNLIMITED], np.ones(len(moves), bool)
        is_made[limited] = within_limits(self._state, users[limited], sources[limited], targets[limited])
        deferred = order[~is_made[order]]
        took_room = users[deferred[targets[deferred] != self._origin[users[deferred]]]]  # A recall took none.
        take_back(self.capacity, took_room, self._origin[took_room])
        self.moves = [moves[at] for at in order[is_made[order]].tolist()]
        return [moves[at] for at in deferred.tolist()]
