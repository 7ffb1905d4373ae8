"""The cost model: a service's delay on a server, whether it fits there, and what the move costs.

Whatever decides or explains a move asks here. Compiled loops get the same answers from `arrays`, through
`_kernels/costs.py`.
"""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels import room
from pdma_stream._kernels.capacity import ANY_LOAD, MEMORY_SLACK_GB, Capacity, RoomBounds
from pdma_stream._kernels.costs import CostArrays
from pdma_stream._kernels.measured.estimates import UNUSED
from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model import delay
from pdma_stream.model.backhaul import Backhaul
from pdma_stream.model.geography import points_of
from pdma_stream.model.measured.mesh import MeasuredBackhaul
from pdma_stream.model.transfer import Transfer, transfer_of
from pdma_stream.scheduler.estimates import Estimator, Nodes
from pdma_stream.scheduler.lazy import lazy_property
from pdma_stream.scheduler.state.network import DOWN, UP
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server
from pdma_stream.scheduler.state.zones import Zones

_NOBODY = np.empty(0, np.int64)
_ROUGH_TICKS, _ROUGH_SHARE = 4, 0.85


class Estimate(NamedTuple):
    """What one service would have on each of some servers, if it went there now."""

    delay_ms: Floats
    """The overall delay: communication, computation and migration."""
    communication_ms: Floats
    migration_km: Floats
    utilization: Floats
    """The server's utilization, with the service on it."""
    free_gb: Floats
    """The server's free memory, with the service on it."""


class Costs:
    """The answers for one tick. Each part is worked out when it is first asked for, and then kept."""

    def __init__(
        self,
        state: State,
        time: int,
        released: Ints = _NOBODY,
        user_points: Floats | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        """The services of the `released` users count as gone, so that their room can be used at once.

        A caller that has the `user_points` or the `estimator` already can give them.
        """
        self._state, self._time = state, time
        self._users, self._network, self._settings = state.users, state.network, state.settings
        self._released, self._user_points, self._estimator = released, user_points, estimator

    # What delay would a service have?

    @lazy_property
    def backhaul(self) -> Backhaul:
        return self._estimator.backhaul if self._estimator else self._state.backhaul(self._time)

    @lazy_property
    def estimator(self) -> Estimator | None:
        """None unless delays are measured."""
        if self._estimator or not isinstance(self.backhaul, MeasuredBackhaul):
            return self._estimator
        return Estimator(self._state, self._time, self.backhaul, Nodes(self._state))

    @lazy_property
    def user_points(self) -> Floats:
        """Each user's place on the unit sphere."""
        return points_of(self._users.lat, self._users.lon) if self._user_points is None else self._user_points

    @lazy_property
    def radio_ms(self) -> Floats:
        """Each user's radio delay. It is infinite for one without a station."""
        users = self._users
        ms = 0.0 if self._settings.network.is_measured else delay.radio_ms(users.station_m, self._settings)
        return np.where(users.station != NONE, ms, np.inf)

    @lazy_property
    def staying_ms(self) -> Floats:
        """Each user's backhaul delay to its service, before any move."""
        if self.estimator:
            return self.estimator.at_hosts.ms
        return self.backhaul_ms(np.arange(len(self._users)), self._users.host)

    @lazy_property
    def max_delay_ms(self) -> Floats:
        """A measured delay that has just jumped is known only roughly, so its limit is lowered a little."""
        is_rough = self._users.slowed_time > self._time - _ROUGH_TICKS * self._settings.time.interval_s
        return np.where(is_rough, _ROUGH_SHARE, 1) * self._state.max_delay_ms()

    @lazy_property
    def task_ms(self) -> Floats:
        """Each service's computation delay on a server that keeps up."""
        return delay.computation_ms(self._users.mips, np.ones(1), self._settings)

    @lazy_property
    def device_ms(self) -> Floats:
        """Each service's overall delay on its user's device, or infinity."""
        ms, rows = np.full(len(self._users), np.inf), self._users.has_device
        ms[rows] = delay.computation_ms(self._users.device_mips[rows], np.ones(1), self._settings)
        return ms

    @lazy_property
    def to_beat_ms(self) -> Floats:
        """The backhaul delay below which a server is faster, for a service in a cloud or on a device.

        It is NaN for any other service.
        """
        hosts, ms = self._users.host, np.full(len(self._users), np.nan)
        if len(rows := np.flatnonzero(self._network.in_cloud(hosts))):
            slowed_ms = self.computation_ms(rows, self.utilization(hosts)[hosts[rows]]) - self.task_ms[rows]
            ms[rows] = self.staying_ms[rows] + slowed_ms
        rows = np.flatnonzero(self._users.on_device)
        ms[rows] = self.device_ms[rows] - self.task_ms[rows] - self.radio_ms[rows]
        return ms

    @lazy_property
    def _is_running(self) -> Mask:
        """Whether each server runs. One more entry, at the end, is for the index NONE."""
        return np.append(self._network.state != DOWN, False)

    def backhaul_ms(self, users: Ints, servers: Ints) -> Floats:
        """Each user's delay from its station to a server or, where that is measured, its whole round trip.

        It is infinite with no station, no server that runs, or no path.
        """
        stations = self._users.station[users]
        live = (stations != NONE) & self._is_running[servers]
        result = np.full(len(servers), np.inf)
        if self.estimator:
            result[live] = self.estimator.look_up(users[live], servers[live]).ms
        else:
            result[live] = self.backhaul.between(stations[live], servers[live])
        return result

    def _backhaul_ms_to_choose_by(self, user: int, servers: Ints) -> Floats:
        """A measured gain that is within the noise shows as none."""
        if self.estimator and self._users.station[user] != NONE:
            return np.where(self._is_running[servers], self.estimator.row_ms(user)[servers], np.inf)
        return self.backhaul_ms(np.full(len(servers), user), servers)

    def utilization(self, hosts: Ints) -> Floats:
        """Each server's utilization, if the services ran on these hosts."""
        network = self._network
        load_mips = sum_by_server(hosts, self._users.demand_mips, network.count) + network.background_mips
        return network.utilization(load_mips)

    def computation_ms(self, users: Ints | int | slice, utilization: Floats) -> Floats:
        """These services' delays on servers with this utilization."""
        return delay.computation_ms(self._users.mips[users], utilization, self._settings)

    def overall_ms(self, hosts: Ints) -> Floats:
        """Each user's delay before any move, if the servers held the services on these hosts."""
        computation_ms = self.computation_ms(slice(None), self.utilization(hosts)[hosts])
        return np.asarray(self.radio_ms + self.staying_ms + computation_ms)

    def estimate(self, user: int, servers: Ints) -> Estimate:
        capacity = self.capacity
        host = capacity.host[user]
        arrives, migrates = servers != host, (servers != host) & (host != NONE)
        load_mips = capacity.load_mips[servers] + arrives * capacity.demand_mips[user]
        utilization = load_mips / np.where(self._network.has_server[servers], capacity.mips[servers], np.inf)
        communication_ms = self.radio_ms[user] + self._backhaul_ms_to_choose_by(user, servers)
        migration_ms = migrates * self.move_ms(user)
        return Estimate(
            delay_ms=communication_ms + self.computation_ms(user, utilization) + migration_ms,
            communication_ms=communication_ms,
            migration_km=migrates * self.move_km(np.full(len(servers), host), servers),
            utilization=utilization,
            free_gb=capacity.free_gb[servers] - arrives * capacity.memory_gb[user],
        )

    # What does a move cost?

    def move_km(self, sources: Ints, targets: Ints) -> Floats:
        return self._network.km_between(sources, targets)

    def move_ms(self, users: Ints | int | slice = slice(None)) -> Floats:
        """The delay that a migration of each of these services adds to the tick in which it takes effect."""
        return np.full_like(self._users.mips[users], self._settings.delay.migration_ms, float)

    @lazy_property
    def transfer(self) -> Transfer:
        """What a migration of each service from its host would take."""
        return transfer_of(
            self._users.copied_gb, self._is_running[self._users.host], self._settings.migration
        )

    # Does it fit?

    @lazy_property
    def zones(self) -> Zones:
        return self._state.zones()

    @lazy_property
    def hosts(self) -> Ints:
        """Where each service runs before any move."""
        hosts = self._users.host.copy()
        hosts[self._released] = NONE
        return hosts

    @lazy_property
    def capacity(self) -> Capacity:
        """The servers' room, which follows the tick's moves. A move in flight holds room at both ends."""
        users, network, settings, hosts = self._users, self._network, self._settings, self.hosts
        count, demand = network.count, users.demand_mips
        bound_for = np.where(users.target == hosts, NONE, users.target)
        any_in_flight = (bound_for != NONE).any()

        def held(amounts: Floats | None) -> Floats:
            hosted = sum_by_server(hosts, amounts, count)
            return hosted + sum_by_server(bound_for, amounts, count) if any_in_flight else hosted

        reserving, reserved_on = self._reservations()
        reserved_gb = sum_by_server(reserved_on, users.memory_gb[reserving], count)
        has_reserved = np.zeros(len(users), bool)
        has_reserved[reserving] = True
        avoiding, row_of = self._state.flights.avoid_until, users.row_of
        avoided = [row_of[user] * count + server for user, server in avoiding if user in row_of]
        accepting = (network.state == UP) & network.own_edge
        return Capacity(
            accepting=accepting,
            mips=network.stations.mips,
            load_mips=held(demand) + network.background_mips,
            free_gb=network.stations.memory_gb - held(users.memory_gb) - reserved_gb - network.background_gb,
            services=held(None) + network.others_services + (network.workload_mips > 0),
            hosted_task_ms=sum_by_server(hosts, self.task_ms, count),
            zone_of_server=self.zones.of_server,
            is_unlinked=self._state.unlinked() & network.own,
            station=users.station,
            host=hosts.copy(),
            demand_mips=demand,
            memory_gb=users.memory_gb,
            task_ms=self.task_ms,
            zones_of_user=self.zones.of_user,
            has_reserved=has_reserved,
            zones_listed=self.zones.listed,
            first_zone_listed=self.zones.first_listed,
            avoided=np.array(sorted(avoided), np.int64),
            reserved=reserving * count + reserved_on,
            # A move that may yet fail or be put off frees nothing that another can count on.
            frees_source=not (settings.has_flights or self._state.has_limits),
            bounds=RoomBounds.unknown(accepting, users.memory_gb, settings.pdma.fit_threshold),
        )

    def _reservations(self) -> tuple[Ints, Ints]:
        """Each user and server with memory held: the service waits for it, or may have moved there."""
        reserved_on, released = self._users.reserved_on, set(self._released.tolist())
        pairs = {(row, reserved_on.item(row)) for row in np.flatnonzero(reserved_on != NONE).tolist()}
        pairs.update(pair for pair in self._state.flights.doubtful_places() if pair[0] not in released)
        rows, servers = np.array(sorted(pairs), np.int64).reshape(-1, 2).T
        return rows, servers

    def fits(self, user: int, server: int, max_utilization: float = ANY_LOAD) -> bool:
        return room.fits_on(self.capacity, user, server, float(max_utilization))

    def servers_with_room(self, user: int, max_utilization: float = ANY_LOAD) -> Ints:
        """All servers but its own on which the service fits."""
        return room.other_fitting(self.capacity, user, float(max_utilization))

    def servers_with_memory(self, user: int) -> Ints:
        """As `servers_with_room`, but also those outside the service's zones, and those that it avoids."""
        capacity = self.capacity
        unrestricted = capacity._replace(
            avoided=capacity.avoided[:0], zones_of_user=np.zeros_like(capacity.zones_of_user)
        )
        return room.other_fitting(unrestricted, user, ANY_LOAD)

    def has_room_somewhere(self, users: Ints, among: Mask) -> Mask:
        """For each of these covered users, whether a server in reach and in its zones has the memory."""
        has_room, stations = self._has_room_in_component(users, among), self._users.station[users]
        for station in np.intersect1d(stations[has_room], self.backhaul.with_pairs_down).tolist():
            reached = among & self.backhaul.connects(station, np.arange(len(among)))
            has_room[stations == station] = self._has_room_in_component(users[stations == station], reached)
        return has_room

    def _has_room_in_component(self, users: Ints, among: Mask) -> Mask:
        capacity, zones, component = self.capacity, self.zones, self.backhaul.graph.component
        servers, reached = np.flatnonzero(capacity.accepting & among), component[self._users.station[users]]
        # A key stands for a component and a zone. The zone after the last stands for anywhere.
        anywhere = zones.zone_count
        keys = component[servers] * (anywhere + 1) + [
            zones.of_server[servers],
            np.full(len(servers), anywhere),
        ]
        keys, group = np.unique(np.append(keys, np.iinfo(np.int64).max), return_inverse=True)
        most_gb = np.full(len(keys), -np.inf)
        np.maximum.at(most_gb, group[:-1], np.tile(capacity.free_gb[servers], 2))

        place, zone = zones.listed_for(users)
        unrestricted = np.flatnonzero(zones.of_user[users] == 0)
        place, zone = np.append(place, unrestricted), np.append(zone, np.full(len(unrestricted), anywhere))
        wanted = reached[place] * (anywhere + 1) + zone
        at = np.searchsorted(keys, wanted)
        fits = (keys[at] == wanted) & (capacity.memory_gb[users[place]] - MEMORY_SLACK_GB <= most_gb[at])
        return np.bincount(place[fits], minlength=len(users)) > 0

    def least_delay(self, user: int, among: Mask, max_utilization: float = ANY_LOAD) -> int:
        """Of these servers, the one that fits with the least delay, or NONE. The user must have a station."""
        return room.least_delay(self.arrays, user, among, np.inf, float(max_utilization))[0]

    def least_delay_elsewhere(self, user: int, max_utilization: float) -> int:
        """As `least_delay`, among all servers but the service's own."""
        accepting, host = self.capacity.accepting, self.capacity.host[user]
        if host == NONE or not accepting[host]:
            return self.least_delay(user, accepting, max_utilization)
        accepting[host] = False  # This is undone at once. A copy for each service would cost too much.
        server = self.least_delay(user, accepting, max_utilization)
        accepting[host] = True
        return server

    @lazy_property
    def arrays(self) -> CostArrays:
        return CostArrays(
            graph=self.backhaul.graph,
            whole_graph=self.backhaul.whole_graph,
            search=self.backhaul.search,
            estimates=self.estimator.arrays if self.estimator else UNUSED,
            capacity=self.capacity,
            station=self._users.station,
            radio_ms=self.radio_ms,
            staying_ms=self.staying_ms,
            max_delay_ms=self.max_delay_ms,
            user_points=self.user_points,
            server_points=self._network.points,
            migration_ms=self.move_ms(),
            moved_gb=self.transfer.gb,
        )
