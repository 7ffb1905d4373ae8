"""What operators have asked for: the freeze, and the controls that a tick has yet to answer."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pdma_stream.arrays import Floats, Ints, Keys, Mask
from pdma_stream.events import Controls, Placements, ServerStates, UserEvents
from pdma_stream.model import draws
from pdma_stream.scheduler.state.columns import NEVER

OfUsers = TypeVar("OfUsers", bound=UserEvents)


class Freeze(NamedTuple):
    """The newest freeze or resume. A resume is kept as a freeze that has always been over."""

    time: float = NEVER
    until: float = NEVER
    by: str = ""


@dataclass
class ControlState:
    """Its fields are replaced and never changed in place, so a shallow copy is a snapshot."""

    freeze: Freeze = field(default_factory=Freeze)
    waiting: Controls = field(default_factory=Controls.empty)
    waited_ticks: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """For each of those. Only a move waits beyond its first tick: for another region's room, or a start."""
    requested_states: ServerStates = field(default_factory=ServerStates.empty)
    answered_before: float = NEVER
    """After `pdma recover` the topic is read again, and a control from before this time has had its turn."""
    tombstones: Keys = field(default_factory=lambda: np.empty(0, np.uint64))
    tombstone_times: Floats = field(default_factory=lambda: np.empty(0))
    """The keys of the users who were forgotten lately, and when. They keep tardy events from undoing that."""
    forgetting: frozenset[str] = frozenset()
    """The users whom the running tick forgets. This is not stored."""

    def add(self, controls: Controls) -> None:
        self.waiting = Controls.concat([self.waiting, controls])
        self.waited_ticks = np.append(self.waited_ticks, np.zeros(len(controls), np.int64))

    def keep(self, rows: Mask | Ints) -> None:
        self.waiting, self.waited_ticks = self.waiting[rows], self.waited_ticks[rows]

    def note_requests(self, states: ServerStates) -> None:
        is_request = states.given("requested_by") & states.given("state")
        self.requested_states = ServerStates.concat([self.requested_states, states[is_request]])

    def add_tombstones(self, keys: Keys, time: float) -> None:
        self.tombstones = np.append(self.tombstones, keys)
        self.tombstone_times = np.append(self.tombstone_times, np.full(len(keys), time))

    def drop_tombstones(self, before: float) -> None:
        kept = self.tombstone_times >= before
        self.tombstones, self.tombstone_times = self.tombstones[kept], self.tombstone_times[kept]

    def without_forgotten(self, events: OfUsers, known: Container[str]) -> OfUsers:
        """Without those from before their user was forgotten, and the reports of that release."""
        if not len(self.tombstones):
            return events
        keys = draws.keys_of(events.user)
        forgotten_at = dict(zip(self.tombstones.tolist(), self.tombstone_times.tolist(), strict=True))
        is_kept = np.ones(len(events), bool)
        for row in np.flatnonzero(np.isin(keys, self.tombstones)).tolist():
            is_of_release = isinstance(events, Placements) and not events.server[row]
            is_tardy = events.time[row] < forgotten_at[keys.item(row)]
            is_kept[row] = not (is_tardy or (is_of_release and events.user[row] not in known))
        return events[is_kept]

    def save(self) -> dict[str, Any]:
        return {
            "freeze": self.freeze,
            "waiting": self.waiting.columns(),
            "waited_ticks": self.waited_ticks,
            "requested_states": self.requested_states.columns(),
            "answered_before": self.answered_before,
            "tombstones": self.tombstones,
            "tombstone_times": self.tombstone_times,
        }

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> Self:
        return cls(
            Freeze(*saved["freeze"]),
            Controls(**saved["waiting"]),
            saved["waited_ticks"],
            ServerStates(**saved["requested_states"]),
            saved["answered_before"],
            saved["tombstones"],
            saved["tombstone_times"],
        )
