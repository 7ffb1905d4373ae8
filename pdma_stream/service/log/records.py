"""What the region log holds. Applying any record a second time changes nothing."""

import math
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pdma_stream.arrays import Ints, Texts
from pdma_stream.errors import StateError
from pdma_stream.events import KINDS, Events, Links
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.regions.messages import HandOver, Message, RoutedEvents, as_fields, from_fields
from pdma_stream.service.log.packing import MAX_RECORD_BYTES, pack, pieces, unpack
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


@dataclass(frozen=True)
class Close:
    """One ingress has appended all that it has for the ticks up to this time."""

    time: int
    ingress: int = 0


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

    @cached_property
    def digest(self) -> str:
        return digest(pack(self.fields()))


Record: TypeAlias = Batch | Close | Configuration | GiveUp | Message


def encode(record: Record) -> list[bytes]:
    """One message, or for a large record several."""
    match record:
        case Batch():
            fields = vars(record) | {"input": record.events.name, "events": record.events.columns()}
            fields["lead"] = fields.pop("watermark")
            data = pack({"batch": fields})
        case Close():
            data = pack({"close": record.time, "ingress": record.ingress})
        case GiveUp():
            data = pack({"give_up": record.time})
        case RoutedEvents() | HandOver():
            data = pack({"letter": as_fields(record)})
        case Configuration():
            data = pack({"configuration": record.fields()})
    if len(data) <= MAX_RECORD_BYTES:
        return [data]
    name, parts = digest(data), pieces(data)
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
        match unpack(message):
            case {"batch": fields}:
                events = KINDS[fields.pop("input")](**fields["events"])
                fields["watermark"] = fields.pop("lead")
                return Batch(**fields | {"events": events, "end": Progress(*fields["end"])})
            case {"close": time, "ingress": ingress}:
                return Close(time, ingress)
            case {"give_up": time}:
                return GiveUp(time)
            case {"letter": fields}:
                return from_fields(fields)
            case {"configuration": fields}:
                settings = Settings.model_validate(fields["settings"])
                return Configuration(Stations(**fields["stations"]), settings, Links(**fields["links"]))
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
