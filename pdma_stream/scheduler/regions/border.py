"""One region's side of hand-overs: the services that it is to hand on, and those that it hosts for others."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.scheduler.regions.messages import Claim, Crossing, HandOver, RemoteService, RoutedEvents
from pdma_stream.scheduler.state.snapshot import known_only
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.stored_users import from_handed_over, to_handed_over
from pdma_stream.scheduler.state.users import sum_by_server


class HostedService(NamedTuple):
    """Another region's service on one of our servers."""

    server: str
    demand_mips: float
    memory_gb: float
    owner: str
    since: int
    """The time of the tick after which this was said. Anything said earlier is out of date."""


@dataclass
class Border:
    """Everything here is by user."""

    hosted: dict[str, HostedService] = field(default_factory=dict)
    host_regions: dict[str, str] = field(default_factory=dict)
    """Our services on others' servers, with the host region that was last told so."""
    bound_for: dict[str, str] = field(default_factory=dict)
    """The region to hand on to, once we own the service and no move of it is unanswered."""
    awaited: dict[str, str] = field(default_factory=dict)
    """The region from which the service has yet to come. Until then we decide nothing for it."""
    handed: list[str] = field(default_factory=list)
    """Sent after the last tick. Their rows stay until the next opens, so that questions get an answer."""
    claims: dict[str, Claim] = field(default_factory=dict)
    """Placements on our servers, whose room is kept until their owner has judged them."""
    _remote_loads: dict[str, float] = field(default_factory=dict)
    """By other regions' server, the demand that is not ours. It lasts from `receive` to `count_hosted`."""

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> Self:
        hosted = {user: HostedService(*fields) for user, fields in saved["guests"].items()}
        claims = {fields[0]: Claim(*fields) for fields in saved.get("claims", ())}
        return cls(hosted, saved["lodgers"], saved["bound_for"], saved["awaited"], saved["handed"], claims)

    def save(self) -> dict[str, Any]:
        """Under the stored format's names."""
        return {
            "guests": self.hosted,
            "lodgers": self.host_regions,
            "bound_for": self.bound_for,
            "awaited": self.awaited,
            "handed": self.handed,
            "claims": list(self.claims.values()),
        }

    @property
    def leaving(self) -> set[str]:
        """Users whose events go to another region, while their service is still ours."""
        return self.bound_for.keys() - self.awaited.keys()

    def neighbours(self) -> set[str]:
        """The regions whose news the next tick needs."""
        return {
            *(service.owner for service in self.hosted.values()),
            *self.host_regions.values(),
            *self.awaited.values(),
            *(claim.owner for claim in self.claims.values()),
        }

    def receive(self, state: State, hand_overs: list[HandOver]) -> None:
        """Before a tick opens."""
        if self.handed:
            state.users.keep(~state.among(set(self.handed)))
        self.handed, self._remote_loads, neighbours = [], {}, self.neighbours()
        for hand_over in hand_overs:
            self._update_hosted(hand_over)
            self._adopt(state, hand_over)
            # Only these were waited for. Others may or may not have come, and must not sway a decision.
            if hand_over.sender in neighbours and hand_over.time == state.last_tick_time:
                self._remote_loads |= hand_over.others_mips
        for hand_over in hand_overs:
            waiting = set(hand_over.waiting_reports)
            for user, claim in list(self.claims.items()):
                if claim.owner == hand_over.sender and claim.time < hand_over.time and user not in waiting:
                    del self.claims[user]

    def take_claims_and_copies(self, state: State, routed: RoutedEvents) -> None:
        for claim in routed.claims:
            if claim.user not in self.claims or claim.time >= self.claims[claim.user].time:
                self.claims[claim.user] = claim
        for events in routed.copies:
            is_still_ours = np.array([user in self.bound_for for user in events.columns()["user"].tolist()])
            state.apply(known_only(events[is_still_ours], state.network))

    def count_hosted(self, state: State, time: int) -> None:
        """Before the tick at this time opens, and after its events are in."""
        network = state.network
        for user, claim in list(self.claims.items()):
            if claim.owner == state.region and user not in self.awaited:
                del self.claims[user]  # Ours to judge.
        claimed = [
            claim
            for user, claim in self.claims.items()
            if claim.time < time and not (user in self.hosted and self.hosted[user].server == claim.server)
        ]
        every: list[HostedService | Claim] = [*self.hosted.values(), *claimed]
        hosted = [service for service in every if service.server in network.index_of]
        servers = np.array([network.index_of[service.server] for service in hosted], np.int64)
        network.others_services = sum_by_server(servers, None, network.count)
        network.others_gb = sum_by_server(servers, np.array([g.memory_gb for g in hosted]), network.count)
        network.others_mips = sum_by_server(servers, np.array([g.demand_mips for g in hosted]), network.count)
        for server in self._remote_loads.keys() & network.index_of.keys():
            network.others_mips[network.index_of[server]] = self._remote_loads[server]

    def send(self, state: State, crossings: list[Crossing]) -> dict[str, HandOver]:
        """After a tick: a hand-over for each other region."""
        self.note_crossings(state, crossings)
        users, network, time = state.users, state.network, int(state.closed)
        for user in self.bound_for.keys() - users.row_of.keys():  # Forgotten, and the service never came.
            del self.bound_for[user]
            self.awaited.pop(user, None)
        self.handed = sorted(self.leaving - state.flights.by_user.keys())
        handed_to = {user: self.bound_for.pop(user) for user in self.handed}
        handed_rows: defaultdict[str, list[int]] = defaultdict(list)
        demand = users.demand_mips
        for user, owner in handed_to.items():
            handed_rows[owner].append(row := users.row_of[user])
            if users.host[row] != NONE and network.own[users.host[row]]:
                server = network.stations.id[users.host[row]]
                self.hosted[user] = HostedService(
                    server, demand.item(row), users.memory_gb.item(row), owner, time
                )

        remote_services: defaultdict[str, list[RemoteService]] = defaultdict(list)
        host_regions = {}
        for row in np.flatnonzero((users.host != NONE) & ~network.own[users.host]).tolist():
            user = users.id[row]
            host_regions[user] = host_region = network.regions[network.region_of[users.host[row]]]
            owner = handed_to.get(user, state.region)
            remote_services[host_region].append(
                RemoteService(
                    user,
                    demand.item(row),
                    users.memory_gb.item(row),
                    owner,
                    network.stations.id[users.host[row]],
                )
            )
        vacated: defaultdict[str, list[str]] = defaultdict(list)
        for user, told in sorted(self.host_regions.items()):
            if host_regions.get(user) != told:
                vacated[told].append(user)
        self.host_regions = {
            user: host_region for user, host_region in host_regions.items() if user not in handed_to
        }

        waiting_reports: defaultdict[str, list[str]] = defaultdict(list)
        for row in np.flatnonzero(users.is_report_waiting & (users.report_server != NONE)).tolist():
            # Skip users who are being handed over: the owning region has this placement too.
            if users.id[row] in self.bound_for:
                continue
            waiting_reports[network.regions[network.region_of[users.report_server[row]]]].append(
                users.id[row]
            )

        others_mips = self._others_mips(state)
        return {
            name: HandOver(
                state.region,
                time,
                to_handed_over(state, handed_rows[name]),
                remote_services[name],
                vacated[name],
                others_mips[name],
                waiting_reports[name],
            )
            for name in network.regions
            if name != state.region
        }

    def note_crossings(self, state: State, crossings: list[Crossing]) -> None:
        state.users.rows_for(np.array([crossing.user for crossing in crossings], object))
        for user, source, target in crossings:
            if source == state.region:
                self.bound_for[user] = target
            elif self.bound_for.pop(user, None) is None or user in self.awaited:
                self.awaited[user] = source  # Otherwise the user turned back before we had handed on.

    def _update_hosted(self, hand_over: HandOver) -> None:
        for user, demand_mips, memory_gb, owner, server in hand_over.remote_services:
            if service := self.hosted.get(user):
                if service.since < hand_over.time:
                    server = server or service.server  # Format 1 does not say.
                    self.hosted[user] = HostedService(server, demand_mips, memory_gb, owner, hand_over.time)
            elif user in self.claims:
                self.hosted[user] = HostedService(server, demand_mips, memory_gb, owner, hand_over.time)
        for user in hand_over.vacated:
            if (service := self.hosted.get(user)) and service.since < hand_over.time:
                del self.hosted[user]

    def _adopt(self, state: State, hand_over: HandOver) -> None:
        if not hand_over.users:
            return
        network = state.network
        state.users.merge(columns := from_handed_over(state, hand_over.users))
        for user, host in zip(columns["id"].tolist(), columns["host"].tolist(), strict=True):
            self.awaited.pop(user, None)
            self.hosted.pop(user, None)
            if host != NONE and not network.own[host]:
                self.host_regions[user] = network.regions[network.region_of[host]]

    def _others_mips(self, state: State) -> defaultdict[str, dict[str, float]]:
        users, network = state.users, state.network
        load = sum_by_server(users.host, users.demand_mips, network.count) + network.others_mips
        by_owner: defaultdict[str, dict[str, float]] = defaultdict(dict)
        for service in self.hosted.values():
            if (server := network.index_of.get(service.server)) is not None:
                loads = by_owner[service.owner]
                loads[service.server] = max(
                    0.0, loads.get(service.server, load.item(server)) - service.demand_mips
                )
        return by_owner
