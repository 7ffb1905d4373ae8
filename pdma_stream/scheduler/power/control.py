"""One tick's starts and stops. A policy only ever sees which servers accept services."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.power import ASLEEP, KEPT_OFF, OPEN, WARM
from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.scheduler.moves.evacuation import fail_over
from pdma_stream.scheduler.moves.gate import Gate, Move, Urgency
from pdma_stream.scheduler.moves.holds import Mover
from pdma_stream.scheduler.power import shedding
from pdma_stream.scheduler.power.scale_up import needed_servers
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.view import TickView


class Switches(NamedTuple):
    started: Ints
    stopped: Ints
    closed: Mask
    empty_ticks: Ints
    """This and `closed` are the new values of the same fields of `PowerStates`."""


class PowerControl:
    """Building one narrows the gate to the servers that run, and those that are needed and start at once."""

    def __init__(self, state: State, view: TickView, gate: Gate, wanted: Mask) -> None:
        """An operator's moves wait for the `wanted` servers."""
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
            users, servers = needed_servers(view, movable, gate.movable[Mover.RETURN], readiness)
            self._awaited[servers], self.waiting = settings.startup_s > 0, users[unready[servers]]
            self._awaited |= power.wanted | wanted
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
            shedding.shed(self._view, self._gate, allowed & ~self._flown_to(self._view.released))

    def switches(self, moves: list[Move]) -> Switches:
        """The starts and stops that go with the tick's final moves, releases included."""
        power, time, nobody = self._power.copy(), self._view.time, np.empty(0, np.int64)
        if not self._settings.enabled:
            # Power management may have been turned off since it stopped some servers.
            started = np.flatnonzero(power.stopped & power.switchable) if power.stopped.any() else nobody
            return Switches(started, nobody, np.zeros_like(power.closed), np.zeros_like(power.empty_ticks))
        movers = np.array([move.user for move in moves], np.int64)
        targets = np.array([move.target for move in moves], np.int64)
        needed = self._awaited | self._marked(targets)
        started = np.flatnonzero(needed & power.stopped & power.switchable)
        power.switch(started, time, on=True)

        reserved = np.array(list(self._gate.reservations.values()), np.int64)
        needed |= self._flown_to(movers[targets == NONE]) | self._marked(reserved)
        hosts, network = self._view.origin.copy(), self._view.network
        hosts[movers[targets == NONE]] = NONE
        staying = np.where(self._view.users.target == NONE, hosts, NONE)
        staying[movers] = NONE
        power.closed[[move.source for move in moves if move.urgency == Urgency.OPTIONAL]] = True
        power.closed &= ~(needed | self._marked(staying))

        # A service occupies its source until its move has ended.
        occupied = self._marked(hosts if self._view.settings.has_flights else staying)
        empty = power.switchable & ~power.stopped & ~needed & ~occupied
        empty &= (network.others_services == 0) & (network.workload_mips == 0) & (network.workload_gb == 0)
        power.empty_ticks = np.where(empty, power.empty_ticks + 1, 0)
        is_idle = (power.empty_ticks > self._settings.idle_ticks) & ~power.kept_on(time)
        stopped = nobody if self._view.is_frozen else np.flatnonzero(is_idle)
        power.switch(stopped, time, on=False)
        return Switches(started, stopped, power.closed, power.empty_ticks)

    def _flown_to(self, released: Ints) -> Mask:
        """The targets of earlier moves that are in flight or in doubt, but for these users' services."""
        gone, flights = set(self._view.users.id[released].tolist()), self._state.flights.by_id.values()
        flown_to = self._marked(np.array([f.target for f in flights if f.user not in gone], np.int64))
        return flown_to | self._marked(self._view.users.target)

    def _marked(self, servers: Ints) -> Mask:
        return np.bincount(servers + 1, minlength=len(self._usable) + 1)[1:] > 0
