"""Moves that no ack will end. Each takes the time that the settings `migration` give it."""

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.scheduler.state.columns import NEVER
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State


def end_timed_moves(state: State, time: int) -> None:
    """A move whose target goes down before its end has failed, and the service stays on its source.

    If the source goes down, nothing is left to copy, and the service starts on its target at once.
    """
    users, network = state.users, state.network
    rows = np.flatnonzero(users.arrival_time > NEVER)
    if not len(rows):
        return
    targets, ends = users.target[rows], users.arrival_time[rows]
    fails = network.went_down_before(targets, ends)
    arrives = ~fails & ((ends <= time) | network.is_in(DOWN, users.host[rows]))
    # Without acks, a cooldown begins with the tick after `moved_tick`. Here that is the present one.
    users.arrive(rows[arrives], targets[arrives], state.tick_number - 1)
    users.command_end_time[rows[fails | arrives]] = np.minimum(ends[fails | arrives], time)
    users.target[rows[fails | arrives]], users.arrival_time[rows[fails | arrives]] = NONE, NEVER
    state.flights.failed += int(fails.sum())
