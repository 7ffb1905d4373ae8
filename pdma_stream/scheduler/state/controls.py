"""What operators have asked for: the freeze, and the controls that a tick has yet to answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from pdma_stream.arrays import Ints, Mask
from pdma_stream.events import Controls, ServerStates
from pdma_stream.scheduler.state.columns import NEVER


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

    def save(self) -> dict[str, Any]:
        return {
            "freeze": self.freeze,
            "waiting": self.waiting.columns(),
            "waited_ticks": self.waited_ticks,
            "requested_states": self.requested_states.columns(),
            "answered_before": self.answered_before,
        }

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> Self:
        return cls(
            Freeze(*saved["freeze"]),
            Controls(**saved["waiting"]),
            saved["waited_ticks"],
            ServerStates(**saved["requested_states"]),
            saved["answered_before"],
        )
