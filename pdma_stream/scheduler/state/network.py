"""The stations, the state of their servers, and the links between them."""

from copy import copy
from dataclasses import dataclass
from itertools import repeat
from typing import Self

import numpy as np

from pdma_stream._kernels.newest import newest_events
from pdma_stream.arrays import NONE, Floats, Ints, Mask, Texts
from pdma_stream.events import SERVER_STATES, Links, ServerStates
from pdma_stream.model import draws
from pdma_stream.model.backhaul import Backhaul, GeneratedLinks
from pdma_stream.model.geography import NearestSite, metres_between, points_of
from pdma_stream.model.measured.mesh import NewestPings
from pdma_stream.model.stations import Stations
from pdma_stream.model.surroundings import Surroundings
from pdma_stream.settings import Settings

UP, CORDONED, DRAINING, DOWN = range(len(SERVER_STATES))
_OPERATOR, _ORCHESTRATOR = range(2)


@dataclass(frozen=True)
class Part:
    """What a region knows of a large network, besides the stations that it holds."""

    regions: list[str]
    most_mips: float
    is_near: Mask
    """Our own stations and their surroundings. The others are held only while we have business with them."""
    pairs: Ints
    """Two rows, with the ends of the links that are generated unless the network `has_links`."""
    has_links: bool


class Network:
    """A retired station was removed at a restart. It stays here, so that its services can be moved off."""

    def __init__(
        self,
        stations: Stations,
        settings: Settings,
        retired: Stations | None = None,
        region: str | None = None,
        regions: list[str] | None = None,
    ) -> None:
        """`regions` names those of the whole network, if the stations are only a part of it."""
        known = self.working_ids = stations.ids()
        every = Stations.concat([stations, retired or Stations.empty()])
        self.regions = regions or every.regions()
        self.stations = every.completed(settings, self.regions)
        self.count = len(self.stations)
        self.working = np.array([name in known for name in self.stations.id.tolist()])
        self.stations.mips[~self.working] = 0
        self.is_cloud, self.has_server = self.stations.is_cloud, self.stations.mips > 0
        self.clouds = np.flatnonzero(self.is_cloud & self.working)
        self.takes_users = self.working & ~self.is_cloud
        self.has_edge_server = self.has_server & ~self.is_cloud
        self.most_mips = float(self.stations.mips[~self.is_cloud].max())
        numbers = {name: number for number, name in enumerate(self.regions)}
        self.region_of = np.array([numbers[name] for name in self.stations.region.tolist()], np.int64)
        self.index_of = {name: index for index, name in enumerate(self.stations.id.tolist())}
        self.zone_names, self.zone = np.unique(self.stations.zone, return_inverse=True)
        self.keys = draws.keys_of(self.stations.id)
        self.points = points_of(self.stations.lat, self.stations.lon)
        self.nearest_station = NearestSite(self.points, self.takes_users)
        self.generated = GeneratedLinks(self.stations, self.keys, self.takes_users, settings)
        self.surroundings = Surroundings(self.points, self.region_of, self.takes_users, self.clouds)
        """This is of use only while we hold the whole network."""
        self.part: Part | None = None
        self._origin: Network | None = None
        """The network whose stations this one shares. Holding it keeps it in a worker's cache."""
        self._begin_as(region or self.regions[0])

    def _begin_as(self, region: str) -> None:
        """All that is set here belongs to one scheduler. The rest never changes, and can be shared."""
        self.region, self.own = region, (self.region_of == self.regions.index(region)) | self.is_cloud
        """The stations of our region, and the clouds. We know others too, for distances and delays."""
        self.others_mips, self.others_gb, self.others_services = np.zeros((3, self.count))
        """What each server holds for other regions' users."""
        self._state, self._state_time = np.full((2, self.count), UP), np.full((2, self.count), -np.inf)
        """A row for each sender."""
        self.workload_mips, self.workload_gb = np.zeros((2, self.count))
        """What workloads that are not ours to move use of each server."""
        self._workload_mips_time, self._workload_gb_time = np.full((2, self.count), -np.inf)
        self._link_codes = np.empty(0, np.int64)
        self._link_time, self._link_ms = np.empty(0), np.empty(0)
        self._given_backhaul: Backhaul | None = None

    def copy(self) -> Self:
        """With its own states and loads of servers. The stations and the links are shared."""
        other = copy(self)
        for name in ("_state", "workload_mips", "workload_gb", "others_mips", "others_gb", "others_services"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def for_region(self, region: str) -> Self:
        """It shares the stations, and has no states, loads or links given."""
        other = copy(self)
        other._begin_as(region)
        other._origin = self
        return other

    def undivided(self) -> Self:
        """The same, with all stations in one region."""
        other = self.for_region(self.region)
        other.own[:] = True
        return other

    def be_part(self, part: Part) -> None:
        was_whole, self.part, self.most_mips = self.part is None, part, part.most_mips
        if was_whole:
            self.nearest_station = NearestSite(self.points, self.attachable)
        self.generated = self.generated.between(*part.pairs)

    @property
    def attachable(self) -> Mask:
        """Users attach only to near stations, so no decision depends on which others we hold."""
        return np.asarray(self.takes_users & self.part.is_near if self.part else self.takes_users)

    @property
    def own_edge(self) -> Mask:
        """The stations that belong to our region alone."""
        return np.asarray(self.own & ~self.is_cloud)

    @property
    def is_large(self) -> bool:
        """Whether any region holds only a part of it."""
        return self.part is not None or not self.surroundings.is_whole.all()

    def indices(self, ids: Texts) -> Ints:
        return np.fromiter(map(self.index_of.__getitem__, ids.tolist()), np.int64, len(ids))

    def indices_or_none(self, ids: Texts) -> Ints:
        """NONE for an empty id."""
        indices, named = np.full(len(ids), NONE), ids != ""
        indices[named] = self.indices(ids[named])
        return indices

    @property
    def background_mips(self) -> Floats:
        """Each server's load besides this region's services."""
        return np.asarray(self.others_mips + self.workload_mips)

    @property
    def background_gb(self) -> Floats:
        return np.asarray(self.others_gb + self.workload_gb)

    def renumbering(self, ids: Texts) -> Ints:
        """Our index for each of another network's stations, or NONE. One more place at the end takes NONE."""
        return np.array([*map(self.index_of.get, ids.tolist(), repeat(NONE)), NONE])

    def name(self, index: int) -> str | None:
        return None if index == NONE else str(self.stations.id[index])

    def km_between(self, sources: Ints, targets: Ints) -> Floats:
        """The way to a cloud counts as none, or one overflow would use up hours of a budget."""
        km = metres_between(self.points[sources], self.points[targets]) / 1000
        return np.asarray(km * ~(self.is_cloud[sources] | self.is_cloud[targets]))

    def in_cloud(self, servers: Ints) -> Mask:
        return np.asarray((servers != NONE) & self.is_cloud[servers])

    def utilization(self, load_mips: Floats) -> Floats:
        return np.asarray(load_mips / np.where(self.has_server, self.stations.mips, np.inf))

    @property
    def state(self) -> Ints:
        """The graver of the two senders' states. A station without a server counts as down."""
        return np.where(self.has_server, np.maximum(self._state[_OPERATOR], self._state[_ORCHESTRATOR]), DOWN)

    @property
    def down_share(self) -> float:
        """Of the edge servers that we hold, the share that is reported down."""
        states = self.state[self.has_edge_server]
        return int(np.count_nonzero(states == DOWN)) / max(len(states), 1)

    def operators_state(self, server: int) -> int:
        return int(self._state[_OPERATOR, server])

    def state_of(self, server: int) -> int:
        return int(self._state[:, server].max()) if self.has_server[server] else DOWN

    def went_down_before(self, servers: Ints, times: Floats) -> Mask:
        is_told = (self._state[:, servers] == DOWN) & (self._state_time[:, servers] < times)
        return np.asarray(is_told.any(axis=0) | ~self.has_server[servers])

    def is_in(self, state: int, servers: Ints) -> Mask:
        return np.asarray((servers != NONE) & (self.state[servers] == state))

    def set_states(self, events: ServerStates) -> None:
        is_reported = events.by_orchestrator == "true"
        is_drain = events.requested_drains()
        self._set_states(events[~is_reported & ~is_drain], _OPERATOR)
        if is_drain.any():
            # A drain must not end a `down`. The others are applied again, so that the later of a tie wins.
            is_void = is_drain & (self._state[_OPERATOR, self.indices(events.server)] == DOWN)
            self._set_states(events[~is_reported & ~is_void], _OPERATOR)
        self._end_unmarked_reports(events[is_reported & events.given("state")])
        self._set_states(events[is_reported], _ORCHESTRATOR)

    def _set_states(self, events: ServerStates, sender: int) -> None:
        servers = self.indices(events.server)

        def newest(column: str, standing_times: Floats) -> Ints:
            given = np.flatnonzero(events.given(column))
            return given[newest_events(servers[given], events.time[given], standing_times)]

        rows = newest("state", self._state_time[sender])
        self._state[sender, servers[rows]] = [SERVER_STATES.index(state) for state in events.state[rows]]
        rows = newest("other_mips", self._workload_mips_time)
        self.workload_mips[servers[rows]] = events.other_mips[rows]
        rows = newest("other_gb", self._workload_gb_time)
        self.workload_gb[servers[rows]] = events.other_gb[rows]

    def _end_unmarked_reports(self, reports: ServerStates) -> None:
        """An earlier `pdma kube` did not send `by_orchestrator`, so its last state would stand for ever.

        That state is known by having come with both workloads. A server's first marked report ends it.
        """
        servers = self.indices(reports.server)
        told_at = self._state_time[_OPERATOR, servers]
        ends = np.isinf(self._state_time[_ORCHESTRATOR, servers]) & (told_at < reports.time)
        ends &= (told_at == self._workload_mips_time[servers]) & (told_at == self._workload_gb_time[servers])
        self._state[_OPERATOR, servers[ends]] = UP

    def forget_states(self, servers: Ints) -> None:
        self._state[:, servers], self._state_time[:, servers] = UP, -np.inf
        self.workload_mips[servers] = self.workload_gb[servers] = 0
        self._workload_mips_time[servers] = self._workload_gb_time[servers] = -np.inf

    def standing_states(self) -> ServerStates:
        ids, words, blank = self.stations.id, np.array(SERVER_STATES, object), np.full(self.count, "", object)
        # Workloads are marked too, so that restoring these is not taken for a first report.
        marked = np.where(np.isfinite(self._state_time[_ORCHESTRATOR]), "true", blank)
        told_at, states = self._state_time, words[self._state]
        parts = [
            ServerStates(told_at[_OPERATOR], ids, states[_OPERATOR]),
            ServerStates(told_at[_ORCHESTRATOR], ids, states[_ORCHESTRATOR], by_orchestrator=marked),
            ServerStates(self._workload_mips_time, ids, blank, self.workload_mips, by_orchestrator=marked),
            ServerStates(
                self._workload_gb_time, ids, blank, other_gb=self.workload_gb, by_orchestrator=marked
            ),
        ]
        return ServerStates.concat([part[np.isfinite(part.time)] for part in parts])

    @property
    def links_generated(self) -> bool:
        """A link to a cloud says nothing of those between the edge's stations."""
        if self.part and self.part.has_links:
            return False
        return bool(self._lead_to_a_cloud().all()) if self.is_cloud.any() else not len(self._link_codes)

    def unlinked(self) -> Mask:
        """The edge stations that no link has named, though links are given. One that is down counts."""
        is_unlinked = self.takes_users & (not self.links_generated)
        a, b, _ = self.link_columns()
        is_unlinked[a] = is_unlinked[b] = False
        return np.asarray(is_unlinked)

    def _lead_to_a_cloud(self) -> Mask:
        a, b, _ = self.link_columns()
        return np.asarray(self.is_cloud[a] | self.is_cloud[b])

    def set_links(self, events: Links) -> None:
        a, b = self.indices(events.a), self.indices(events.b)
        codes = np.minimum(a, b) * self.count + np.maximum(a, b)
        links = np.searchsorted(self._link_codes, codes)
        if (unknown := np.append(self._link_codes, NONE)[links] != codes).any():
            added = np.unique(codes[unknown])
            at = np.searchsorted(self._link_codes, added)
            self._link_codes = np.insert(self._link_codes, at, added)
            self._link_time = np.insert(self._link_time, at, -np.inf)
            self._link_ms = np.insert(self._link_ms, at, np.nan)
            links = np.searchsorted(self._link_codes, codes)
        newest = newest_events(links, events.time, self._link_time)
        self._link_ms[links[newest]] = events.ms[newest]
        self._given_backhaul = None

    def standing_links(self) -> Links:
        return self._links(slice(None))

    def own_links(self) -> Links:
        a, b, _ = self.link_columns()
        return self._links(self.owns_links(a, b))

    def owns_links(self, a: Ints, b: Ints) -> Mask:
        """Each link belongs to the region of its first edge station."""
        return np.asarray(self.own[np.where(self.is_cloud[a], b, a)])

    def links_between(self, a: Ints, b: Ints) -> Links:
        """These links as they stand. Generated ones have neither a time nor a delay."""
        if self.links_generated:
            return Links(
                np.full(len(a), np.nan), self.stations.id[a], self.stations.id[b], np.full(len(a), np.nan)
            )
        return self._links(
            np.searchsorted(self._link_codes, np.minimum(a, b) * self.count + np.maximum(a, b))
        )

    def link_columns(self) -> tuple[Ints, Ints, Floats]:
        """The ends and the delay of each given link."""
        return *np.divmod(self._link_codes, self.count), self._link_ms

    def newest_pings(self) -> NewestPings:
        """The links, when they are measurements."""
        return NewestPings(*self.link_columns(), self._link_time)

    def keep_links(self, kept: Mask) -> None:
        if not kept.all():
            self._link_codes, self._link_time = self._link_codes[kept], self._link_time[kept]
            self._link_ms, self._given_backhaul = self._link_ms[kept], None

    def _links(self, selected: Ints | Mask | slice) -> Links:
        a, b = np.divmod(self._link_codes[selected], self.count)
        ids = self.stations.id
        return Links(self._link_time[selected], ids[a], ids[b], self._link_ms[selected])

    def backhaul(self, time: int) -> Backhaul:
        if self._given_backhaul is not None:
            return self._given_backhaul
        if self.links_generated:
            return self._with_clouds(self.generated.at(time))
        a, b, ms = self.link_columns()
        up = ~np.isnan(ms) & ~self._lead_to_a_cloud()
        self._given_backhaul = self._with_clouds(Backhaul(self.count, a[up], b[up], ms[up]))
        return self._given_backhaul

    def _with_clouds(self, backhaul: Backhaul) -> Backhaul:
        a, b, ms = self.link_columns()
        for cloud in self.clouds.tolist():
            links = np.flatnonzero(((a == cloud) | (b == cloud)) & (self.is_cloud[a] != self.is_cloud[b]))
            backhaul.add_cloud(cloud, self.stations.delay_ms[cloud], a[links] + b[links] - cloud, ms[links])
        return backhaul
