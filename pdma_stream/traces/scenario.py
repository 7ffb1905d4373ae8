"""Everything that a run over files reads."""

from dataclasses import dataclass, field
from typing import TypeVar

from pdma_stream.events import (
    FILE_KINDS,
    Controls,
    Events,
    Latencies,
    Links,
    Placements,
    Positions,
    ServerStates,
    Services,
    UserEvents,
    Utilization,
)
from pdma_stream.model.stations import Stations

Class = TypeVar("Class", bound=type)


def _with_later_kinds(cls: Class) -> Class:
    """Adds a field for every kind of input that the class does not write out."""
    for name, kind in FILE_KINDS.items():
        if name not in cls.__annotations__:
            cls.__annotations__[name] = kind
            setattr(cls, name, field(default_factory=kind.empty))
    return cls


@dataclass(frozen=True)
@_with_later_kinds
class Scenario:
    # The fields of the built-in kinds are written out, so that users' type checkers know them.
    stations: Stations
    positions: Positions
    utilization: Utilization = field(default_factory=Utilization.empty)
    links: Links = field(default_factory=Links.empty)
    servers: ServerStates = field(default_factory=ServerStates.empty)
    placements: Placements = field(default_factory=Placements.empty)
    services: Services = field(default_factory=Services.empty)
    latencies: Latencies = field(default_factory=Latencies.empty)
    controls: Controls = field(default_factory=Controls.empty)

    def events(self) -> list[Events]:
        """Every table but the stations. The replay sends them in this order, with the positions last."""
        about_users = reversed([kind for kind in FILE_KINDS.values() if issubclass(kind, UserEvents)])
        others = [kind for kind in FILE_KINDS.values() if not issubclass(kind, UserEvents)]
        return [getattr(self, kind.name) for kind in (*others, *about_users)]
