"""Where everyone stands when a tick opens."""

from collections.abc import Set

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model import delay
from pdma_stream.model.geography import attach, metres_between, points_of
from pdma_stream.scheduler.state.network import DOWN, DRAINING, Network
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import Users, sum_by_server
from pdma_stream.settings import Settings


def attach_users(points: Floats, users: Users, network: Network, settings: Settings) -> Floats:
    """Sets each user's station, and returns the metres to it."""
    station, metres = np.full(len(users), NONE), np.zeros(len(users))
    free = np.flatnonzero(users.present & (users.reported_station == NONE))
    station[free], metres[free] = attach(
        points[free],
        users.station[free],
        network.points,
        network.nearest_station,
        settings.radio,
    )
    told = np.flatnonzero(users.present & (users.reported_station != NONE))
    station[told] = users.reported_station[told]
    metres[told] = metres_between(points[told], network.points[station[told]])
    users.station = station
    return metres


class TickView:
    """Building one attaches each present user to a station."""

    def __init__(self, state: State, time: int, leaving: Set[str] = frozenset()) -> None:
        users, network, settings = state.users, state.network, state.settings
        self.time, self.users, self.network, self.settings = time, users, network, settings
        self.backhaul = network.backhaul(time)
        self.points = points_of(users.lat, users.lon)
        metres = attach_users(self.points, users, network, settings)
        self.covered = users.station != NONE
        self.radio_ms = np.where(self.covered, delay.radio_ms(metres, settings), np.inf)
        self.origin = users.host.copy()
        self.backhaul_ms = self.backhaul_ms_to(np.arange(len(users)), self.origin)
        self.communication_ms = self.radio_ms + self.backhaul_ms
        self.judged = self.covered & (self.origin != NONE)
        self.max_delay_ms, self.zones = state.max_delay_ms(), state.zones()
        self.late = self.judged & (self.communication_ms >= self.max_delay_ms)
        self.outside_zones = self.zones.outside(users.host)
        self.departed = state.departed()
        self.on_down = network.is_in(DOWN, users.host)
        self.on_draining = network.is_in(DRAINING, users.host)
        # With acks, a move of the tick before has only now arrived.
        moved = users.just_moved if settings.acks.enabled else users.migration_ms > 0
        self.opening_ms = self.felt_ms() + moved * float(settings.delay.migration_ms)
        """Each judged user's overall delay before any decision."""
        self.leaving = state.among(leaving)
        """Users who have crossed into another region, while an unanswered move keeps their service here."""

    def backhaul_ms_to(self, rows: Ints, servers: Ints) -> Floats:
        """From these users' stations. Infinite where there is no station, no server that runs, or no path."""
        stations = self.users.station[rows]
        live = (stations != NONE) & (servers != NONE) & (self.network.state[servers] != DOWN)
        result = np.full(len(rows), np.inf)
        result[live] = self.backhaul.between(stations[live], servers[live])
        return result

    def by_priority(self, rows: Ints) -> Ints:
        """The highest first, and otherwise in the order given."""
        return rows[np.argsort(-self.users.priority[rows], kind="stable")]

    def utilization(self) -> Floats:
        """Of each server, by the services that run on it now."""
        users, network = self.users, self.network
        return network.utilization(
            sum_by_server(users.host, users.demand_mips, network.count) + network.background_mips
        )

    def felt_ms(self) -> Floats:
        """Each covered user's delay before any move, and 0 for the others."""
        return np.where(self.covered, self.communication_ms + self.computation_ms(self.utilization()), 0)

    def computation_ms(self, utilization: Floats) -> Floats:
        return delay.computation_ms(self.users.mips, utilization[self.users.host], self.settings)
