"""A tick's decisions, step by step. Deciding changes nothing in the state."""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Ints, Mask, Texts
from pdma_stream.events import FORGET
from pdma_stream.model.results import Command
from pdma_stream.scheduler.apply import CommandTable
from pdma_stream.scheduler.commands import MoveCosts, write_commands
from pdma_stream.scheduler.moves import borrowing, evacuation
from pdma_stream.scheduler.moves.gate import Gate, Move, Urgency
from pdma_stream.scheduler.moves.holds import BORROWING, FROZEN, LIMIT, MAKING_ROOM, SHADOW, STARTING, Mover
from pdma_stream.scheduler.moves.manual import ManualMoves
from pdma_stream.scheduler.moves.tiers import BACK_ON_DEVICE, Tiers
from pdma_stream.scheduler.plan import Plan, Policy
from pdma_stream.scheduler.power.control import PowerControl
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.view import TickView


class Decision(NamedTuple):
    commands: list[Command]
    table: CommandTable
    """The same commands, as `apply_commands` takes them."""
    move_costs: MoveCosts
    reservations: dict[int, int]
    """By waiting user, the server on which room is being made."""
    closed: Mask
    """The new value of `PowerStates.closed`."""
    empty_ticks: Ints
    """The new value of `PowerStates.empty_ticks`."""
    held_by: Texts
    policy_reasons: Texts
    manual: ManualMoves


def decide(state: State, view: TickView, policy: Policy) -> Decision:
    # 1. Work out which services may move, and which servers can take them. An operator's moves go first.
    gate = Gate(state, view)
    manual = ManualMoves(state, view, gate)
    tiers = Tiers(state, view, gate)
    tiers.take_uncovered_to_devices()
    power = PowerControl(state, view, gate, manual.to_start)

    # 2. Empty the servers that are down or draining, and bring services into their zones.
    evacuation.fail_over(view, gate)
    power.rescue()
    borrowing.fail_over(view, gate)
    tiers.fail_over()
    stranded = view.on_down & gate.movable[Mover.FAILOVER]
    gate.settle(np.flatnonzero(stranded))
    evacuation.drain(view, gate)
    evacuation.move_into_zones(view, gate)

    # 3. Let the policy decide. What it has found no room for takes the room that other regions have lent,
    #    or else goes to a cloud or a device. Room that is left takes services back from the cloud.
    borrowing.serve_at_home(view, gate)
    policy.decide(Plan(view, gate))
    borrowing.move_the_rest(view, gate)
    tiers.evacuate(power.waiting)
    tiers.bring_back()

    # 4. Ask again for unanswered moves, and empty servers that could then be stopped.
    stranded[evacuation.repeat_doubtful(view, gate, state.flights.doubts(), state.can_borrow)] = True
    power.shed()

    # 5. Put off the moves beyond the limits. No limit holds a placement back.
    if deferred := gate.apply_limits():
        manual.refuse_deferred(deferred)
        evacuation.place_waiting(view, gate, deferred)
    tiers.serve_the_rest(deferred)

    # 6. Ask other regions for what room is still needed. A down server's services wait for the answer.
    to_device, stranded = tiers.to_device | (stranded & view.on_device), stranded & ~view.on_device
    if view.is_frozen:  # No hold covers a placement that went unanswered, and it may be running.
        to_device[:] = stranded[:] = False
    may_wait = borrowing.may_wait(state)
    asking = (stranded & may_wait) | borrowing.asking(state, view, gate, power.waiting)
    asking |= tiers.asking(power.waiting)

    # 7. Release the services of users who have left, and those that found no server to replace a down one.
    moves = _releases(state, view.released[~view.forgotten[view.released]], "departed")
    moves += _releases(state, np.flatnonzero(view.forgotten), FORGET)
    moves += _releases(state, state.may_be_running(stranded & ~may_wait), "server_down")
    moves += _releases(state, state.may_be_running(to_device), BACK_ON_DEVICE) + gate.moves

    # 8. Start the servers that the moves need, and stop those that have been empty for long enough.
    switches = power.switches(moves)
    commands, table, move_costs = write_commands(view, moves, switches.started, switches.stopped)
    held_by = _held_by(view, gate, power.waiting, asking, table.users, deferred)
    held_by[list(manual.held_by)] = list(manual.held_by.values())
    return Decision(
        commands=commands,
        table=table,
        move_costs=move_costs,
        reservations=gate.reservations,
        closed=switches.closed,
        empty_ticks=switches.empty_ticks,
        held_by=held_by,
        policy_reasons=gate.policy_reasons,
        manual=manual,
    )


def _releases(state: State, rows: Ints, reason: str) -> list[Move]:
    """Only a `forget` releases a service in flight. The orchestrator ends that move first."""
    if not len(rows):
        return []
    targets = state.users.target[rows]
    sources = np.where(targets == NONE, state.likely_hosts()[rows], targets)
    return [
        Move(row, source, NONE, reason, Urgency.UNLIMITED)
        for row, source in zip(rows.tolist(), sources.tolist(), strict=True)
        if source != NONE
    ]


def _held_by(
    view: TickView, gate: Gate, starting: Ints, asking: Mask, commanded: Ints, deferred: list[Move]
) -> Texts:
    """What kept each service from moving. Of several reasons, the one that is written last stands."""
    users = view.users
    held_by = np.full(len(users), "", object)
    held_by[starting] = STARTING
    held_by[list(gate.reservations)] = MAKING_ROOM
    should_move = view.late | view.on_draining | view.outside_zones | view.in_cloud | view.on_device
    should_move |= view.on_down
    should_move &= ~view.departed & (users.target == NONE)
    for hold, held in reversed(gate.held.items()):
        held_by[held & should_move] = hold.name
    held_by[gate.held[FROZEN] & view.departed] = FROZEN.name
    held_by[starting[(view.in_cloud | view.on_device)[starting]]] = STARTING
    held_by[asking] = BORROWING
    held_by[[move.user for move in deferred]] = LIMIT
    held_by[commanded] = SHADOW if view.settings.shadow else ""
    return held_by
