"""What passes between a source, its conversion and Kafka."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

REJECTIONS = ("too_large", "unreadable", "bad_field", "bad_value")
SKIPS = ("empty", "filtered", "loop", "repeat")
_MOST_FAULTS_KEPT = 20


class Record(NamedTuple):
    """One message of a source, or the answer to one poll."""

    value: bytes | None
    topic: str | None = None
    key: bytes | None = None
    headers: Sequence[tuple[str, bytes | str | None]] = ()
    place: tuple[int, int] | None = None
    """Its partition and offset, if it comes from Kafka."""


class Event(NamedTuple):
    """A message for one of our topics."""

    key: bytes
    value: bytes


class Fault(NamedTuple):
    reason: str
    """One of `REJECTIONS`."""
    error: str
    record: Record


class Unusable(Exception):
    """A message, or one item of it, cannot be converted. The text is logged, so it quotes no coordinate."""


@dataclass
class Converted:
    events: list[Event] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    """What was left out on purpose, by its reason in `SKIPS`."""
    rejected: Counter[str] = field(default_factory=Counter)
    faults: list[Fault] = field(default_factory=list)
    """The first few rejections for each reason."""

    def reject(self, reason: str, error: str, record: Record) -> None:
        self.rejected[reason] += 1
        if self.rejected[reason] <= _MOST_FAULTS_KEPT:
            self.faults.append(Fault(reason, error, record))
