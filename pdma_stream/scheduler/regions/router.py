"""Decides which region each user belongs to, and routes events by that."""

import math
from collections.abc import Iterator
from zlib import crc32

import numpy as np

from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.events import Acks, Events, Positions, Utilization
from pdma_stream.model.geography import points_of
from pdma_stream.scheduler.regions.messages import Crossing, RoutedEvents
from pdma_stream.scheduler.regions.quota import within_quota
from pdma_stream.scheduler.state.presence import LiveInterval
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.view import attach_users


def router_of(events: Events, routers: int) -> Ints:
    """Users are shared out by a hash of their ids. The first router takes all other events."""
    if routers == 1 or not isinstance(events, Positions | Utilization):
        return np.zeros(len(events), np.int64)
    hashes = [crc32(user.encode()) for user in events.user.tolist()]
    return np.array(hashes, np.int64) % routers


class Router:
    """Its state is a scheduler's, in which a user's `host` is a station of the user's region.

    A user keeps its station within the distance threshold, so driving along a border changes no region.
    """

    def __init__(self, state: State, number: int) -> None:
        self.state, self._number = state, number

    def step(self, until: float) -> list[RoutedEvents] | None:
        """A message for each region: for the next tick up to `until`, else for the rest of that time."""
        state, interval = self.state, self.state.settings.time.interval_s
        time = max(state.inbox.first_position_tick(), state.next_open)
        if not (is_tick := time <= until):
            time = until // interval * interval
        if not state.closed < time < math.inf:
            return None
        return self._close(int(time), is_tick, is_live=False)

    def step_live(self, time: int, has_work: bool) -> list[RoutedEvents]:
        """A message for each region, for all the time that is still open up to `time`."""
        return self._close(time, has_work or self.state.inbox.has_events(time), is_live=True)

    def _close(self, time: int, is_tick: bool, is_live: bool) -> list[RoutedEvents]:
        state = self.state
        since, tables = state.closed, state.inbox.take(time)
        for events in tables:
            if isinstance(events, Positions | Utilization):
                state.apply(events)
        live = LiveInterval(state.heard_position, state.presence.silence(time)) if is_live else None
        if is_tick:
            state.open_tick(time, live=live)
        else:
            state.close(time, is_live)
        before = self._regions()
        if is_tick:
            self._assign()
        return [
            RoutedEvents(self._number, since, time, is_tick, events, crossings, live)
            for events, crossings in self._shares(tables, before)
        ]

    def _regions(self) -> Ints:
        host = self.state.users.host
        return np.where(host == NONE, NONE, self.state.network.region_of[host])

    def _assign(self) -> None:
        state, users, network = self.state, self.state.users, self.state.network
        points = points_of(users.lat, users.lon)
        attach_users(points, users, network, state.settings)
        wanted = np.where(users.station == NONE, users.host, users.station)
        lost = np.flatnonzero((wanted == NONE) & np.isfinite(users.position_time))
        wanted[lost] = network.nearest_station(points[lost])
        users.host = within_quota(users, wanted, points, network)
        # Its region has long released such a user. Without a host, the row is dropped at a later tick.
        last_heard = np.maximum(users.heard_time, users.cpu_time)
        gone = ~users.present & (last_heard < state.closed - state.settings.time.forget_s)
        users.host[gone] = NONE
        users.position_time[gone] = users.heard_time[gone] = -math.inf

    def _shares(self, tables: list[Events], before: Ints) -> Iterator[tuple[list[Events], list[Crossing]]]:
        """For each region in turn."""
        users, names, after = self.state.users, self.state.network.regions, self._regions()
        is_new = (before == NONE) & (after != NONE)
        destined = [(self._standing_reports(is_new), after[is_new & np.isfinite(users.cpu_time)])]
        for events in tables:
            if isinstance(events, Positions | Utilization):
                rows = np.array([users.row_of.get(user, NONE) for user in events.user.tolist()], np.int64)
                owners = np.where(is_new, after, before) if isinstance(events, Positions) else before
                destined.append((events, np.append(owners, NONE)[rows]))
            elif isinstance(events, Acks):
                numbers = {name: number for number, name in enumerate(names)}
                senders = [numbers.get(command.rsplit("-", 2)[0], NONE) for command in events.id.tolist()]
                destined.append((events, np.array(senders, np.int64)))
        for_all = [events for events in tables if not isinstance(events, Positions | Utilization | Acks)]
        crossings = [
            Crossing(users.id[row], names[before[row]], names[after[row]])
            for row in np.flatnonzero((before != after) & (before != NONE) & (after != NONE)).tolist()
        ]
        for number, name in enumerate(names):
            shares = [events[regions == number] for events, regions in destined]
            its_events = [share for share in shares if len(share)] + for_all
            its_crossings = [crossing for crossing in crossings if name in (crossing.source, crossing.target)]
            yield its_events, its_crossings

    def _standing_reports(self, rows: Mask) -> Events:
        """What was reported of users before they had a region."""
        users = self.state.users
        rows = rows & np.isfinite(users.cpu_time)
        mips = np.where(np.isfinite(users.mips_time), users.mips, np.nan)
        memory_gb = np.where(np.isfinite(users.memory_gb_time), users.memory_gb, np.nan)
        return Utilization(users.cpu_time, users.id, users.cpu, mips, memory_gb)[rows]
