"""The page's table of servers. The worker sorts and searches it, since a network may have thousands."""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np

from pdma_stream.scheduler.state.state import State
from pdma_stream.views.drains import progress
from pdma_stream.wire.messages import ServerEntry

MOST_ROWS = MOST_SERVICES = 50
NO_ANSWER = "no answer"
_GRAVEST_FIRST = (NO_ANSWER, "down", "overloaded", "draining", "cordoned", "up")


class ServerRow(NamedTuple):
    id: str
    region: str
    state: str
    power: str = "on"
    overloaded: bool = False
    utilization: float = 0.0
    used_memory_gb: float = 0.0
    memory_gb: float = 0.0
    services: int = 0
    arriving: int = 0

    @classmethod
    def of(cls, entry: ServerEntry) -> Self:
        fields: Mapping[str, Any] = entry
        return cls._make(fields[name] for name in cls._fields)

    @property
    def rank(self) -> tuple[int, float, str]:
        """The worst has the lowest."""
        return (
            _GRAVEST_FIRST.index("overloaded" if self.overloaded else self.state),
            -self.utilization,
            self.id,
        )

    @property
    def condition(self) -> str:
        state = progress(self.services, self.arriving) if self.state == "draining" else self.state
        power = [self.power] if self.power in ("starting", "stopped") else []
        return ", ".join([state, *power, *(["overloaded"] if self.overloaded else [])])

    def shown(self) -> dict[str, Any]:
        return self._asdict() | {"condition": self.condition}


_SORT_KEYS: dict[str, Callable[[ServerRow], Any]] = {
    "id": attrgetter("id"),
    "region": attrgetter("region"),
    "services": lambda row: -row.services,
    "load": lambda row: -row.utilization,
    "memory": lambda row: -row.used_memory_gb / (row.memory_gb or np.inf),
}


def table_of(rows: list[ServerRow], query: Mapping[str, str]) -> dict[str, Any]:
    """`rows` come worst first, which is the order unless the query has a `sort`."""
    if search := query.get("search", "").casefold():
        rows = [row for row in rows if search in f"{row.id}\n{row.region}\n{row.condition}".casefold()]
    if key := _SORT_KEYS.get(query.get("sort", "")):
        rows = sorted(rows, key=key)
    if "reverse" in query:
        rows = rows[::-1]
    return {
        "rows": [row.shown() for row in rows[:MOST_ROWS]],
        "count": len(rows),
        "search": query.get("search", ""),
    }


def services_on(state: State, server: str) -> list[str]:
    """The first users, by id, whose services run on this server or are on their way there."""
    users = state.users
    if (index := state.network.index_of.get(server)) is None:
        return []
    return list(users.id[(users.host == index) | (users.target == index)][:MOST_SERVICES].tolist())
