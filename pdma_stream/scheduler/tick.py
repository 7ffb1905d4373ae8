"""One tick, step by step."""

from collections.abc import Set
from dataclasses import replace

import numpy as np

from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.model.results import TickResult
from pdma_stream.scheduler.commands import MoveColumns, adopt_commands, issue_moves, power_commands
from pdma_stream.scheduler.measure import measure
from pdma_stream.scheduler.moves import evacuation, kept_room
from pdma_stream.scheduler.moves.gate import Gate, Move, Urgency
from pdma_stream.scheduler.moves.holds import COOLDOWN, LIMIT, MAKING_ROOM, SHADOW, STARTING, Mover
from pdma_stream.scheduler.plan import Plan, Policy
from pdma_stream.scheduler.power.control import PowerControl
from pdma_stream.scheduler.state.network import DOWN, UP
from pdma_stream.scheduler.state.picture import Picture
from pdma_stream.scheduler.state.placements import adopt_placements
from pdma_stream.scheduler.state.presence import LiveInterval
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.view import TickView


def run_tick(
    state: State,
    policy: Policy,
    time: int,
    awaited: Set[str] = frozenset(),
    leaving: Set[str] = frozenset(),
    live: LiveInterval | None = None,
) -> TickResult:
    """`awaited` and `leaving` are the users whose hand-over from or to another region is not yet done."""
    users = state.users

    # 1. Take in the events, and see where everyone stands.
    if live and not state.is_live:
        state.take_in(time)
        state.presence.on_going_live(time)
    state.open_tick(time, awaited, leaving, live)
    timed_out = state.flights.expire(state.tick_number, state.network.state == DOWN)
    adopt_placements(state, awaited)
    view = TickView(state, time, leaving)
    kept_room.give_up_unwanted(state, view)
    sent = None if state.settings.shadow else state.sent.get(time)
    picture = Picture(state) if state.settings.shadow or sent else None

    # 2. Release departed users' services, so that their room can be used at once.
    departed = _release(state, view.departed & (users.target == NONE), "departed")

    # 3. Work out which services may move, and which servers can take them.
    gate = Gate(state, view)
    power = PowerControl(state, view, gate)

    # 4. Empty the servers that are down or draining, and bring services into their zones.
    evacuation.fail_over(view, gate)
    power.rescue()
    stranded = view.on_down & gate.movable[Mover.FAILOVER]
    gate.settle(np.flatnonzero(stranded))
    evacuation.drain(view, gate)
    evacuation.move_into_zones(view, gate)

    # 5. Let the policy decide.
    policy.decide(Plan(view, gate))

    # 6. Ask again for unanswered moves, and empty servers that could then be stopped.
    stranded[evacuation.repeat_doubtful(view, gate, state.flights.doubts())] = True
    power.shed()

    # 7. Put off the moves beyond the limits.
    if deferred := gate.apply_limits(view.felt_ms):
        evacuation.place_waiting(view, gate, deferred)

    # 8. Issue the commands: start servers, release and move services, stop servers.
    moves = MoveColumns.of(departed + _release(state, stranded, "server_down") + gate.moves, view)
    commands = power_commands(view, power.start(), 0, on=True)
    commands += issue_moves(state, view, moves, len(commands))
    commands += power_commands(view, power.stop(), len(commands), on=False)
    kept_room.note_kept(state, gate.kept_rooms)

    # 9. Advice changes nothing. Nor does a tick for which an earlier release has sent other commands.
    if picture and not sent:
        picture.restore()
    elif picture and sent and not sent.agrees_with(commands):
        picture.restore()
        moves = adopt_commands(state, view, sent.commands)
        return replace(measure(state, view, moves, sent.commands, timed_out), was_sent=True)

    # 10. Note what held services back, and measure the outcome.
    _note_holds(view, gate, power.waiting, moves, deferred)
    return measure(state, view, moves, commands, timed_out)


def _release(state: State, leaving: Mask, reason: str) -> list[Move]:
    if not leaving.any():
        return []
    users, flights = state.users, state.flights
    # A service whose placement went unanswered may well be running.
    sources = users.host.copy()
    for row, flight in flights.doubts().items():
        sources[row] = flight.target if sources[row] == NONE else sources[row]
    rows = np.flatnonzero(leaving & (sources != NONE))
    users.host[rows] = NONE
    for user in users.id[rows].tolist():
        flights.forget(user)
    return [Move(row, int(sources[row]), NONE, reason, Urgency.UNLIMITED) for row in rows.tolist()]


def _note_holds(view: TickView, gate: Gate, starting: Ints, moves: MoveColumns, deferred: list[Move]) -> None:
    """Of several reasons, the one that is written last stands."""
    users = view.users
    users.held_by[:] = ""
    users.held_by[starting] = STARTING
    users.held_by[list(gate.kept_rooms)] = MAKING_ROOM
    should_move = (
        (view.late | view.on_draining | view.outside_zones) & ~view.departed & (users.target == NONE)
    )
    for hold, held in reversed(gate.held.items()):
        users.held_by[held & should_move] = hold.name
    users.held_by[moves.users] = SHADOW if view.settings.shadow else ""
    users.held_by[[move.user for move in deferred]] = LIMIT


def has_pending_work(state: State) -> bool:
    """Whether a tick might give a command even with no new input."""
    users, network, power = state.users, state.network, state.power
    has_flights = (users.target != NONE).any() or bool(state.flights.doubts())
    must_leave = state.zones().outside(users.host)
    must_leave |= (users.host != NONE) & (state.departed() | (network.state[users.host] != UP))
    awaits_place = (users.host == NONE) & (users.station != NONE)
    is_held = np.isin(users.held_by, (COOLDOWN.name, LIMIT, STARTING, MAKING_ROOM))
    has_idle_server = (power.empty_ticks > 0).any()
    return bool(has_flights or has_idle_server or (must_leave | awaits_place | is_held).any())
