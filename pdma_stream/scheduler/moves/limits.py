"""Counts migrations against the limits: those that one tick starts, and those that are under way."""

import math
from collections import Counter

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State
from pdma_stream.settings.decisions import Limits


def _or_infinite(limit: int | None) -> float:
    return math.inf if limit is None else limit


class MigrationCounts:
    def __init__(self, limits: Limits) -> None:
        self._per_tick = _or_infinite(limits.migrations_per_tick)
        self._per_server = _or_infinite(limits.migrations_per_server)
        self._by_region: Counter[str] = Counter()
        self._by_server: Counter[int] = Counter()

    def admit(self, region: str, source: int, target: int) -> bool:
        """Count this region's migration if the limits allow it, and return whether they do."""
        busiest = max(self._by_server[source], self._by_server[target])
        if self._by_region[region] >= self._per_tick or busiest >= self._per_server:
            return False
        self._by_region[region] += 1
        self._by_server.update((source, target))
        return True


class FlightCounts:
    """A move that has timed out may still be running, so it counts. Asking for it again adds nothing."""

    def __init__(self, state: State) -> None:
        users, network, limits = state.users, state.network, state.settings.limits
        self._most = _or_infinite(limits.moves_in_flight)
        self._per_server = _or_infinite(limits.moves_in_flight_per_server)
        has_source = (users.host != NONE) & ~network.is_in(DOWN, users.host)
        self._in_doubt: dict[int, set[int]] = {}
        """By user, the servers that its overdue moves keep busy."""
        for row, server in state.flights.doubtful_places():
            if has_source[row] and network.state_of(server) != DOWN:
                self._in_doubt.setdefault(row, {users.host.item(row)}).add(server)
        is_under_way = has_source & (users.target != NONE) & (users.target != users.host)
        for row in self._in_doubt:
            if is_under_way[row]:
                self._in_doubt[row].add(users.target.item(row))
                is_under_way[row] = False
        self._count = int(is_under_way.sum()) + len(self._in_doubt)
        ends = [users.host[is_under_way], users.target[is_under_way], *map(list, self._in_doubt.values())]
        self._by_server: list[int] = np.bincount(np.concatenate(ends), minlength=network.count).tolist()

    def allow(self, user: int, source: int, target: int) -> bool:
        by_server, busy = self._by_server, self._in_doubt.get(user, ())
        return (
            (bool(busy) or self._count < self._most)
            and (source in busy or by_server[source] < self._per_server)
            and (target in busy or by_server[target] < self._per_server)
        )

    def add(self, user: int, source: int, target: int) -> None:
        busy = self._in_doubt.get(user, ())
        self._count += not busy
        self._by_server[source] += source not in busy
        self._by_server[target] += target not in busy
