"""All that a scheduler remembers between ticks, and how events change it."""

import math
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.events import (
    Acks,
    Controls,
    Events,
    Latencies,
    Links,
    Placements,
    Positions,
    ServerStates,
    Services,
    UserEvents,
    Utilization,
)
from pdma_stream.model.backhaul import Backhaul
from pdma_stream.model.results import SentTick
from pdma_stream.scheduler.state.controls import ControlState
from pdma_stream.scheduler.state.flights import Flights
from pdma_stream.scheduler.state.inbox import Inbox
from pdma_stream.scheduler.state.measurements import Measurements
from pdma_stream.scheduler.state.needs import set_needs
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.power import PowerStates
from pdma_stream.scheduler.state.presence import LiveInterval, Presence
from pdma_stream.scheduler.state.users import NEVER, Users
from pdma_stream.scheduler.state.zones import ZoneReader, Zones
from pdma_stream.settings import Settings

Times = TypeVar("Times", float, Floats)


class State:
    def __init__(self, network: Network, settings: Settings) -> None:
        self.region = network.region
        self.settings = settings
        self.network = network
        self.power = PowerStates(network, settings.power)
        self.users = Users(settings, network)
        self.flights = Flights(settings.acks, self.users)
        self.measurements = Measurements.none(network.count if settings.network.is_measured else 0)
        self.controls = ControlState()
        self.routed_down_share = 0.0
        """`down_share` as the first router last gave it, for a region that holds a part of the network."""
        self.zone_reader = ZoneReader()
        self.inbox = Inbox(settings.time.interval_s)
        self.compacted_count = 0
        """How many events the inbox kept when it was last compacted, in this interval."""
        self.closed = -math.inf
        """No tick will fall at or before this time any more."""
        self.tick_number = 0
        """How many ticks there have been. Timeouts count these, so they too stand still with the feed."""
        self.heard_position = False
        """Whether a position was taken in since the last tick."""
        self.last_tick_time: int | None = None
        self.presence = Presence(self.users, settings.time)
        self.is_live = False
        """Whether the wall clock closed the last interval, so that what comes now has only just arrived."""
        self.needs_marked = NEVER
        """The latest mark on the topic of services."""
        self.can_borrow = False
        """Whether other regions may be asked for room. It is set before each tick, and is not stored."""
        self.cloud_shares_gb: Mapping[str, float] = {}
        """By cloud, the most that we may add to it, while other regions use it too. It is set likewise."""
        self.has_warned_of_slow_moves = False
        self.sent: Mapping[int, SentTick] = {}
        """By time, ticks that another release has sent already. They are not stored."""

    @property
    def next_open(self) -> float:
        """The earliest time at which a tick can still fall."""
        return self.tick_after(self.closed) if math.isfinite(self.closed) else self.closed

    def tick_after(self, time: Times) -> Times:
        """The tick at which an event of this time counts, if it comes in time."""
        interval = self.settings.time.interval_s
        return (time // interval + 1) * interval

    @property
    def has_limits(self) -> bool:
        limits = self.settings.limits
        bound_starts = limits.migrations_per_tick is not None or limits.migrations_per_server is not None
        return bound_starts or limits.bound_flights

    @property
    def delays_are_generated(self) -> bool:
        return self.network.links_generated and not self.settings.network.is_measured

    @property
    def is_frozen(self) -> bool:
        """As of the running tick, or else the last."""
        return (self.last_tick_time or 0) < self.controls.freeze.until

    @property
    def down_share(self) -> float:
        """Of the whole network's edge servers."""
        return self.routed_down_share if self.network.part else self.network.down_share

    @property
    def failover_waits(self) -> bool:
        most = self.settings.servers.max_down_share
        return most is not None and self.down_share > most

    def unlinked(self) -> Mask:
        """Measured delays need no link."""
        is_measured = self.settings.network.is_measured
        return np.zeros(self.network.count, bool) if is_measured else self.network.unlinked()

    def add(self, events: Events) -> None:
        if isinstance(events, Acks):
            events = self._on_our_clock(events)
        elif "time" in events.optional:  # No time means from now on.
            events = events.with_time(np.where(np.isnan(events.time), self.closed, events.time))
        self.inbox.add(events, self.next_open)

    def _on_our_clock(self, acks: Acks) -> Acks:
        """An orchestrator may stamp its answers to a replay by the wall clock. Those count as unstamped."""
        if self.is_live or not math.isfinite(self.closed):
            return acks
        remembered_ticks = self.settings.acks.timeout_ticks + self.settings.acks.remember_ticks
        latest = self.next_open + remembered_ticks * self.settings.time.interval_s
        return acks.with_time(np.where(acks.time > latest, np.nan, acks.time))

    def among(self, ids: Set[str]) -> Mask:
        rows = np.zeros(len(self.users), bool)
        rows[[self.users.row_of[user] for user in ids if user in self.users.row_of]] = True
        return rows

    def zones(self) -> Zones:
        return self.zone_reader.read(self.users.zones, self.network)

    def backhaul(self, time: int) -> Backhaul:
        if self.settings.network.is_measured:
            return self.measurements.backhaul(self.network, time, self.settings.network.max_age_s)
        return self.network.backhaul(time)

    def max_delay_ms(self) -> Floats:
        """Each service's T_d."""
        own = self.users.max_delay_ms
        return np.where(np.isnan(own), float(self.settings.delay.threshold_ms), own)

    def clocks_behind_s(self, rows: Ints) -> Floats:
        """As these users' positions show. Arrival is known to within an interval, so less counts as 0."""
        users, behind_s = self.users, np.zeros(len(rows))
        is_heard = np.isfinite(users.position_time[rows])
        behind_s[is_heard] = users.heard_time[rows[is_heard]] - users.position_time[rows[is_heard]]
        return np.where(behind_s >= self.settings.time.interval_s, behind_s, 0)

    def lacks_needs(self) -> Mask:
        """The services whose needs were lost, and have neither come again nor been marked complete since."""
        return self.users.needs_lost_time > self.needs_marked

    def departed(self) -> Mask:
        """The users whose service, if they have one, is to be released."""
        is_gone = ~self.users.present & ~self.presence.unclaimed() & ~self.lacks_needs()
        return is_gone | self.among(self.controls.forgetting)

    def likely_hosts(self) -> Ints:
        """Each service's host or, if its placement went unanswered, the server where it may be running."""
        hosts = self.users.host.copy()
        for row, flight in self.flights.doubts().items():
            if hosts[row] == NONE:
                hosts[row] = flight.target
        return hosts

    def may_be_running(self, selected: Mask) -> Ints:
        """The rows of those of these users who have a service to release."""
        rows = np.flatnonzero(selected)
        return rows[self.likely_hosts()[rows] != NONE] if len(rows) else rows

    def take_in(self, until: float) -> None:
        """Apply the events that the tick at `until` sees."""
        for events in self.inbox.take(until):
            self.apply(events)

    def apply(self, events: Events) -> None:
        if isinstance(events, UserEvents):
            events = self.controls.without_forgotten(events, self.users.row_of)
        match events:
            case Positions():
                self._locate(events)
            case Utilization():
                self.users.report(events)
            case Services():
                set_needs(self.users, events)
            case Placements():
                self.users.note_placements(
                    events.user, events.time, self.network.indices_or_none(events.server)
                )
            case Links():
                self.network.set_links(events)
            case ServerStates():
                self.network.set_states(events)
                self.controls.note_requests(events)
            case Controls():
                self.controls.add(events)
            case Acks():
                self.flights.acknowledge(events, self.tick_number + 1, self.settings.timeout_s)
            case Latencies():
                self.measurements.add(events, self.closed - self.settings.network.max_age_s)
            case _:
                raise NotImplementedError(f"the state does not apply {events.name}")
        # A placement keeps its user only if it is the newest, which `note_placements` sees to.
        if isinstance(events, UserEvents) and events.keeps_user and not isinstance(events, Placements):
            rows = self.users.rows_for(events.user)
            self.users.told_time[rows] = np.inf

    def _locate(self, fixes: Positions) -> None:
        stations, station = self.network.stations, self.network.indices_or_none(fixes.station)
        # With no coordinates, the user is taken to stand at the station.
        lat = np.where(np.isnan(fixes.lat), stations.lat[station], fixes.lat)
        lon = np.where(np.isnan(fixes.lon), stations.lon[station], fixes.lon)
        station[self.network.in_cloud(station)] = NONE  # It may have become one since the fix was taken.
        self.users.locate(replace(fixes, lat=lat, lon=lon), station, self.closed if self.is_live else NEVER)
        self.heard_position = True

    def close(self, time: float, is_live: bool = False) -> None:
        self.take_in(time)
        self.controls.drop_tombstones(time - self.settings.time.presence_s)
        self.closed, self.is_live, self.compacted_count = time, is_live, 0

    def open_tick(
        self,
        time: int,
        awaited: Set[str] = frozenset(),
        leaving: Set[str] = frozenset(),
        live: LiveInterval | None = None,
    ) -> None:
        """Users whose service is `awaited` from another region count as absent, `leaving` as present."""
        self.close(time, live is not None)
        users, timing, was_present = self.users, self.settings.time, self.users.present
        if live is None:
            users.present = self.presence.in_replay(time)
        else:
            has_positions = self.heard_position or live.has_positions
            users.present = self.presence.on_live_feed(time, has_positions, live.silence)
        self.last_tick_time, self.heard_position = time, False
        self.tick_number += 1
        users.present[self.among(awaited)] = False
        users.present[self.among(leaving) & (users.position_time > NEVER)] = True
        users.told_time[users.told_time == np.inf] = time
        users.early.forget(time - timing.forget_s)
        stale = users.last_event_time() < time - timing.forget_s
        stale &= ~was_present & ~users.present & (users.host == NONE) & ~users.session
        if stale.any():
            stale[self.among(self.flights.by_user.keys() | leaving)] = False
            users.keep(~stale)
