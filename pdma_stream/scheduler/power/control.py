"""One tick's starts and stops. A policy only ever sees which servers accept services."""

import numpy as np

from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.scheduler.moves.evacuation import fail_over
from pdma_stream.scheduler.moves.gate import Gate, Urgency
from pdma_stream.scheduler.moves.holds import Mover
from pdma_stream.scheduler.power import shedding
from pdma_stream.scheduler.power.scale_up import ASLEEP, KEPT_OFF, OPEN, WARM, needed_servers
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.view import TickView


class PowerControl:
    """Building one narrows the gate to the servers that run, and those that are needed and start at once."""

    def __init__(self, state: State, view: TickView, gate: Gate) -> None:
        self._state, self._view, self._gate = state, view, gate
        self._power, self._settings = power, settings = state.power, state.settings.power
        time, capacity = view.time, gate.capacity
        starting = power.starting(time)
        unready = starting | (power.stopped & (settings.startup_s > 0))
        self._usable = capacity.accepting & ~unready
        self._awaited = np.zeros(len(unready), bool)
        """Needed servers, if a start takes time. They are started before any use, and stay on."""
        self.waiting = np.empty(0, np.int64)
        """The users for whom a server is starting."""
        if settings.enabled:
            readiness = np.select(
                [power.kept_off(time), power.stopped, starting | power.closed], [KEPT_OFF, ASLEEP, WARM], OPEN
            )
            movable = np.where(view.on_down, gate.movable[Mover.FAILOVER], gate.movable[Mover.SCHEDULER])
            users, servers = needed_servers(view, capacity, movable, readiness)
            self._awaited[servers], self.waiting = settings.startup_s > 0, users[unready[servers]]
            readiness[servers] = OPEN
            capacity.accepting[readiness != OPEN] = False
        capacity.accepting[unready] = False

    def rescue(self) -> None:
        """Rather than release a service, start any server that can take it at once."""
        accepting = self._gate.capacity.accepting
        if self._settings.enabled and (self._view.on_down & self._gate.movable[Mover.FAILOVER]).any():
            offered, accepting[:] = accepting.copy(), self._usable
            fail_over(self._view, self._gate)
            accepting &= offered | (self._gate.capacity.services > 0)

    def shed(self) -> None:
        if self._settings.enabled:
            allowed = self._power.switchable & ~self._power.kept_on(self._view.time)
            shedding.shed(self._view, self._gate, allowed & ~self._flown_to())

    def start(self) -> Ints:
        """Once the moves are final. With power management turned off, all that it had stopped."""
        power, wanted = self._power, self._awaited | (not self._settings.enabled)
        if not power.stopped.any():
            return np.empty(0, np.int64)
        wanted[[move.target for move in self._gate.moves]] = True
        servers = np.flatnonzero(wanted & power.stopped & power.switchable)
        power.switch(servers, self._view.time, on=True)
        return servers

    def stop(self) -> Ints:
        """Once the moves are carried out or in flight."""
        power, users, time = self._power, self._state.users, self._view.time
        if not self._settings.enabled:
            power.closed[:], power.empty_ticks[:] = False, 0
            return np.empty(0, np.int64)
        kept_rooms = np.array(list(self._gate.kept_rooms.values()), np.int64)
        held = self._flown_to() | self._awaited | self._marked(kept_rooms)
        power.closed[[move.source for move in self._gate.moves if move.urgency == Urgency.OPTIONAL]] = True
        power.closed &= ~(held | self._marked(users.host[users.target == NONE]))
        empty = power.switchable & ~power.stopped & ~held & ~self._marked(users.host)
        network = self._state.network
        empty &= (network.others_services == 0) & (network.workload_mips == 0) & (network.workload_gb == 0)
        power.empty_ticks = np.where(empty, power.empty_ticks + 1, 0)
        servers = np.flatnonzero((power.empty_ticks > self._settings.idle_ticks) & ~power.kept_on(time))
        power.switch(servers, time, on=False)
        return servers

    def _flown_to(self) -> Mask:
        """The targets of moves in flight or in doubt."""
        return self._marked(np.array([f.target for f in self._state.flights.by_id.values()], np.int64))

    def _marked(self, servers: Ints) -> Mask:
        return np.bincount(servers + 1, minlength=len(self._usable) + 1)[1:] > 0
