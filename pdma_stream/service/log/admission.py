"""Keeps the number of known users within `input.max_users`.

This is part of the state machine, since an ingress cannot know which users the other routers have.
"""

import math
from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.events import Events, Positions, UserEvents, Utilization
from pdma_stream.scheduler.state.columns import NEVER
from pdma_stream.scheduler.state.state import State

_STANDARD_DEVIATIONS = 5


class Refused(NamedTuple):
    """Events of users beyond the limit, by their place in the input."""

    source: str
    offsets: Ints
    indices: Ints
    max_users: int


def is_limited(events: Events) -> bool:
    """Utilization alone makes no user: `early_reports.py` limits that."""
    return isinstance(events, UserEvents) and not isinstance(events, Utilization)


class Admission:
    """Ids without a position never keep out a user who has one, so there are twice the limit at most."""

    def __init__(self) -> None:
        self._known: _Known | None = None
        """It follows from the state, and is kept only to save time."""

    def refused(self, state: State, events: Events, max_users: int) -> Mask:
        """Admits new users in order while there is room. The caller must then add their events."""
        refused = np.zeros(len(events), bool)
        if not (isinstance(events, UserEvents) and is_limited(events) and len(events)):
            return refused
        limit = _share(max_users, len(state.network.regions))
        if len(state.users) + state.inbox.count + len(events) <= limit:
            self._known = None
            return refused
        since = _forgotten_before(state, events)
        if not self._known or (self._known.closed, self._known.since) != (state.closed, since):
            self._known = _Known(state, since)
        known, has_position = self._known, isinstance(events, Positions)
        rows = known.newcomers(events)
        for row, user in zip(rows.tolist(), events.user[rows].tolist(), strict=True):
            if user in known.waiting or (known.with_position if has_position else known.count) < limit:
                known.add(user, has_position)
            else:
                refused[row] = True
        return refused


class _Known:
    """The ids that count, which leaves out those that only wait for a tick to forget them."""

    def __init__(self, state: State, since: float) -> None:
        self._users = users = state.users
        self.closed, self.since = state.closed, since
        has_position = users.position_time > NEVER
        is_kept = users.session | (~has_position & (users.report_server != NONE))
        counts = (has_position | (users.told_time > NEVER)) & (is_kept | (users.last_event_time() >= since))
        self._row_counts = np.append(counts, False)  # The last place takes NONE.
        self.count, self.with_position = int(counts.sum()), int((counts & has_position).sum())
        self.waiting: dict[str, bool] = {}
        """The ids that are only in the inbox so far, and whether each has a position there."""
        for events in state.inbox.parts():
            if isinstance(events, UserEvents) and is_limited(events):
                for user in events.user[self.newcomers(events)].tolist():
                    self.add(user, isinstance(events, Positions))

    def newcomers(self, events: UserEvents) -> Ints:
        """The events that would make their users count, where no row does."""
        is_recent = np.fmax(events.time, self.closed) >= self.since
        return np.flatnonzero(is_recent & ~self._row_counts[self._users.find(events.user)])

    def add(self, user: str, has_position: bool) -> None:
        had_position = self.waiting.get(user)
        self.count += had_position is None
        self.with_position += has_position and not had_position
        self.waiting[user] = has_position or bool(had_position)


def _forgotten_before(state: State, events: Events) -> float:
    """In a replay, the events may come after a gap that no tick has closed yet.

    Their median tells that, since a few wrong clocks cannot move it.
    """
    timing = state.settings.time
    if state.is_live:
        return state.closed - timing.forget_s
    reached = np.quantile(events.time, 0.5, method="lower") // timing.interval_s * timing.interval_s
    return float(max(state.closed, reached)) - timing.forget_s


def _share(max_users: int, routers: int) -> float:
    """A hash shares the users out, so one router may get somewhat more than its even share."""
    even = max_users / routers
    return min(max_users, even + _STANDARD_DEVIATIONS * math.sqrt(even))
