"""What routers, regions and the exchange tell each other. They use ids, as their stations may differ."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from pdma_stream.arrays import Floats, Mask, Texts
from pdma_stream.events import Events, Links, ServerStates
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.state.presence import LiveInterval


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
    """Forgets, and the needs and placements of users who crossed lately, for a region that has them still."""
    needs_marked: float = -math.inf
    has_exchange: bool = False
    """Whether the regions report to the exchange after these ticks. Those of format 2 did not."""
    stations: Stations = field(default_factory=Stations.empty)
    """Those that the events name, beyond the recipient's surroundings."""
    first_link_time: float = math.inf
    """Of all links, also those that the recipient does not get. From then on, no link is generated."""
    down_shares: list[tuple[float, float]] = field(default_factory=list)
    """In a large network: ticks, each with the share of all edge servers that is down from then on."""


class RemoteService(NamedTuple):
    """A service on the recipient's server, on its way there, or perhaps there."""

    user: str
    demand_mips: float
    memory_gb: float
    owner: str
    server: str = ""


class Doubt(NamedTuple):
    """A move that timed out, of a service that is handed on."""

    command: str
    user: str
    server: str
    reason: str
    age_ticks: int


@dataclass(frozen=True)
class HandOver:
    """What one region has for another after a tick."""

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
    doubts: list[Doubt] = field(default_factory=list)
    stations: Stations = field(default_factory=Stations.empty)
    """Those that the users' rows name, since the recipient may not hold them."""
    servers: ServerStates = field(default_factory=ServerStates.empty)
    """The states of the servers that host the recipient's services, which it may not hear of otherwise."""

    @property
    def is_empty(self) -> bool:
        return not (
            self.users or self.remote_services or self.vacated or self.others_mips or self.waiting_reports
        )


class Room(NamedTuple):
    """A region's servers that take services."""

    server: Texts
    free_gb: Floats
    load_mips: Floats
    workload_gb: Floats
    is_ready: Mask
    """False if it is stopped, or will still be starting at the next tick."""
    is_kept_off: Mask
    """It will not have been off for `power.min_off_s` at the next tick."""


class Hosted(NamedTuple):
    """The other regions' services that a region's `Room` allows for. That is as of the tick before."""

    user: Texts
    server: Texts
    memory_gb: Floats


class Need(IntEnum):
    """Why a service asks for a server. From `PATH` on, the move counts against the limits."""

    FAILOVER = 0
    SERVICE = 1
    PATH = 2
    """Its user cannot reach its server."""
    EVACUATION = 3
    """Its server drains, or is outside its zones."""
    ANY_EVACUATION = 4
    """The same, and it serves nobody now, so a server that its user cannot reach will do."""
    GAIN = 5
    """It runs in a cloud or on its device, and only a faster server is of use."""
    MANUAL = 6
    """An operator has named the server. The asking region applies the limits."""


@dataclass(frozen=True)
class Report:
    """The one message that a region sends after a tick. It goes to the exchange."""

    sender: str
    time: int
    room: Room
    hosted: Hosted
    links: Links
    """Its share of the links, from which the exchange knows who can reach which server."""
    requests: dict[str, NDArray[Any]]
    """Some columns of the users who ask for room, with the `owner` and the `need` of each."""
    avoided: list[tuple[str, str]]
    """Each user among those with a server that it must not go to."""
    needing_paths: dict[str, Texts]
    """By region, stations that it has business with, and may have no path to."""
    hand_overs: dict[str, HandOver] = field(default_factory=dict)
    """By recipient, for the regions that the sender has business with."""
    clouds: dict[str, list[float]] = field(default_factory=dict)
    """For each cloud of limited size: the GB and the MIPS that the sender uses, and the GB on offer."""


class Grant(NamedTuple):
    """Room that is kept for a service during one tick, and from then on if its owner uses it."""

    user: str
    server: str
    owner: str
    lender: str
    demand_mips: float
    memory_gb: float
    workload_gb: float
    """What other workloads used of the server."""
    spare_gb: float = 0.0
    """This service's share of the memory that is left on the server. It is not kept."""


@dataclass(frozen=True)
class Grants:
    """The exchange's answer to one region. It also says that the other regions have finished this tick."""

    time: int
    late: list[str]
    """The regions that have not."""
    granted: list[Grant]
    """Those of which the recipient is the owner or the lender."""
    refused: list[str]
    """The recipient's users for whom no region has room."""
    to_start: list[str]
    """The recipient's servers that are needed, and are not ready."""
    paths: Links = field(default_factory=Links.empty)
    """The links beyond the recipient's surroundings that it needs."""
    stations: Stations = field(default_factory=Stations.empty)
    """Those that the grants and the paths name, beyond its surroundings."""
    hand_overs: list[HandOver] = field(default_factory=list)
    """Of this tick, and of earlier ones from regions that were late."""
    clouds: dict[str, list[float]] = field(default_factory=dict)
    """For each cloud of limited size: the GB that the recipient may add, and the others' demand in MIPS."""


Message: TypeAlias = RoutedEvents | HandOver | Report | Grants
