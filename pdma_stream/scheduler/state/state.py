"""All that a scheduler remembers between ticks, and how events change it."""

import math
from collections import deque
from collections.abc import Set
from dataclasses import replace

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.events import Acks, Events, Links, Positions, ServerStates, Utilization
from pdma_stream.scheduler.state.flights import Flights
from pdma_stream.scheduler.state.inbox import Inbox
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.power import PowerStates
from pdma_stream.scheduler.state.users import Users
from pdma_stream.settings import Settings


class State:
    def __init__(self, network: Network, settings: Settings) -> None:
        self.region = network.region
        self.settings = settings
        self.network = network
        self.power = PowerStates(network, settings.power)
        self.users = Users(settings)
        self.flights = Flights(settings.acks, self.users)
        self.inbox = Inbox(settings.time.interval_s)
        self.closed = -math.inf
        """No tick will fall at or before this time any more."""
        self.tick_number = 0
        """How many ticks there have been. Timeouts count these, so they too stand still with the feed."""
        self.heard_position = False
        """Whether a position was taken in since the last tick."""
        ticks_of_presence = math.ceil(settings.time.presence_s / settings.time.interval_s)
        self.recent_ticks: deque[int] = deque(maxlen=ticks_of_presence)

    @property
    def next_open(self) -> float:
        """The earliest time at which a tick can still fall."""
        interval = self.settings.time.interval_s
        return (self.closed // interval + 1) * interval if math.isfinite(self.closed) else self.closed

    def add(self, events: Events) -> None:
        if isinstance(events, Links):
            events = replace(events, time=np.where(np.isnan(events.time), self.closed, events.time))
        self.inbox.add(events)

    def among(self, ids: Set[str]) -> Mask:
        rows = np.zeros(len(self.users), bool)
        rows[[self.users.row_of[user] for user in ids if user in self.users.row_of]] = True
        return rows

    def take_in(self, until: float) -> None:
        """Apply the events that the tick at `until` sees. In one go or in several, the result is the same."""
        for events in self.inbox.take(until):
            self.apply(events)

    def apply(self, events: Events) -> None:
        match events:
            case Positions():
                self._locate(events)
            case Utilization():
                self.users.report(events)
            case Links():
                self.network.set_links(events)
            case ServerStates():
                self.network.set_states(events)
            case Acks():
                self.flights.acknowledge(events, self.tick_number + 1)

    def _locate(self, fixes: Positions) -> None:
        stations, station = self.network.stations, np.full(len(fixes), NONE)
        named = fixes.station != ""
        station[named] = self.network.indices(fixes.station[named])
        # With no coordinates, the user is taken to stand at the station.
        lat = np.where(np.isnan(fixes.lat), stations.lat[station], fixes.lat)
        lon = np.where(np.isnan(fixes.lon), stations.lon[station], fixes.lon)
        self.users.locate(fixes.user, fixes.time, lat, lon, station)
        self.heard_position = True

    def open_tick(self, time: int, awaited: Set[str] = frozenset(), leaving: Set[str] = frozenset()) -> None:
        """Users whose service is `awaited` from another region count as absent, `leaving` as present."""
        self.take_in(time)
        self.closed, self.heard_position = time, False
        self.tick_number += 1
        self.recent_ticks.append(time)
        users, timing = self.users, self.settings.time
        # Counted back over intervals that had a tick, so that a silent feed ages nobody.
        horizon = self.recent_ticks[0] - timing.presence_s + (len(self.recent_ticks) - 1) * timing.interval_s
        was_present, users.present = users.present, users.position_time >= horizon
        users.present[self.among(awaited)] = False
        users.present[self.among(leaving)] = True
        stale = np.maximum(users.position_time, users.cpu_time) < time - timing.forget_s
        stale &= ~was_present & ~users.present & (users.host == NONE)
        if stale.any():
            stale[[users.row_of[user] for user in self.flights.by_user]] = False
            users.keep(~stale)
