"""Decides which region each user belongs to, and routes events by that."""

import math
from zlib import crc32

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.events import (
    Controls,
    Events,
    Latencies,
    Links,
    Placements,
    ServerStates,
    Services,
    UserEvents,
    Utilization,
)
from pdma_stream.model.geography import points_of
from pdma_stream.model.transfer import transfer_of
from pdma_stream.scheduler.learning.samples import STRAGGLING_INTERVALS
from pdma_stream.scheduler.regions.format_2_quota import within_quota
from pdma_stream.scheduler.regions.messages import RoutedEvents
from pdma_stream.scheduler.regions.shares import KeptByRouter, Shares
from pdma_stream.scheduler.regions.unlinked import Unlinked
from pdma_stream.scheduler.regions.zoning import with_servers, within_zones
from pdma_stream.scheduler.state.attachment import attach_users
from pdma_stream.scheduler.state.forgetting import due_forgets, forget_users
from pdma_stream.scheduler.state.measurements import without_floods
from pdma_stream.scheduler.state.needs import standing_needs
from pdma_stream.scheduler.state.newest import without_superseded
from pdma_stream.scheduler.state.presence import LiveInterval
from pdma_stream.scheduler.state.state import State


def names_users(events: Events) -> bool:
    return isinstance(events, UserEvents | Controls)


def router_of(events: Events, routers: int) -> Ints:
    """Users are shared out by a hash of their ids. The first router takes all other events."""
    if routers == 1 or not names_users(events):
        return np.zeros(len(events), np.int64)
    hashes = [crc32(user.encode()) for user in events.columns()["user"].tolist()]  # An empty id gives 0.
    return np.array(hashes, np.int64) % routers


class Router:
    """It keeps a scheduler's state, for the users' input and presence, but places no service.

    A user keeps its station within the distance threshold, so driving along a border changes no region.
    """

    def __init__(self, state: State, number: int, unlinked: Unlinked, has_exchange: bool = True) -> None:
        """Without an exchange, it routes as format 2 did."""
        self.state, self._number, self._has_exchange = state, number, has_exchange
        self._unlinked = unlinked if has_exchange else Unlinked()

    @property
    def _home(self) -> Ints:
        """For each user, a station of the user's region. It is stored in the place of a service's host."""
        return self.state.users.host

    @property
    def _crossed_tick(self) -> Floats:
        """When each user last changed its region. It is stored in the place of a service's last move."""
        return self.state.users.moved_tick

    def step(self, until: float) -> list[RoutedEvents] | None:
        """A message for each region: for the next tick up to `until`, else for the rest of that time."""
        state, interval = self.state, self.state.settings.time.interval_s
        time = max(state.inbox.first_position_tick(), state.next_open)
        if not (is_tick := time <= until):
            time = until // interval * interval
        # Other routers may have a tick where we have none, so a control is routed by what we know then.
        if (control_time := max(state.inbox.first_control_tick(), state.next_open)) < time < math.inf:
            time, is_tick = control_time, False
        if not state.closed < time < math.inf:
            return None
        return self._close(int(time), is_tick, is_live=False)

    def step_live(self, time: int, has_work: bool) -> list[RoutedEvents]:
        """A message for each region, for all the time that is still open up to `time`."""
        return self._close(time, has_work or self.state.inbox.has_events(time), is_live=True)

    def _close(self, time: int, is_tick: bool, is_live: bool) -> list[RoutedEvents]:
        state = self.state
        since, tables = state.closed, state.inbox.take(time)
        for at, events in enumerate(tables):
            if isinstance(events, UserEvents):
                tables[at] = state.controls.without_forgotten(events, state.users.row_of)
        standing = self._assign_by_placement(tables)
        for events in tables:
            if isinstance(events, KeptByRouter):
                state.apply(events)
        down_shares = self._down_shares(tables)
        controls = Controls.concat([events for events in tables if isinstance(events, Controls)])
        forgotten = set(controls.user[due_forgets(state, controls)].tolist())
        live = LiveInterval(state.heard_position, state.presence.silence(time)) if is_live else None
        if is_tick:
            state.open_tick(time, live=live)
        else:
            state.close(time, is_live)
        before, crossed_lately = self._regions(), self._crossed_lately()
        is_forgotten = state.among(forgotten)
        homes = self._home[is_forgotten]
        if is_tick:
            self._assign()
        elif any(isinstance(events, Placements | Services) for events in tables):
            self._follow_reports(self._home, points_of(state.users.lat, state.users.lon))
        # A user who is to be forgotten crosses no border. One without a region needs any, to be answered.
        self._home[is_forgotten] = np.where(homes == NONE, state.network.takes_users.argmax(), homes)
        after = self._regions()
        standing += self._standing((before == NONE) & (after != NONE))
        shares = Shares(state, before, after, crossed_lately)
        self._crossed_tick[shares.crossed] = state.tick_number
        for events in shares.unroutable(tables):
            state.add(self._still_of_use(events, time))
        links = [state.network.stations.edge_links(each) for each in tables if isinstance(each, Links)]
        first_link_time = float(Links.concat(links).time.min(initial=math.inf))
        messages = [
            RoutedEvents(
                self._number,
                since,
                time,
                is_tick,
                share.events,
                share.crossings,
                live,
                share.claims,
                share.copies,
                state.needs_marked,
                self._has_exchange,
                share.stations,
                first_link_time,
                down_shares,
            )
            for share in shares.by_region(standing, tables, to_all=not self._has_exchange)
        ]
        self._forget(forgotten, is_tick)
        return messages

    def _down_shares(self, tables: list[Events]) -> list[tuple[float, float]]:
        """Only the first router hears of all servers. `RoutedEvents.down_shares`, for regions that do not."""
        network = self.state.network
        if self._number:
            return []
        shares = [(-math.inf, network.down_share)]
        for states in (events for events in tables if isinstance(events, ServerStates)):
            ticks = self.state.tick_after(states.time)
            for tick in np.unique(ticks).tolist():
                network.set_states(states[ticks == tick])
                shares.append((tick, network.down_share))
        return shares if network.is_large else []

    def _forget(self, ids: set[str], is_tick: bool) -> None:
        """Without a tick, the region may release the service only later. So the user stays in that region."""
        users = self.state.users
        rows = self.state.among(set() if is_tick else ids)
        staying, homes = users.id[rows], self._home[rows]
        forget_users(self.state, ids)
        rows_now = users.rows_for(staying)
        self._home[rows_now] = homes

    def _still_of_use(self, events: UserEvents, time: int) -> Events:
        """These wait for their user's first position, as long as one region would have had a use for them."""
        timing = self.state.settings.time
        if isinstance(events, Latencies):
            return without_floods(events[events.time >= time - STRAGGLING_INTERVALS * timing.interval_s])
        return without_superseded(events[events.time >= time - timing.forget_s])

    def _regions(self) -> Ints:
        return np.where(self._home == NONE, NONE, self.state.network.region_of[self._home])

    def _crossed_lately(self) -> Mask:
        """Those whom a move in flight may still keep in an earlier region."""
        settings, users = self.state.settings, self.state.users
        ticks = np.full(len(users), settings.acks.timeout_ticks + settings.acks.remember_ticks)
        if settings.migration.takes_time:
            ticks = (
                ticks
                + transfer_of(users.copied_gb, ticks > 0, settings.migration).seconds
                / settings.time.interval_s
            )
        return np.asarray(settings.has_flights & (self.state.tick_number - self._crossed_tick <= ticks))

    def _assign_by_placement(self, tables: list[Events]) -> list[UserEvents]:
        """A running service begins in its server's region. Returns what was known of these users before."""
        users, standing = self.state.users, []
        for placements in (events for events in tables if isinstance(events, Placements)):
            running = placements[placements.given("server")]
            rows = users.rows_for(running.user)
            running = running[running.time >= users.report_time[rows]]
            running = running[np.argsort(running.time, kind="stable")]
            rows, first = np.unique(users.rows_for(running.user), return_index=True)
            is_new = np.zeros(len(users), bool)
            is_new[rows] = self._home[rows] == NONE
            self._home[is_new] = self.state.network.indices(running.server[first[is_new[rows]]])
            standing += self._standing(is_new)
        return standing

    def _assign(self) -> None:
        state, users, network = self.state, self.state.users, self.state.network
        points = points_of(users.lat, users.lon)
        attach_users(state, points, self._unlinked.at(state.closed, network))
        wanted = np.where(users.station == NONE, self._home, users.station)
        lost = np.flatnonzero((wanted == NONE) & np.isfinite(users.position_time))
        wanted[lost] = network.nearest_station(points[lost])
        if not self._has_exchange:
            wanted = within_quota(users, self._home, wanted, points, network)
        self._follow_reports(wanted, points)
        # Its region has long released such a user. Without a region, the row is dropped at a later tick.
        gone = ~users.present & (users.last_event_time() < state.closed - state.settings.time.forget_s)
        gone &= ~users.session & ~(self._only_reported() & np.isinf(users.closed_time))
        self._home[gone] = users.report_server[gone] = NONE
        users.position_time[gone] = users.heard_time[gone] = -math.inf

    def _only_reported(self) -> Mask:
        users = self.state.users
        return np.asarray(~np.isfinite(users.position_time) & (users.report_server != NONE))

    def _follow_reports(self, stations: Ints, points: Floats) -> None:
        """Each user gets the region of this station, unless a placement or its zones say otherwise."""
        users, network = self.state.users, self.state.network
        stations = np.where(self._only_reported(), users.report_server, stations)
        if not self._has_exchange:
            self._home[:] = within_zones(self.state, stations, points)
            return
        chosen = within_zones(self.state, with_servers(network, stations.copy(), points), points)
        # A region that does not hold the user's station could not follow the user. It lends the room instead.
        rows = np.flatnonzero(chosen != stations)
        too_far = rows[~network.surroundings.hold(network.region_of[chosen[rows]], stations[rows])]
        chosen[too_far] = stations[too_far]
        self._home[:] = chosen

    def _standing(self, rows: Mask) -> list[UserEvents]:
        """What was reported of users before they had a region."""
        users = self.state.users
        mips = np.where(np.isfinite(users.mips_time), users.mips, np.nan)
        memory_gb = np.where(np.isfinite(users.memory_gb_time), users.memory_gb, np.nan)
        reports = Utilization(users.cpu_time, users.id, users.cpu, mips, memory_gb)
        # Without this, the region would believe an older report that comes later.
        nowhere = rows & np.isfinite(users.report_time) & (users.report_server == NONE)
        placements = Placements(
            users.report_time[nowhere], users.id[nowhere], np.full(nowhere.sum(), "", object)
        )
        return [reports[rows & np.isfinite(users.cpu_time)], standing_needs(users, rows), placements]
