"""Cuts events to `--from` and `--to`, and carries to the start what was in force then."""

import math
from collections.abc import Iterator

import numpy as np

from pdma_stream.arrays import Mask
from pdma_stream.events import FORGET, Controls, Events, Lasts, Placements, Positions, Services, UserEvents
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.traces.cut import latest_of_each

_EARLY_ROWS_AT_ONCE = 50_000


class Period:
    def __init__(self, settings: ServiceSettings) -> None:
        files, self._timing = settings.files, settings.time
        self.start = -math.inf if files.from_time is None else files.from_time
        self.end = math.inf if files.to_time is None else files.to_time
        self._early: dict[type[Events], Events] = {}
        """Of the events before the start, at least those that still stand."""
        self._thin_at: dict[type[Events], int] = {}
        self._forgotten_at: dict[str, float] = {}
        self._first_fixes: dict[str, float] = {}
        """By user, the time of its first position in the period."""
        self._opening: set[str] = set()
        """The users who open a session in the period."""

    @property
    def last_tick(self) -> float:
        interval_s = self._timing.interval_s
        return math.ceil(self.end / interval_s) * interval_s if self.end < math.inf else math.inf

    def within(self, events: Events) -> Events:
        """The events of the period. Earlier ones are kept for `carried`."""
        is_early = events.time < self.start
        if is_early.any() and events.lasts is not Lasts.AN_INSTANT:
            self._keep(events[is_early])
        inside = events[~is_early & ~(events.time >= self.end)]  # A link may have no time.
        if isinstance(inside, Positions) and self.start > -math.inf:
            for user, time in zip(inside.user.tolist(), inside.time.tolist(), strict=True):
                self._first_fixes[user] = min(time, self._first_fixes.get(user, time))
        elif isinstance(inside, Services):
            self._opening.update(inside.user[inside.session == "open"].tolist())
        return inside

    def _keep(self, early: Events) -> None:
        if isinstance(early, Controls):
            forgets = early[early.action == FORGET]
            for user, time in zip(forgets.user.tolist(), forgets.time.tolist(), strict=True):
                self._forgotten_at[user] = max(time, self._forgotten_at.get(user, time))
        kind = type(early)
        kept = kind.concat([self._early.get(kind, kind.empty()), early])
        if len(kept) > self._thin_at.get(kind, _EARLY_ROWS_AT_ONCE):
            kept = latest_of_each(kept)
            self._thin_at[kind] = len(kept) * 5 // 4 + _EARLY_ROWS_AT_ONCE
        self._early[kind] = kept

    def carried(self) -> Iterator[Events]:
        """What stood at the start. It is stamped anew, as `--from` does when it cuts files."""
        standing = {kind: self._in_force(events) for kind, events in self._early.items()}
        fixes = self._recent(standing.pop(Positions, Positions.empty()), standing.get(Services))
        yield fixes.with_time(np.full(len(fixes), self.start))
        yield self._departures(fixes, standing.get(Services))
        users = {*self._first_fixes, *fixes.user.tolist()}
        if isinstance(running := standing.get(Placements), Placements):
            standing[Placements] = running = running[running.given("server")]
            users.update(running.user.tolist())
        for events in standing.values():
            kept = events[_among(events, users)] if isinstance(events, UserEvents) else events
            yield kept.with_time(np.full(len(kept), max(self.start - 1, 0)))

    def _in_force(self, early: Events) -> Events:
        events = latest_of_each(early)
        events = events[events.in_force_at(self.start)]
        # Placements stay: in shadow, a forgotten user's service goes on running.
        if isinstance(events, UserEvents) and not isinstance(events, Placements):
            forgotten_at = [self._forgotten_at.get(user, -math.inf) for user in events.user.tolist()]
            events = events[events.time > np.array(forgotten_at)]
        return events

    def _recent(self, fixes: Events, needs: Events | None) -> Positions:
        """The last positions of the users who were present at the start."""
        assert isinstance(fixes, Positions)
        in_session, closed_at = _in_session(needs), dict[str, float]()
        if isinstance(needs, Services):
            closings = needs[needs.session == "closed"]
            closed_at = dict(zip(closings.user.tolist(), closings.time.tolist(), strict=True))
        oldest = self.start - self._timing.presence_s
        first_tick = (self.start // self._timing.interval_s + 1) * self._timing.interval_s
        last = {user: row for row, user in enumerate(fixes.user.tolist())}
        rows = [
            row
            for user, row in last.items()
            if self._first_fixes.get(user, math.inf) >= first_tick
            and (fixes.time[row] >= oldest or user in in_session)
            and fixes.time[row] > closed_at.get(user, -math.inf)
        ]
        return fixes[np.array(rows, np.int64)]

    def _departures(self, carried: Positions, needs: Events | None) -> Services:
        """A position that is stamped anew would keep its user for too long. A closed session ends that."""
        users, in_session = carried.user.tolist(), _in_session(needs) | self._opening
        ends = carried.time + self._timing.presence_s
        back = np.array([self._first_fixes.get(user, self.end) for user in users])
        leaves = (back > ends) & np.array([user not in in_session for user in users], bool)
        return Services.of(time=ends[leaves], user=carried.user[leaves], session="closed")


def _in_session(needs: Events | None) -> set[str]:
    if not isinstance(needs, Services):
        return set()
    sessions = needs[needs.given("session")]
    last = dict(zip(sessions.user.tolist(), sessions.session.tolist(), strict=True))
    return {user for user, session in last.items() if session == "open"}


def _among(events: UserEvents, users: set[str]) -> Mask:
    return np.fromiter(map(users.__contains__, events.user.tolist()), bool, len(events))
