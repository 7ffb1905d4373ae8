"""Drops all that a state holds about some users."""

from collections.abc import Set

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.events import FORGET, Controls
from pdma_stream.model import draws
from pdma_stream.scheduler.state.columns import COLUMNS
from pdma_stream.scheduler.state.state import State

_EVENT_TIMES = [name for name, column in COLUMNS.items() if column.dated_by == name and name != "told_time"]


def due_forgets(state: State, controls: Controls) -> Mask:
    """One that is read again must not take the service of a user who has come back since."""
    is_due = np.asarray(controls.action == FORGET)
    rows = state.users.find(controls.user)
    again = np.flatnonzero(is_due & (controls.time < state.controls.answered_before) & (rows != NONE))
    heard = np.max([getattr(state.users, name)[rows[again]] for name in _EVENT_TIMES], axis=0)
    is_due[again] = heard < state.tick_after(controls.time[again])
    return is_due


def forget_users(state: State, ids: Set[str]) -> None:
    if not ids:
        return
    users, flights, keys = state.users, state.flights, draws.keys_of(sorted(ids))
    for user in ids:
        flights.forget(user)
    flights.avoid_until = {pair: until for pair, until in flights.avoid_until.items() if pair[0] not in ids}
    if (rows := state.among(ids)).any():
        users.keep(~rows)
    users.early.drop(keys)
    state.controls.add_tombstones(keys, state.closed)
    state.measurements.forget_devices(keys)
