"""What HTTP and ingress may ask about a region, besides its servers.

The agent records it after each tick, so that nobody has to wait for a tick that is still running. It is in no
checkpoint, so a new owner of the region starts with an empty history.
"""

from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.model.results import Command, TickFigures
from pdma_stream.scheduler.learning.staleness import Staleness
from pdma_stream.scheduler.state.network import DRAINING
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.log.state_machine import StateMachine

MOST_TICKS = 360


class Summary(NamedTuple):
    """What is waiting or stuck in a region."""

    has_pending_work: bool = False
    held_releases: int = 0
    pinned_on_draining: int = 0
    blocked_drains: tuple[str, ...] = ()
    """The draining servers that still host a pinned service."""
    outside_zones: int = 0
    lacking_needs: int = 0
    misplaced: int = 0
    stale: Staleness = Staleness()

    @classmethod
    def of(cls, state: State, has_pending_work: bool) -> Self:
        users, network = state.users, state.network
        blocking = users.pinned & network.is_in(DRAINING, users.host)
        return cls(
            has_pending_work=has_pending_work,
            held_releases=int(state.presence.held().sum()),
            pinned_on_draining=int(blocking.sum()),
            blocked_drains=tuple(network.stations.id[np.unique(users.host[blocking])].tolist()),
            outside_zones=int((state.zones().outside(users.host) & (users.target == NONE)).sum()),
            lacking_needs=int(state.lacks_needs().sum()),
            misplaced=int(users.is_misplaced.sum()),
            stale=Staleness.of(state),
        )


class TickHistory:
    """The latest ticks, for the live page."""

    def __init__(self) -> None:
        self.ticks: deque[TickFigures] = deque(maxlen=MOST_TICKS)
        self.moves: Counter[tuple[str | None, str | None]] = Counter()
        """The last tick's migrations, counted by source and target."""

    def add(self, tick: TickFigures, commands: Sequence[Command] | None = None) -> None:
        """`commands` is None for a tick that is known only from a checkpoint, which stores no commands."""
        if commands is not None:
            self.moves = Counter((each.source, each.target) for each in commands if each.action == "migrate")
        elif not self.ticks or self.ticks[-1].time != tick.time:
            self.moves = Counter()
        # A region that starts again from its checkpoint repeats ticks, and they must not be listed twice.
        while self.ticks and self.ticks[-1].time >= tick.time:
            self.ticks.pop()
        self.ticks.append(tick)


class RegionStatus:
    def __init__(self) -> None:
        self.summary = Summary()
        self.history = TickHistory()
        self.last_tick: TickFigures | None = None
        """The tick that the server table shows."""

    def update(self, region: StateMachine, commands: Sequence[Command] | None = None) -> None:
        """`commands` are those of the region's last tick, if that tick has just run."""
        if region.state is None:
            return
        self.summary = Summary.of(region.state, region.state.is_live and region.has_pending_work())
        self.last_tick = region.last_tick
        if region.last_tick:
            self.history.add(region.last_tick, commands)
