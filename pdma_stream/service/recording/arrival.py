"""Gives events the time at which they counted, where that went by their arrival and not by their stamp."""

import math

import numpy as np

from pdma_stream.arrays import Floats, Mask
from pdma_stream.events import Events, Links, Positions, UserEvents
from pdma_stream.service.recording.ledger import Ledger
from pdma_stream.settings.service import ServiceSettings


class Arrival:
    """Kafka's timestamp of a message stands for its arrival. Give it the positions first."""

    def __init__(self, ledger: Ledger, settings: ServiceSettings) -> None:
        self._ledger, self._settings = ledger, settings
        self._live_from, self._live_to = ledger.live_period()
        self._first_current_fix = math.inf
        self._newest: dict[str, float] = {}
        """By user, the latest stamp of a position on a live feed."""
        self._slow_users: set[str] = set()

    def were_in_the_future(self, events: Events, sent: Floats) -> Mask:
        """A live worker rejected these, though their time may have come by now."""
        return self._are_live(sent) & (events.time > sent + self._settings.input.max_future_s)

    def restamped(self, events: Events, sent: Floats) -> Events:
        if isinstance(events, Positions):
            is_current = abs(events.time - sent) <= self._settings.time.presence_s
            self._first_current_fix = sent[is_current].min(initial=self._first_current_fix)
        if isinstance(events, Links):
            return self._with_times(events, sent)
        if isinstance(events, UserEvents) and events.stamped_by_devices and self._are_live(sent).any():
            return self._on_the_wall_clock(events, sent)
        return events

    def _are_live(self, sent: Floats) -> Mask:
        return (sent >= self._live_from) & (sent <= self._live_to)

    def _with_times(self, links: Links, sent: Floats) -> Links:
        """A link without a time counted from the next tick. In a file, it would count from the start."""
        time, untimed = links.time.copy(), np.isnan(links.time)
        moments, which = np.unique(sent[untimed], return_inverse=True)
        time[untimed] = np.array([self._feed_time_at(moment) for moment in moments.tolist()])[which]
        return links.with_time(time)

    def _feed_time_at(self, sent: float) -> float:
        if tick := self._ledger.tick_before(sent):
            return sent if tick.is_live else tick.time
        return sent if sent >= self._first_current_fix else math.nan

    def _on_the_wall_clock(self, events: UserEvents, sent: Floats) -> UserEvents:
        """On a live feed, a device with a wrong clock is present all the same. In a file it would not be."""
        timing, is_live = self._settings.time, self._are_live(sent)
        is_slow = is_live & (events.time < sent - timing.presence_s)
        is_fast = is_live & (events.time > sent + timing.interval_s)
        is_kept = np.ones(len(events), bool)
        if isinstance(events, Positions):
            is_kept = ~is_slow | self._are_newest(events, sent)
            self._slow_users.update(events.user[is_slow & is_kept].tolist())
        elif is_slow.any():  # Where a user's positions are on time, its other events are as old as they say.
            is_slow[is_slow] = [user in self._slow_users for user in events.user[is_slow].tolist()]
        return events.with_time(np.where(is_slow | is_fast, sent, events.time))[is_kept]

    def _are_newest(self, fixes: Positions, sent: Floats) -> Mask:
        """Whether each was its user's newest at the next tick. Stragglers and buffered fixes were not."""
        rows: dict[tuple[str, float], int] = {}
        columns = fixes.user.tolist(), fixes.time.tolist(), (sent // self._settings.time.interval_s).tolist()
        for row, (user, time, interval) in enumerate(zip(*columns, strict=True)):
            if time >= self._newest.get(user, -math.inf):
                self._newest[user], rows[user, interval] = time, row
        return np.isin(np.arange(len(fixes)), list(rows.values()))
