"""Everything that a run over files reads."""
# ruff: noqa: RUF009 - `column` makes a dataclass's field.

from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import TypeVar, get_args

from pdma_stream.arrays import MAX_AMOUNT, Floats, Texts
from pdma_stream.events import (
    FILE_KINDS,
    Controls,
    Events,
    Lasts,
    Latencies,
    Links,
    Placements,
    Positions,
    Rule,
    ServerStates,
    Services,
    UserEvents,
    Utilization,
)
from pdma_stream.events.columns import Choice, Id, Number, Station, Time, column
from pdma_stream.model.results import Action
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


COMMAND_FIELDS = (
    "time",
    "id",
    "region",
    "action",
    "user",
    "source",
    "target",
    "reason",
    "moved_gb",
    "duration_s",
)
"""The columns of `SentCommands` that come from the command itself."""


@dataclass(frozen=True, eq=False)
class SentCommands(Events):
    """The commands of a recorded run, and what became of each. They are no input of the scheduler.

    `ack` is empty where none was awaited, and `none` where none came. `arrived` is the time of the row of
    the placements that the command led to.
    """

    name = "commands"
    flag_help = None
    subject = ("id",)
    lasts = Lasts.FOR_GOOD

    time: Floats = column(Time())
    id: Texts = column(Id())
    region: Texts = column(Id(optional=True))
    action: Texts = column(Choice(get_args(Action)))
    user: Texts = column(Id(optional=True))
    source: Texts = column(Station(optional=True))
    target: Texts = column(Station(optional=True))
    reason: Texts = column(Id(optional=True))
    moved_gb: Floats = column(Number(0, MAX_AMOUNT, optional=True))
    duration_s: Floats = column(Number(0, MAX_AMOUNT**2, optional=True))
    ack: Texts = column(Choice(("completed", "failed", "none"), optional=True))
    ack_time: Floats = column(Time(optional=True))
    arrived: Floats = column(Time(optional=True))

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        yield from super().rules(stations)
        is_stop = self.action == "stop_server"
        is_switch, has_no_target = (
            is_stop | (self.action == "start_server"),
            is_stop | (self.action == "release"),
        )
        yield Rule(is_switch == self.given("user"), "user", "given, except to start or stop a server")
        yield Rule(has_no_target == self.given("target"), "target", "given, except for a release or a stop")
        yield Rule(is_stop & ~self.given("source"), "source", "given for a stop")
