"""Who is present. Only intervals with positions age users, so a feed that fails releases nobody."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.scheduler.state.users import NEVER, Users
from pdma_stream.settings.decisions import Time

_FEWEST_IN_AN_OUTAGE = 3


class Silence(NamedTuple):
    """Of so many `users`, so many have been `silent` for half the presence period."""

    silent: int = 0
    users: int = 0

    @property
    def is_outage(self) -> bool:
        return self.silent >= _FEWEST_IN_AN_OUTAGE and self.silent > self.users / 2


class LiveInterval(NamedTuple):
    """One that the wall clock closed. Its fields say what routers saw, of all regions' users."""

    has_positions: bool = False
    silence: Silence = Silence()


class Presence:
    def __init__(self, users: Users, settings: Time) -> None:
        self._users, self._settings = users, settings
        self.ageing_ticks: deque[int] = deque(maxlen=math.ceil(settings.presence_s / settings.interval_s))
        """The last ticks whose intervals had positions."""

    def in_replay(self, time: int) -> Mask:
        self.ageing_ticks.append(time)
        return self._with_sessions(~self._overdue())

    def on_live_feed(self, time: int, has_positions: bool, in_all_regions: Silence) -> Mask:
        users, settings = self._users, self._settings
        if not has_positions:
            return self._with_sessions(users.present)
        self.ageing_ticks.append(time)
        unheld = users.present & np.isnan(users.hold_left_s)
        # The second catches an outage's stragglers, and the third one that ages slowly on a sparse feed.
        if any(
            each.is_outage for each in (in_all_regions, self.silence(time), self._silence_among(unheld, time))
        ):
            users.hold_left_s[unheld & self._silent(time)] = settings.hold_releases_s
        overdue = self._overdue()
        held = overdue & (users.hold_left_s > 0)
        users.hold_left_s[held] -= settings.interval_s
        # A backlog holds users who came and went while no tick ran.
        has_come = users.present | (users.heard_time >= time - settings.presence_s - settings.interval_s)
        return self._with_sessions((~overdue | held) & has_come)

    def _with_sessions(self, present: Mask) -> Mask:
        """Only a later position undoes a closed session."""
        users = self._users
        return (present | users.session) & (users.heard_time > users.closed_time)

    def on_going_live(self, time: int) -> None:
        """No arrival is known yet. So a service whose user seems gone may only have a slow clock."""
        users, settings = self._users, self._settings
        seem_gone = (users.heard_time > users.closed_time) & (users.heard_time < time - settings.presence_s)
        users.heard_time[seem_gone & (users.host != NONE)] = time - settings.interval_s

    def unclaimed(self) -> Mask:
        """Reported services that stay though their user is absent: never heard, or not waited for yet."""
        users = self._users
        reported = (users.first_report_time > NEVER) & ~users.present & (users.host != NONE)
        is_closed = users.closed_time >= np.minimum(users.first_report_time, users.report_time)
        is_unheard_of = (users.position_time == NEVER) & (users.session | (users.closed_time == NEVER))
        is_waited_for = ~is_closed & (users.first_report_time >= self._horizon())
        return np.asarray(reported & (is_unheard_of | is_waited_for))

    def held(self) -> Mask:
        """The users who are present only because their release waits."""
        users = self._users
        return users.present & ~users.session & ~np.isnan(users.hold_left_s) & self._overdue()

    def silence(self, time: int) -> Silence:
        """Among those heard of late, up to the tick at which they would be released."""
        lately = self._users.heard_time >= time - self._settings.presence_s - 2 * self._settings.interval_s
        return self._silence_among(lately, time)

    def _silence_among(self, rows: Mask, time: int) -> Silence:
        rows = rows & ~self._users.session  # These need not report.
        return Silence(int((rows & self._silent(time)).sum()), int(rows.sum()))

    def _silent(self, time: int) -> Mask:
        settings = self._settings
        return self._users.heard_time < time - max(settings.presence_s / 2, settings.interval_s)

    def _overdue(self) -> Mask:
        return self._users.heard_time < self._horizon()

    def _horizon(self) -> float:
        ticks, settings = self.ageing_ticks, self._settings
        if not ticks:
            return NEVER
        if settings.count_gaps:
            return ticks[-1] - settings.presence_s
        # Just after the interval has been made longer, the older ticks are closer together than it says.
        now_without_gaps = min(ticks[-1], ticks[0] + (len(ticks) - 1) * settings.interval_s)
        return now_without_gaps - settings.presence_s
