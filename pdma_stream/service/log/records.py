"""What the region log holds. Applying any record a second time changes nothing."""

import math
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from pdma_stream.arrays import Ints, Texts
from pdma_stream.errors import StateError
from pdma_stream.events import KINDS, Events, Links
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.regions.messages import Message
from pdma_stream.scheduler.regions.stored_messages import as_fields, from_fields
from pdma_stream.service.log.packing import pack, pieces, unpack
from pdma_stream.settings import Settings

_PARTS_KEPT_FOR_RECORDS = 10_000


def digest(data: bytes) -> str:
    return blake2b(data, digest_size=8).hexdigest()


class Progress(NamedTuple):
    """How far one partition of an input has been read."""

    epoch: int = 0
    """Counts the times that the topic was found to have been made anew."""
    offset: int = 0
    """The next to read."""
    passed: float = -math.inf
    """The event time that the partition has passed."""


@dataclass(frozen=True)
class Batch:
    """What one partition held from the offset `start` to `end.offset`."""

    source: str
    start: int
    end: Progress
    watermark: float
    """How far the event clock had come."""
    configuration: str
    """The digest of the one that the events were checked against."""
    events: Events
    offsets: Ints
    rejected_offsets: Ints
    rejected_reasons: Texts
    mark: float = -math.inf
    """The latest on positions, while marks rule the feed."""
    expired: int = 0
    """Messages from `start` on that Kafka deleted before they were read."""
    rejected_counts: Ints | None = None
    """How many events each offset and reason stands for. Before format 3, one each."""
    max_users: int | None = None
    """None if the events are not limited, or were limited by the ingress, as before format 3."""
    indices: Ints | None = None
    """With `max_users`, each event's place in its message's array."""


@dataclass(frozen=True)
class Close:
    """One ingress has appended all that it has for the ticks up to this time."""

    time: int
    ingress: int = 0
    now: float | None = None
    """The wall clock, if that is what closed them. They then become one tick."""
    has_work: bool = False
    """Whether the ingress's region needs that tick even without input."""
    has_exchange: bool = True
    """False in format 2. The first that is true ends the ticks that routers and regions run as that did."""


@dataclass(frozen=True)
class Backlog:
    """A live feed is being caught up with. Of the events before this time, only the newest will matter."""

    time: int


@dataclass(frozen=True)
class FirstLinks:
    """Links that may be the first to name a station. Every router gets these, and only the first the rest."""

    links: Links


@dataclass(frozen=True)
class GiveUp:
    """The tick at this time has waited long enough for other regions."""

    time: int


@dataclass(frozen=True)
class Configuration:
    """What decisions depend on, besides events. It is logged so that a restart cannot change the past."""

    stations: Stations
    settings: Settings
    links: Links

    def fields(self) -> dict[str, Any]:
        return {
            "stations": self.stations[np.argsort(self.stations.id)].columns(),
            "settings": self.settings.model_dump(mode="json"),
            "links": self.links.columns(),
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        settings = Settings.model_validate(fields["settings"])
        return cls(Stations(**fields["stations"]), settings, Links(**fields["links"]))

    @cached_property
    def digest(self) -> str:
        return digest(pack(self.fields()))


@dataclass(frozen=True)
class Change:
    """A configuration that several regions take up after one and the same tick.

    In a router's log it is a proposal. The router passes it on to its region once `after` is agreed.
    """

    configuration: Configuration
    after: float = -math.inf
    number: int = 0
    """Counts the router's changes, so that a repeat is known."""

    def fields(self) -> list[Any]:
        return [self.configuration.fields(), self.after, self.number]

    @classmethod
    def from_fields(cls, fields: list[Any]) -> Self:
        return cls(Configuration.from_fields(fields[0]), *fields[1:])


@dataclass(frozen=True)
class Vote:
    """An ingress has this configuration, and its router has not gone beyond `time`."""

    ingress: int
    configuration: str
    time: float


@dataclass(frozen=True)
class Takeover:
    """From here on this release decides, and any other stops. One that reads only format 1 cannot go on."""

    release: str


Record: TypeAlias = (
    Batch | Close | Backlog | FirstLinks | Configuration | Change | Vote | Takeover | GiveUp | Message
)


def encode(record: Record, max_message_bytes: int = 10**6) -> list[bytes]:
    """One message, or for a large record several."""
    match record:
        case Batch():
            fields = vars(record) | {"input": record.events.name, "events": record.events.columns()}
            fields["lead"] = fields.pop("watermark")
            data = pack({"batch": fields})
        case Close():
            live = {} if record.now is None else {"now": record.now, "has_work": record.has_work}
            data = pack(
                {"close": record.time, "ingress": record.ingress, "exchange": record.has_exchange} | live
            )
        case Backlog():
            data = pack({"backlog": record.time})
        case FirstLinks():
            data = pack({"first_links": record.links.columns()})
        case Change():
            data = pack({"change": record.fields()})
        case Takeover():
            data = pack({"takeover": record.release})
        case Vote():
            data = pack({"vote": vars(record)})
        case GiveUp():
            data = pack({"give_up": record.time})
        case Configuration():
            data = pack({"configuration": record.fields()})
        case _:
            data = pack({"letter": as_fields(record)})
    if len(parts := pieces(data, max_message_bytes)) == 1:
        return parts
    name = f"{digest(data)}/{len(parts)}"
    return [
        pack({"part": [name, index, len(parts), np.frombuffer(part, np.uint8)]})
        for index, part in enumerate(parts)
    ]


class Assembler:
    """Turns messages back into records. The parts of two writers may mix, and a writer may die midway."""

    def __init__(self, unfinished: dict[str, dict[str, Any]]) -> None:
        self.unfinished = unfinished

    def add(self, message: bytes, offset: int = 0) -> Record | None:
        for name in [name for name, parts in self.unfinished.items() if parts["until"] < offset]:
            del self.unfinished[name]
        match fields := unpack(message):
            case {"batch": fields}:
                events = KINDS[fields.pop("input")](**fields["events"])
                fields["watermark"] = fields.pop("lead")
                return Batch(**fields | {"events": events, "end": Progress(*fields["end"])})
            case {"close": time, "ingress": ingress}:
                live = fields.get("now"), fields.get("has_work", False)
                return Close(time, ingress, *live, fields.get("exchange", False))
            case {"backlog": time}:
                return Backlog(time)
            case {"first_links": fields}:
                return FirstLinks(Links(**fields))
            case {"change": fields}:
                return Change.from_fields(fields)
            case {"takeover": release}:
                return Takeover(release)
            case {"vote": fields}:
                return Vote(**fields)
            case {"give_up": time}:
                return GiveUp(time)
            case {"letter": fields}:
                return from_fields(fields)
            case {"configuration": fields}:
                return Configuration.from_fields(fields)
            case {"part": [name, index, count, data]}:
                return self._add_part(name, index, count, data, offset)
        raise StateError("it is of no known kind")

    def _add_part(self, name: str, index: int, count: int, data: Any, offset: int) -> Record | None:
        parts = self.unfinished.pop(name, {})
        parts.update({str(index): data, "until": offset + _PARTS_KEPT_FOR_RECORDS})
        if len(parts) > count:
            return self.add(b"".join(parts[str(place)].tobytes() for place in range(count)))
        self.unfinished[name] = parts
        return None
