"""What each region gets of one step of a router."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.events import (
    FORGET,
    Acks,
    Controls,
    Events,
    Placements,
    Positions,
    Services,
    UserEvents,
    Utilization,
)
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.regions.held_stations import named_in
from pdma_stream.scheduler.regions.messages import Claim, Crossing
from pdma_stream.scheduler.state.state import State

KeptByRouter = Positions | Utilization | Placements | Services
"""The events that a router applies to its own state. It only passes on the others."""

_NO_STATIONS: Ints = np.empty(0, np.int64)


class Share(NamedTuple):
    events: list[Events]
    crossings: list[Crossing]
    claims: list[Claim]
    copies: list[Events]
    stations: Stations


class Shares:
    def __init__(self, state: State, before: Ints, after: Ints, crossed_lately: Mask) -> None:
        """Given each user's region before and after the step. A crossing takes effect after its tick."""
        self._users, self._network = state.users, state.network
        settings = state.settings
        self._overdue_before = state.closed - settings.timeout_s
        self._forgotten_before = (
            self._overdue_before - settings.acks.remember_ticks * settings.time.interval_s
        )
        self.crossed = (before != after) & (before != NONE) & (after != NONE)
        names = state.network.regions
        self._crossings = [
            Crossing(state.users.id[row], names[before[row]], names[after[row]])
            for row in np.flatnonzero(self.crossed).tolist()
        ]
        # The last place takes NONE, the row of a user who is forgotten already.
        self._before, self._owner = (
            np.append(before, NONE),
            np.append(np.where(before == NONE, after, before), NONE),
        )
        self._crossed_lately = np.append(crossed_lately, False)

    def by_region(
        self, standing: Sequence[UserEvents], tables: list[Events], to_all: bool
    ) -> Iterator[Share]:
        """`standing` covers the users who are new to a region.

        With `to_all`, each region also gets the events about stations that it does not hold.
        """
        destined: list[tuple[Events, Ints]] = [(each, self._owner[self._rows(each)]) for each in standing]
        for_all: list[Events] = []
        unfiltered: list[Events] = []
        forgets, forgetting_regions = Controls.empty(), np.empty(0, np.int64)
        copies: list[Events] = []
        claims: dict[int, list[Claim]] = {}
        for events in tables:
            if isinstance(events, UserEvents):
                rows = self._rows(events)
                # A user's first region learns of these from `standing` instead.
                is_covered = isinstance(events, KeptByRouter) and not isinstance(events, Positions)
                destined.append((events, (self._before if is_covered else self._owner)[rows]))
                if isinstance(events, Placements | Services) and self._crossed_lately[rows].any():
                    copies.append(events[self._crossed_lately[rows]])
                if isinstance(events, Placements):
                    claims = self._claims(events, rows)
            elif isinstance(events, Acks):
                senders, is_overdue = self._commands_answered(events)
                destined.append((events[~is_overdue], senders[~is_overdue]))
                # After its timeout, a move may have been handed on with its user to any region.
                unfiltered.append(events[is_overdue])
            elif isinstance(events, Controls):
                unfiltered.append(events[~events.given("user")])
                of_users = events[events.given("user")]
                owners = np.maximum(self._owner[self._rows(of_users)], 0)  # The first answers for a stranger.
                destined.append((of_users, owners))
                is_forget = of_users.action == FORGET
                forgets, forgetting_regions = of_users[is_forget], owners[is_forget]
            else:
                for_all.append(events)
        network, crossings = self._network, defaultdict(list)
        for crossing in self._crossings:
            crossings[crossing.source].append(crossing)
            crossings[crossing.target].append(crossing)
        named = [self._stations_in(events) for events in for_all] if network.is_large else []
        for number, name in enumerate(network.regions):
            shares, distant = [events[regions == number] for events, regions in destined], _NO_STATIONS
            shares += unfiltered
            if network.surroundings.is_whole[number]:
                shares += for_all
            else:
                is_near = np.append(network.surroundings.of(number), True)  # The last place takes NONE.
                is_own = np.append((network.region_of == number) & ~network.is_cloud, False)
                for events, at in zip(for_all, named, strict=True):
                    shares.append(events[to_all | is_near[at].all(axis=0) | is_own[at].any(axis=0)])
                distant = named_in(network, shares)
                distant = distant[~is_near[distant]]
            shares = [share for share in shares if len(share)]
            # An earlier region may still have the service of a user who is forgotten.
            copied = [each for each in (*copies, forgets[forgetting_regions != number]) if len(each)]
            yield Share(shares, crossings[name], claims.get(number, []), copied, network.stations[distant])

    def _stations_in(self, events: Events) -> Ints:
        """A row for each column that names stations."""
        columns = [self._network.renumbering(column)[:-1] for column in events.station_columns()]
        return np.array(columns, np.int64).reshape(len(columns), len(events))

    def unroutable(self, tables: list[Events]) -> Iterator[UserEvents]:
        """The events that the router only passes on, of the users who have no region yet."""
        for events in tables:
            if isinstance(events, UserEvents) and not isinstance(events, KeptByRouter):
                yield events[self._owner[self._rows(events)] == NONE]

    def _rows(self, events: UserEvents | Controls) -> Ints:
        return self._users.find(events.user)

    def _commands_answered(self, acks: Acks) -> tuple[Ints, Mask]:
        """From each command's id: the region that sent it, and whether it may have timed out of late."""
        numbers = {name: number for number, name in enumerate(self._network.regions)}
        senders, is_overdue = np.full(len(acks), NONE), np.zeros(len(acks), bool)
        for at, command in enumerate(acks.id.tolist()):
            region, *rest = command.rsplit("-", 2)
            if region in numbers and rest and rest[0].isdecimal():
                senders[at] = numbers[region]
                is_overdue[at] = self._forgotten_before <= float(rest[0]) < self._overdue_before
        return senders, is_overdue

    def _claims(self, placements: Placements, rows: Ints) -> dict[int, list[Claim]]:
        """A server's region must keep the memory from the same tick on, whoever owns the service."""
        users, network = self._users, self._network
        servers = network.indices_or_none(placements.server)
        regions = network.region_of[servers]
        may_be_remote = ((regions != self._before[rows]) | self._crossed_lately[rows]) & ~network.is_cloud[
            servers
        ]
        claims, demand_mips = defaultdict(list), users.demand_mips
        for at in np.flatnonzero(
            may_be_remote & placements.given("server") & (self._before[rows] != NONE)
        ).tolist():
            row, owner = rows[at], network.regions[self._before[rows[at]]]
            size = demand_mips.item(row), users.memory_gb.item(row)
            claims[regions.item(at)].append(
                Claim(users.id[row], placements.server[at], *size, owner, placements.time.item(at))
            )
        return claims
