"""One region's side of hand-overs: the services that it is to hand on, and those on others' servers."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.events import Controls
from pdma_stream.scheduler.regions.held_stations import named_by
from pdma_stream.scheduler.regions.hosting import HostedService, Hosting
from pdma_stream.scheduler.regions.messages import (
    Crossing,
    Doubt,
    Grants,
    HandOver,
    RemoteService,
    RoutedEvents,
)
from pdma_stream.scheduler.state.flights import Flight
from pdma_stream.scheduler.state.forgetting import forget_users
from pdma_stream.scheduler.state.snapshot import known_only
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.stored_users import from_handed_over, to_handed_over


@dataclass
class Border:
    """Everything here is by user."""

    hosting: Hosting = field(default_factory=Hosting)
    host_regions: dict[str, list[str]] = field(default_factory=dict)
    """The other regions that keep room for a service of ours."""
    bound_for: dict[str, str] = field(default_factory=dict)
    """The region to hand on to, once we own the service and no move of it is in flight."""
    awaited: dict[str, str] = field(default_factory=dict)
    """The region from which the service has yet to come. Until then we decide nothing for it."""
    handed: list[str] = field(default_factory=list)
    """Sent after the last tick. Their rows stay until the next opens, so that questions get an answer."""
    _remote_loads: dict[str, float] = field(default_factory=dict)
    """By other regions' server, the demand that is not ours. It lasts from `receive` to `count_hosted`."""

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> Self:
        # Format 2 has one host region for each user.
        hosts = {user: [told] if isinstance(told, str) else told for user, told in saved["lodgers"].items()}
        return cls(Hosting.restore(saved), hosts, saved["bound_for"], saved["awaited"], saved["handed"])

    def save(self) -> dict[str, Any]:
        """Under the stored format's names."""
        return self.hosting.save() | {
            "lodgers": self.host_regions,
            "bound_for": self.bound_for,
            "awaited": self.awaited,
            "handed": self.handed,
        }

    @property
    def leaving(self) -> set[str]:
        """Users whose events go to another region, while their service is still ours."""
        return self.bound_for.keys() - self.awaited.keys()

    def neighbours(self) -> set[str]:
        """The regions with which we share a user."""
        return self.hosting.owners().union(self.awaited.values(), *self.host_regions.values())

    def receive(self, state: State, hand_overs: list[HandOver], grants: Grants | None) -> None:
        """Before a tick opens."""
        if self.handed:
            state.users.keep(~state.among(set(self.handed)))
        self.handed, self._remote_loads = [], {}
        # Only these were waited for. Others may or may not have come, and must not sway a decision.
        waited_for = set(state.network.regions) - set(grants.late) if grants else self.neighbours()
        for hand_over in hand_overs:
            is_latest = hand_over.sender in waited_for and hand_over.time == state.last_tick_time
            self.hosting.update(hand_over, is_latest and grants is not None)
            self._adopt(state, hand_over)
            if len(hand_over.servers):
                state.apply(known_only(hand_over.servers, state.network))
            if is_latest:
                self._remote_loads |= hand_over.others_mips
        for hand_over in hand_overs:
            self.hosting.end_claims({hand_over.sender}, hand_over.time, set(hand_over.waiting_reports))
        if grants:
            # A region that has nothing to tell us sends nothing.
            silent = waited_for - {state.region} - {h.sender for h in hand_overs if h.time == grants.time}
            self.hosting.end_claims(silent, grants.time, set())
            self.hosting.lend(grants, state.region)
            for grant in grants.granted:
                if grant.owner == state.region != grant.lender:
                    self.host_regions.setdefault(grant.user, []).append(grant.lender)

    def take_claims_and_copies(self, state: State, routed: RoutedEvents) -> None:
        self.hosting.claim(routed.claims)
        for events in routed.copies:
            ours = state.users.row_of if isinstance(events, Controls) else self.bound_for
            is_still_ours = np.array([user in ours for user in events.columns()["user"].tolist()])
            state.apply(known_only(events[is_still_ours], state.network))
            if isinstance(events, Controls):  # A user who has passed through may have left samples here.
                gone = set(events.user[~is_still_ours & (events.time >= state.controls.answered_before)])
                forget_users(state, gone)
                self.forget(gone)

    def forget(self, users: Iterable[str | None]) -> None:
        """Nobody hands these over any more. The room that they had elsewhere is given up as usual."""
        for user in filter(None, users):
            self.bound_for.pop(user, None)
            self.awaited.pop(user, None)

    def count_hosted(self, state: State, time: int) -> None:
        """Before the tick at this time opens, and after its events are in."""
        self.hosting.count(state, time, self.awaited.keys())
        network = state.network
        for server in self._remote_loads.keys() & network.index_of.keys():
            network.others_mips[network.index_of[server]] = self._remote_loads[server]

    def note_crossings(self, state: State, crossings: list[Crossing]) -> None:
        state.users.rows_for(np.array([crossing.user for crossing in crossings], object))
        for user, source, target in crossings:
            if source == state.region:
                self.bound_for[user] = target
            elif self.bound_for.pop(user, None) is None or user in self.awaited:
                self.awaited[user] = source  # Otherwise the user turned back before we had handed on.

    def choose_handed(self, state: State) -> dict[str, str]:
        """After a tick: the users to hand on, each with its next region.

        A move in flight keeps its service here until the answer or the timeout. A doubt goes along.
        """
        users = state.users
        for user in self.bound_for.keys() - users.row_of.keys():  # Forgotten, and the service never came.
            del self.bound_for[user]
            self.awaited.pop(user, None)
        if state.can_borrow:
            is_in_flight = users.target != NONE
            if state.settings.migration.takes_time:  # An ack, too, would come only after this tick.
                is_in_flight |= (users.command_time == state.closed) & (users.command_target != NONE)
            self.handed = sorted(user for user in self.leaving if not is_in_flight[users.row_of[user]])
        else:  # The regions of format 2 kept their doubts.
            self.handed = sorted(self.leaving - state.flights.by_user.keys())
        return {user: self.bound_for.pop(user) for user in self.handed}

    def send(self, state: State, handed_to: Mapping[str, str]) -> dict[str, HandOver]:
        """After a tick: a hand-over for each other region, which may be empty."""
        users, network, time = state.users, state.network, int(state.closed)
        handed_rows: defaultdict[str, list[int]] = defaultdict(list)
        for user, owner in handed_to.items():
            handed_rows[owner].append(users.row_of[user])
        for user, server, *sizes in _places(state, state.among(handed_to.keys()), network.own_edge):
            service = HostedService(network.stations.id[server], sizes[0], sizes[1], handed_to[user], time)
            self.hosting.hosted.setdefault(user, []).append(service)

        remote_services, vacated = self._tell_host_regions(state, handed_to)
        doubts, waiting_reports = _take_doubts(state, handed_to), self._waiting_reports(state)
        others_mips = self.hosting.loads_for_owners(state)
        hand_overs = {
            name: HandOver(
                state.region,
                time,
                to_handed_over(state, handed_rows[name]),
                remote_services[name],
                vacated[name],
                others_mips[name],
                waiting_reports[name],
                doubts[name],
            )
            for name in network.regions
            if name != state.region
        }
        return {name: _with_stations(state, each) for name, each in hand_overs.items()}

    def _tell_host_regions(
        self, state: State, handed_to: Mapping[str, str]
    ) -> tuple[defaultdict[str, list[RemoteService]], defaultdict[str, list[str]]]:
        """By region, our services that need its room, and the users whose services no longer do."""
        stations, everyone = state.network.stations, np.ones(len(state.users), bool)
        remote_services: defaultdict[str, list[RemoteService]] = defaultdict(list)
        host_regions: defaultdict[str, set[str]] = defaultdict(set)
        for user, server, demand_mips, memory_gb in _places(state, everyone, ~state.network.own):
            host_regions[user].add(region := stations.region[server])
            owner = handed_to.get(user, state.region)
            remote_services[region].append(
                RemoteService(user, demand_mips, memory_gb, owner, stations.id[server])
            )
        vacated: defaultdict[str, list[str]] = defaultdict(list)
        for user, told in sorted(self.host_regions.items()):
            for region in set(told).difference(host_regions.get(user, ())):
                vacated[region].append(user)
        self.host_regions = {
            user: sorted(hosts) for user, hosts in host_regions.items() if user not in handed_to
        }
        return remote_services, vacated

    def _waiting_reports(self, state: State) -> defaultdict[str, list[str]]:
        users = state.users
        by_region: defaultdict[str, list[str]] = defaultdict(list)
        for row in np.flatnonzero(users.is_report_waiting & (users.report_server != NONE)).tolist():
            # Skip users who are being handed over: the owning region has this placement too.
            if users.id[row] not in self.bound_for:
                by_region[state.network.stations.region[users.report_server[row]]].append(users.id[row])
        return by_region

    def _adopt(self, state: State, hand_over: HandOver) -> None:
        if not hand_over.users:
            return
        network = state.network
        state.users.merge(from_handed_over(state, hand_over.users))
        for command, user, server, reason, age in hand_over.doubts:
            if server in network.index_of:
                tick_number = state.tick_number - age
                state.flights.add(Flight(command, user, network.index_of[server], reason, tick_number, False))
        adopted = set(hand_over.users["id"].tolist())
        for user in adopted:
            self.awaited.pop(user, None)
            self.hosting.hosted.pop(user, None)
        for user, place, _, _ in _places(state, state.among(adopted), ~network.own):
            self.host_regions.setdefault(user, []).append(network.stations.region[place])


def _with_stations(state: State, hand_over: HandOver) -> HandOver:
    """The recipient may not hold what the message names: a distant station, or one that has been removed."""
    network = state.network
    if hand_over.users:
        handed = state.among(set(hand_over.users["id"].tolist()))
        doubtful = network.indices(np.array([doubt.server for doubt in hand_over.doubts], object))
        named = np.union1d(named_by(state.users, handed), doubtful)
        hand_over = replace(hand_over, stations=network.stations[named])
    if hand_over.others_mips and network.is_large:
        states = network.standing_states()
        is_hosting = np.array([server in hand_over.others_mips for server in states.server.tolist()], bool)
        hand_over = replace(hand_over, servers=states[is_hosting])
    return hand_over


def _places(state: State, rows: Mask, servers: Mask) -> Iterator[tuple[str, int, float, float]]:
    """Each user and server among these where a service needs room, with its demand and memory there."""
    users, demand_mips = state.users, state.users.demand_mips
    for column in (users.host, np.where(users.target == users.host, NONE, users.target)):
        at = np.flatnonzero(rows & (column != NONE) & servers[column])
        parts = users.id[at], column[at], demand_mips[at], users.memory_gb[at]
        yield from zip(*(part.tolist() for part in parts), strict=True)
    for row, server in state.flights.doubtful_places():
        if rows[row] and servers[server]:
            yield users.id[row], server, 0.0, users.memory_gb.item(row)


def _take_doubts(state: State, handed_to: Mapping[str, str]) -> defaultdict[str, list[Doubt]]:
    """By region. The new owner gets a late answer too, and meanwhile asks for the move again."""
    flights, ids = state.flights, state.network.stations.id
    doubts: defaultdict[str, list[Doubt]] = defaultdict(list)
    for user in sorted(handed_to.keys() & flights.by_user.keys()):
        doubts[handed_to[user]] += [
            Doubt(each.id, user, ids[each.target], each.reason, state.tick_number - each.tick_number)
            for each in flights.by_user[user]
        ]
        flights.forget(user)
    return doubts
