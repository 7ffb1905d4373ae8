"""The room on a region's servers that is kept for other regions' services."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.scheduler.regions.messages import Claim, Grants, HandOver, Hosted
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server


class HostedService(NamedTuple):
    """Another region's service on one of our servers, on its way there, or perhaps there."""

    server: str
    demand_mips: float
    memory_gb: float
    owner: str
    since: int
    """The time of the tick after which this was said. Anything said earlier is out of date."""


@dataclass
class Hosting:
    """Everything here is by user."""

    hosted: dict[str, list[HostedService]] = field(default_factory=dict)
    claims: dict[str, Claim] = field(default_factory=dict)
    """Placements on our servers, whose room is kept until their owner has judged them."""

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> Self:
        # Format 2 has one server for each user.
        stored = saved["hosted"] if "hosted" in saved else {u: [each] for u, each in saved["guests"].items()}
        hosted = {user: [HostedService(*fields) for fields in places] for user, places in stored.items()}
        return cls(hosted, {fields[0]: Claim(*fields) for fields in saved.get("claims", ())})

    def save(self) -> dict[str, Any]:
        return {"hosted": self.hosted, "claims": list(self.claims.values())}

    def services(self) -> list[HostedService]:
        return [service for places in self.hosted.values() for service in places]

    def listed(self) -> Hosted:
        services = self.services()
        return Hosted(
            user=np.array([user for user, places in self.hosted.items() for _ in places], object),
            server=np.array([service.server for service in services], object),
            memory_gb=np.array([service.memory_gb for service in services], float),
        )

    def owners(self) -> set[str]:
        return {service.owner for service in self.services()} | {c.owner for c in self.claims.values()}

    def update(self, hand_over: HandOver, is_latest: bool) -> None:
        """An older message may tell of a service that has come home since, so it starts no new entry."""
        told: defaultdict[str, list[HostedService]] = defaultdict(list)
        for user, demand_mips, memory_gb, owner, server in hand_over.remote_services:
            told[user].append(HostedService(server, demand_mips, memory_gb, owner, hand_over.time))
        for user, places in told.items():
            known = self.hosted.get(user)
            if known and not places[0].server:  # Format 1 does not say.
                places = [places[0]._replace(server=known[0].server)]
            if known[-1].since < hand_over.time if known else is_latest or user in self.claims:
                self.hosted[user] = places
        for user in hand_over.vacated:
            if (known := self.hosted.get(user)) and known[-1].since < hand_over.time:
                del self.hosted[user]

    def lend(self, grants: Grants, region: str) -> None:
        """The owner's next hand-over says whether it has used the room."""
        for grant in grants.granted:
            if grant.owner != region:
                sizes = grant.demand_mips, grant.memory_gb
                service = HostedService(grant.server, *sizes, grant.owner, grants.time)
                self.hosted.setdefault(grant.user, []).append(service)

    def claim(self, claims: Iterable[Claim]) -> None:
        for claim in claims:
            if claim.user not in self.claims or claim.time >= self.claims[claim.user].time:
                self.claims[claim.user] = claim

    def end_claims(self, owners: Set[str], time: int, waiting: Set[str]) -> None:
        """These owners have run the tick at this time, and judged all but the `waiting` users' placements."""
        for user, claim in list(self.claims.items()):
            if claim.owner in owners and claim.time < time and user not in waiting:
                del self.claims[user]

    def count(self, state: State, time: int, awaited: Set[str]) -> None:
        """Before the tick at this time opens, and after its events are in."""
        network = state.network
        for user, claim in list(self.claims.items()):
            if claim.owner == state.region and user not in awaited:
                del self.claims[user]  # Ours to judge.
        claimed = [
            claim
            for user, claim in self.claims.items()
            if claim.time < time and all(each.server != claim.server for each in self.hosted.get(user, ()))
        ]
        every: list[HostedService | Claim] = [*self.services(), *claimed]
        hosted = [service for service in every if service.server in network.index_of]
        servers = np.array([network.index_of[service.server] for service in hosted], np.int64)
        network.others_services = sum_by_server(servers, None, network.count)
        network.others_gb = sum_by_server(servers, np.array([g.memory_gb for g in hosted]), network.count)
        network.others_mips = sum_by_server(servers, np.array([g.demand_mips for g in hosted]), network.count)

    def loads_for_owners(self, state: State) -> defaultdict[str, dict[str, float]]:
        """By owner, and for each server that hosts its services, the demand of all other services."""
        users, network = state.users, state.network
        hosts = users.host
        if state.settings.migration.takes_time:  # A placement then counts at once, with acks or without.
            hosts = np.where(hosts == NONE, users.target, hosts)
        load = sum_by_server(hosts, users.demand_mips, network.count) + network.others_mips
        by_owner: defaultdict[str, dict[str, float]] = defaultdict(dict)
        for service in self.services():
            if (server := network.index_of.get(service.server)) is not None:
                loads = by_owner[service.owner]
                loads[service.server] = max(
                    0.0, loads.get(service.server, load.item(server)) - service.demand_mips
                )
        return by_owner
