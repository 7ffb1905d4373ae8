"""What HTTP shows of a state machine. It is a copy, so it can be read while the next tick runs."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from pdma_stream.model.results import TickFigures
from pdma_stream.scheduler.state.columns import COLUMNS
from pdma_stream.scheduler.state.flights import Flights
from pdma_stream.scheduler.state.inbox import Inbox
from pdma_stream.scheduler.state.presence import Presence
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import Users
from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.log.totals import Totals


class MachineCopy(NamedTuple):
    totals: Totals
    last_tick: TickFigures | None
    state: State | None
    """None for a router. It lacks the inbox and the open flights, and is not for backhaul delays."""
    awaited: frozenset[str]

    @classmethod
    def of(cls, machine: StateMachine) -> Self:
        state = _copy_of(machine.state) if machine.state and machine.runs_ticks else None
        return cls(Totals(machine.totals.save()), machine.last_tick, state, frozenset(machine.awaited()))


def _copy_of(state: State) -> State:
    other, settings = copy(state), state.settings
    other.users = users = _copy_of_users(state.users)
    other.network, other.power = state.network.copy(), state.power.copy()
    other.zone_reader, other.measurements = copy(state.zone_reader), copy(state.measurements)
    other.controls = copy(state.controls)
    other.inbox, other.presence = Inbox(settings.time.interval_s), Presence(users, settings.time)
    other.presence.ageing_ticks.extend(state.presence.ageing_ticks)
    other.flights = Flights(settings.acks, users, avoid_until=dict(state.flights.avoid_until))
    for flight in state.flights.by_id.values():
        if not flight.open:  # It never opens again. An open one shows in the users' column `target`.
            other.flights.add(flight)
    return other


def _copy_of_users(users: Users) -> Users:
    """Most deployments leave many columns blank. One value then stands for all rows, and takes no memory."""
    other = copy(users)
    for name, column in COLUMNS.items():
        values = getattr(users, name)
        is_blank = column.is_blank(values)
        setattr(other, name, np.broadcast_to(values[:1].copy(), len(values)) if is_blank else values.copy())
    return other
