"""One tick: take in the events, decide, apply the commands, and measure the outcome."""

from collections.abc import Set
from dataclasses import replace

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.model.geography import points_of
from pdma_stream.model.results import TickResult
from pdma_stream.scheduler.apply import CommandTable, apply_commands
from pdma_stream.scheduler.commands import MoveCosts
from pdma_stream.scheduler.controls import finish_controls, take_controls
from pdma_stream.scheduler.decide import decide
from pdma_stream.scheduler.drains import drains_of
from pdma_stream.scheduler.learning.learn import learn
from pdma_stream.scheduler.learning.samples import check_the_model
from pdma_stream.scheduler.measure import measure
from pdma_stream.scheduler.moves import reservations
from pdma_stream.scheduler.moves.holds import BORROWING, COOLDOWN, LIMIT, MAKING_ROOM, STARTING
from pdma_stream.scheduler.plan import Policy
from pdma_stream.scheduler.state.arrivals import end_timed_moves
from pdma_stream.scheduler.state.attachment import attach_users
from pdma_stream.scheduler.state.network import DOWN, DRAINING
from pdma_stream.scheduler.state.placements import adopt_placements
from pdma_stream.scheduler.state.presence import LiveInterval
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.view import TickView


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
    outcomes = take_controls(state, awaited)
    end_timed_moves(state, time)
    timed_out = state.flights.expire(state.tick_number, state.network.state == DOWN)
    hosts_before = users.host.copy()
    adopt_placements(state, awaited)
    points = points_of(users.lat, users.lon)
    attach_users(state, points, state.unlinked())
    if state.settings.network.is_measured:
        estimator, accuracy = learn(state, time, points, hosts_before)
        view = TickView(state, time, points, leaving, estimator)
    else:
        view = TickView(state, time, points, leaving)
        accuracy = check_the_model(state, time, view.costs, hosts_before)
    reservations.expire(state, view)  # This must come before anyone asks the costs what fits.

    # 2. Decide. Servers count their idle ticks even if the commands are not applied.
    decision = decide(state, view, policy)
    state.power.empty_ticks = decision.empty_ticks

    # 3. Apply the commands, unless they are only advice. If an earlier release has sent other commands for
    #    this tick, those count instead of ours.
    sent = None if state.settings.shadow else state.sent.get(time)
    commands, table, move_costs = decision.commands, decision.table, decision.move_costs
    if was_sent := bool(sent and not sent.agrees_with(commands)):
        commands = state.sent[time].commands
        table = CommandTable.read(state, time, [vars(command) for command in commands])
        apply_commands(state, table)
        move_costs = MoveCosts.of(view, table)
    else:
        if not state.settings.shadow:
            state.power.closed = decision.closed
            reservations.renew(state, decision.reservations)
            apply_commands(state, table)
        users.held_by, users.policy_reason = decision.held_by, decision.policy_reasons
    users.host_time[users.undated_hosts()] = time

    # 4. Measure the outcome, and answer the operator.
    result = measure(state, view, commands, table, move_costs, timed_out, accuracy)
    outcomes += finish_controls(state, decision.manual, commands)
    return replace(
        result, was_sent=was_sent, is_frozen=view.is_frozen, outcomes=outcomes, drains=drains_of(state)
    )


def has_pending_work(state: State) -> bool:
    """Whether a tick might give a command even with no new input."""
    users, network, power = state.users, state.network, state.power
    has_flights = (users.target != NONE).any() or bool(state.flights.doubts())
    must_leave = state.zones().outside(users.host)
    must_leave |= (users.host != NONE) & (state.departed() | (network.state[users.host] >= DRAINING))
    # A drain is seen to end only at the tick after other regions' services have left.
    has_flights = has_flights or network.others_services[network.state == DRAINING].any()
    awaits_place = ((users.host == NONE) | network.in_cloud(users.host)) & (users.station != NONE)
    is_held = np.isin(users.held_by, (COOLDOWN.name, LIMIT, STARTING, MAKING_ROOM, BORROWING))
    has_idle_server = (power.empty_ticks > 0).any()
    has_controls = len(state.controls.waiting) or (state.is_frozen and state.controls.freeze.until < np.inf)
    has_controls = has_controls or (users.kept_on != NONE).any()
    # Other regions give up a forgotten service's room at the next tick.
    has_controls = has_controls or (state.controls.tombstone_times == state.last_tick_time).any()
    return bool(has_flights or has_idle_server or has_controls or (must_leave | awaits_place | is_held).any())
