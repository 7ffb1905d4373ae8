"""The moves that an operator asks for. They go first, and through the same gate as any other."""

import math

import numpy as np

from pdma_stream._kernels.capacity import MEMORY_SLACK_GB
from pdma_stream.arrays import NONE
from pdma_stream.events import SERVER_STATES
from pdma_stream.scheduler.moves.gate import MANUAL, Gate, Move, Urgency
from pdma_stream.scheduler.moves.holds import BORROWING, HAND_OVER, KEPT, LIMIT, STARTING, Mover
from pdma_stream.scheduler.state.network import UP
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.view import TickView

_PATIENCE_TICKS = 3
"""Beyond the time that a server may need to start."""


class ManualMoves:
    """Building one proposes each waiting move. A known user has at most one by now."""

    def __init__(self, state: State, view: TickView, gate: Gate) -> None:
        self._state, self._view, self._gate = state, view, gate
        self.refusals: dict[int, str] = {}
        self.held_by: dict[int, str] = {}
        """Both are by row, and give the cause. The second has the services that wait, or are kept."""
        self.to_start = np.zeros(state.network.count, bool)
        moves = state.controls.waiting
        rows, servers = state.users.find(moves.user), state.network.indices(moves.server)
        columns = rows, servers, state.controls.waited_ticks, moves.until > view.time
        for row, *move in zip(*(column.tolist() for column in columns), strict=True):
            if refusal := self._try(row, *move):
                self.refusals[row] = refusal

    def refuse_deferred(self, deferred: list[Move]) -> None:
        asked = set(self._state.controls.waiting.user.tolist())
        for move in deferred if asked else ():
            if move.reason == MANUAL and self._state.users.id[move.user] in asked:
                self.refusals.setdefault(move.user, LIMIT)

    def _try(self, user: int, server: int, waited: int, has_a_hold: bool) -> str | None:
        """Returns the cause of a refusal."""
        users, network, gate = self._state.users, self._state.network, self._gate
        is_there = users.host[user] == server and users.id[user] not in self._state.flights.by_user
        if is_there and users.target[user] == NONE and not self._view.on_down[user]:
            if has_a_hold:
                self._settle(user, KEPT.name)
            return None
        if obstacle := self._hold(user) or self._obstacle(user, server):
            return obstacle
        if not network.own[server] and users.granted_server[user] != server:
            if not self._state.can_borrow:
                return HAND_OVER.name
            return "not_lent" if waited and users.refusals[user] else self._wait(user, waited, BORROWING)
        if self._is_cut_off(user, server):
            return "no_path"
        if network.own[server] and not self._is_ready(server):
            self.to_start[server] = not self._state.power.kept_off(self._view.time)[server]
            return self._wait(user, waited, STARTING)
        if users.host[user] == server:  # An unanswered move may have taken it away.
            return "in_doubt"
        urgency = Urgency.UNLIMITED if self._view.on_down[user] else Urgency.MANUAL
        return None if gate.propose_held(Mover.OPERATOR, user, server, MANUAL, urgency) else "no_room"

    def _hold(self, user: int) -> str | None:
        stopping = (hold for hold, held in self._gate.held.items() if held[user])
        return next((hold.name for hold in stopping if Mover.OPERATOR in hold.stops), None)

    def _obstacle(self, user: int, server: int) -> str | None:
        state, users, network = self._state, self._state.users, self._state.network
        if not network.has_server[server]:
            return "no_server"
        if (server_state := network.state_of(server)) != UP:
            return SERVER_STATES[server_state]
        if not self._view.costs.zones.servers_for(user)[server]:
            return "zones"
        if (users.id[user], server) in state.flights.avoid_until:
            return "avoiding"
        capacity = self._gate.capacity
        if self._is_unlinked(server) and users.station[user] != server:
            return "no_path"
        is_full = capacity.free_gb[server] < users.memory_gb[user] - MEMORY_SLACK_GB
        return "no_room" if is_full and network.own[server] and not capacity.has_reserved[user] else None

    def _is_unlinked(self, server: int) -> bool:
        """Of a distant server, we do not hold the links."""
        return bool(self._state.network.attachable[server] and self._state.unlinked()[server])

    def _is_cut_off(self, user: int, server: int) -> bool:
        delay_ms = self._view.costs.backhaul_ms(np.array([user]), np.array([server]))
        return bool(self._view.covered[user] and np.isinf(delay_ms[0]))

    def _is_ready(self, server: int) -> bool:
        power, time = self._state.power, self._view.time
        if not power.stopped[server]:
            return not power.starting(time)[server]
        return not (self._state.settings.power.startup_s or power.kept_off(time)[server])

    def _wait(self, user: int, waited: int, cause: str) -> str | None:
        settings = self._state.settings
        start_s = settings.power.startup_s + settings.power.min_off_s if settings.power.enabled else 0
        if waited > _PATIENCE_TICKS + math.ceil(start_s / settings.time.interval_s):
            return "not_ready"
        self._settle(user, cause)
        return None

    def _settle(self, user: int, cause: str) -> None:
        self._gate.settle(user)
        self.held_by[user] = cause
