"""Takes up an operator's controls before a tick decides, and says afterwards what became of each."""

import math
from collections.abc import Iterator, Sequence, Set

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.events import FORGET, FREEZE, MOVE, SERVER_STATES, Controls
from pdma_stream.model.results import Command, Outcome
from pdma_stream.scheduler.moves.gate import MANUAL
from pdma_stream.scheduler.moves.holds import HAND_OVER, HOLDS, LIMIT, SHADOW
from pdma_stream.scheduler.moves.manual import ManualMoves
from pdma_stream.scheduler.state.columns import NEVER
from pdma_stream.scheduler.state.controls import Freeze
from pdma_stream.scheduler.state.forgetting import due_forgets, forget_users
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State

REFUSALS = {hold.name: hold.why for hold in HOLDS} | {
    "unknown_user": "no tick knows this user",
    "superseded": "a later one stands",
    "expired": "its `until` had passed when a tick saw it",
    "no_server": "that station has no server",
    **{state: f"the server is {state}" for state in SERVER_STATES[1:]},
    "zones": "the server is outside the service's zones",
    "avoiding": "a move of the service to that server has just failed (acks.avoid_ticks)",
    "no_room": "the server lacks the memory",
    "not_lent": "the server is another region's, and lacks the memory or takes no service",
    "not_ready": "the server did not start in time, or its region did not answer",
    "no_path": "its user has no path to the server",
    "in_doubt": "its last move got no answer, so it may have left that server",
    LIMIT: "a limit on migrations, or on moves in flight, is reached (the settings `limits`)",
    SHADOW: "it was only advised, since `shadow` is on",
    HAND_OVER.name: "another region is taking the service over; try again",
}


def take_controls(state: State, awaited: Set[str]) -> list[Outcome]:
    """Once the tick has opened. Only the moves that the gate is to judge are left waiting."""
    controls = state.controls
    outcomes = list(_of_server_states(state))
    if not len(controls.waiting):
        return outcomes
    controls.keep(np.argsort(controls.waiting.time, kind="stable"))
    waiting, users = controls.waiting, state.users
    is_due = due_forgets(state, waiting)
    controls.forgetting = frozenset(waiting.user[is_due].tolist())
    users.present[state.among(controls.forgetting)] = False
    is_move: Mask = waiting.action == MOVE
    last_move = {waiting.user[at]: at for at in np.flatnonzero(is_move).tolist()}
    switched = {at: _switch(state, waiting, at) for at in np.flatnonzero(~waiting.given("user")).tolist()}
    switched |= dict.fromkeys([at for at, refusal in switched.items() if not refusal][:-1], "superseded")
    is_left = np.zeros(len(waiting), bool)
    for at in range(len(waiting)):
        is_new, refusal = waiting.time[at] >= controls.answered_before, None
        if waiting.action[at] == FORGET:
            is_known = waiting.user[at] in users.row_of or waiting.user[at] in awaited
            refusal = None if is_known else "unknown_user"
        elif not is_move[at]:
            refusal = switched[at]
        elif is_new:
            is_last = last_move[waiting.user[at]] == at
            refusal = _early_refusal(state, waiting, at, awaited) if is_last else "superseded"
            is_left[at] = refusal is None
        elif _was_made_since_the_checkpoint(state, waiting, at):
            _keep(state, waiting, at)
        if is_new and not is_left[at]:
            outcomes.append(_outcome(waiting, at, refusal))
    controls.keep(is_left)
    return outcomes


def finish_controls(state: State, manual: ManualMoves, commands: Sequence[Command]) -> list[Outcome]:
    """After the tick's figures, since this drops rows."""
    controls, users, outcomes = state.controls, state.users, []
    moves = controls.waiting
    if len(moves):
        made = {(command.user, command.target) for command in commands if command.reason == MANUAL}
        is_left = np.zeros(len(moves), bool)
        for at, row in enumerate(users.find(moves.user).tolist()):
            is_made = (moves.user[at], moves.server[at]) in made
            refusal = None if is_made else manual.refusals.get(row)
            if is_made and state.settings.shadow:
                refusal = SHADOW
            is_there = _host_of(state, moves.user[at]) == moves.server[at]
            is_left[at] = not (is_made or refusal or is_there)
            if not is_left[at]:
                outcomes.append(_outcome(moves, at, refusal))
            if not (is_left[at] or refusal):
                _keep(state, moves, at)
        controls.waited_ticks = controls.waited_ticks + 1
        controls.keep(is_left)
    _end_holds(state, commands)
    forget_users(state, controls.forgetting)
    controls.forgetting = frozenset()
    return outcomes


def _host_of(state: State, user: str) -> str | None:
    row = state.users.row_of.get(user)
    return None if row is None else state.network.name(state.users.host[row])


def _was_made_since_the_checkpoint(state: State, moves: Controls, at: int) -> bool:
    """For a move that is read again after `pdma recover`."""
    if _host_of(state, moves.user[at]) != moves.server[at]:
        return False
    return bool(moves.time[at] > state.users.manual_time[state.users.row_of[moves.user[at]]])


def _end_holds(state: State, commands: Sequence[Command]) -> None:
    """A report of another server does not end one, since it may only lag behind the move."""
    users = state.users
    is_kept = users.kept_on != NONE
    if is_kept.any():
        moved = {command.user for command in commands if command.user and command.reason != MANUAL}
        is_over = is_kept & (state.among(moved) | (users.kept_until <= state.closed))
        users.kept_on[is_over], users.kept_until[is_over] = NONE, NEVER


def _switch(state: State, controls: Controls, at: int) -> str | None:
    time, until = controls.time.item(at), controls.until.item(at)
    if time < state.controls.freeze.time:
        return "superseded"
    if controls.action[at] != FREEZE:
        state.controls.freeze = Freeze(time, NEVER, controls.by[at])
        return None
    # One that is read again is judged as at its own tick, since it may have replaced the freeze before it.
    is_new = time >= state.controls.answered_before
    if until <= (state.closed if is_new else state.tick_after(time)):
        return "expired"
    state.controls.freeze = Freeze(time, math.inf if math.isnan(until) else until, controls.by[at])
    return None


def _early_refusal(state: State, moves: Controls, at: int, awaited: Set[str]) -> str | None:
    user = moves.user[at]
    if user in state.controls.forgetting:
        return "unknown_user"
    if user in awaited or (user not in state.users.row_of and state.controls.waited_ticks[at]):
        return HAND_OVER.name
    if user not in state.users.row_of:
        return "unknown_user"
    if moves.time[at] < state.users.manual_time[state.users.row_of[user]]:
        return "superseded"
    return None if moves.server[at] in state.network.index_of else "no_server"


def _keep(state: State, moves: Controls, at: int) -> None:
    """A move without `until` ends an earlier hold."""
    users, row = state.users, state.users.row_of[moves.user[at]]
    server = state.network.index_of.get(moves.server[at], NONE)
    users.manual_time[row] = moves.time[at]
    is_held = moves.until[at] > state.closed
    users.kept_on[row], users.kept_until[row] = (server, moves.until[at]) if is_held else (NONE, NEVER)


def _outcome(controls: Controls, at: int, refusal: str | None) -> Outcome:
    return Outcome(
        time=controls.time.item(at),
        action=controls.action[at],
        user=controls.user[at] or None,
        server=controls.server[at] or None,
        by=controls.by[at] or None,
        refusal=refusal,
        why=refusal and REFUSALS[refusal],
    )


def _of_server_states(state: State) -> Iterator[Outcome]:
    """A server's own region answers."""
    requests, network = state.controls.requested_states, state.network
    state.controls.requested_states = requests[:0]
    columns = requests.time, requests.server, requests.state, requests.requested_by
    for time, name, wanted, by in zip(*(column.tolist() for column in columns), strict=True):
        server = network.index_of.get(name)
        if server is None or not network.own[server] or time < state.controls.answered_before:
            continue
        standing, refusal, why = SERVER_STATES[network.state_of(server)], None, None
        if not network.has_server[server]:
            refusal = "no_server"
        elif SERVER_STATES[network.operators_state(server)] != wanted:
            refusal = "down" if network.operators_state(server) == DOWN else "superseded"
        elif wanted == "up" and standing != wanted:
            refusal, why = standing, f"{REFUSALS[standing]}, by its orchestrator's word"
        why = why or (refusal and REFUSALS[refusal])
        yield Outcome(time=time, action=wanted, user=None, server=name, by=by, refusal=refusal, why=why)
