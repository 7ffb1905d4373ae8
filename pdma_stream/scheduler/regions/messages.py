"""What routers and regions tell each other. Everything is named by id, as their stations may differ."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from pdma_stream.events import KINDS, Events
from pdma_stream.scheduler.state.presence import LiveInterval, Silence


class Crossing(NamedTuple):
    user: str
    source: str
    target: str


class Claim(NamedTuple):
    """A placement on the recipient's server, of a service that another region may own."""

    user: str
    server: str
    demand_mips: float
    memory_gb: float
    owner: str
    time: float


@dataclass(frozen=True)
class RoutedEvents:
    """All that one router has for one region from `since` to `time`."""

    router: int
    since: float
    time: int
    is_tick: bool
    """Whether the router heard a position in this interval or, on a live feed, knows of any work."""
    events: list[Events]
    crossings: list[Crossing]
    """They take effect after the tick."""
    live: LiveInterval | None = None
    claims: list[Claim] = field(default_factory=list)
    copies: list[Events] = field(default_factory=list)
    """Needs and placements of users who crossed lately, for a region that has yet to hand them on."""
    needs_marked: float = -math.inf


class RemoteService(NamedTuple):
    """A service on the recipient's server."""

    user: str
    demand_mips: float
    memory_gb: float
    owner: str
    server: str = ""


@dataclass(frozen=True)
class HandOver:
    """What one region has for another after a tick. Each sends each one, even if it is empty."""

    sender: str
    time: int
    users: dict[str, NDArray[Any]]
    """The rows of the users that are handed on."""
    remote_services: list[RemoteService]
    vacated: list[str]
    """Users whose services have left the recipient's servers."""
    others_mips: dict[str, float]
    """For servers that host the recipient's services, the demand of all the other services."""
    waiting_reports: list[str] = field(default_factory=list)
    """Users with a placement on one of the recipient's servers that has yet to be judged."""


Message: TypeAlias = RoutedEvents | HandOver


def as_fields(message: Message) -> dict[str, Any]:
    """Under the stored format's names."""
    if isinstance(message, HandOver):
        return {
            "sender": message.sender,
            "time": message.time,
            "users": message.users,
            "lodgings": message.remote_services,
            "vacated": message.vacated,
            "others_mips": message.others_mips,
            "waiting_reports": message.waiting_reports,
        }
    return {
        "directory": message.router,
        "since": message.since,
        "time": message.time,
        "is_tick": message.is_tick,
        "events": [[events.name, events.columns()] for events in message.events],
        "crossings": message.crossings,
        "live": message.live,
        "claims": message.claims,
        "copies": [[events.name, events.columns()] for events in message.copies],
        "needs_marked": message.needs_marked,
    }


def from_fields(fields: dict[str, Any]) -> Message:
    if "sender" in fields:
        services = [RemoteService(*service) for service in fields["lodgings"]]
        return HandOver(
            fields["sender"],
            fields["time"],
            fields["users"],
            services,
            fields["vacated"],
            fields["others_mips"],
            fields.get("waiting_reports", []),
        )
    events = [KINDS[name](**columns) for name, columns in fields["events"]]
    crossings = [Crossing(*crossing) for crossing in fields["crossings"]]
    live = None
    if fields.get("live"):
        has_positions, silence = fields["live"]
        live = LiveInterval(has_positions, Silence(*silence))
    return RoutedEvents(
        fields["directory"],
        fields["since"],
        fields["time"],
        fields["is_tick"],
        events,
        crossings,
        live,
        [Claim(*claim) for claim in fields.get("claims", ())],
        [KINDS[name](**columns) for name, columns in fields.get("copies", ())],
        fields.get("needs_marked", -math.inf),
    )
