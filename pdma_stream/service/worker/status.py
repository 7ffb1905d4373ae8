"""What HTTP and ingress may ask about a region, besides its servers.

The agent records it after each tick, so that nobody has to wait for a tick that is still running. It is in no
checkpoint, so a new owner of the region starts with an empty history.
"""

from collections import Counter, deque
from dataclasses import replace

import numpy as np

from pdma_stream.model.results import TickFigures, TickResult
from pdma_stream.service.log.condition import Condition, Summary
from pdma_stream.service.log.state_machine import StateMachine

MOST_TICKS = 360


class TickHistory:
    """The latest ticks, for the live page."""

    def __init__(self) -> None:
        self.ticks: deque[TickFigures] = deque(maxlen=MOST_TICKS)
        self.moves: Counter[tuple[str | None, str | None]] = Counter()
        """The last tick's migrations, counted by source and target."""
        self.delays: list[list[float]] = []
        """Its served users' delays, as the values to the nearest ms and the count of each."""

    def add(self, tick: TickFigures, result: TickResult | None = None) -> None:
        """`result` is None for a tick that is known only from a checkpoint, which stores only figures."""
        if result is not None:
            migrations = (each for each in result.commands if each.action == "migrate")
            self.moves = Counter((each.source, each.target) for each in migrations)
            self.delays = [each.tolist() for each in np.unique(np.rint(result.delays_ms), return_counts=True)]
        elif not self.ticks or self.ticks[-1].time != tick.time:
            self.moves, self.delays = Counter(), []
        # A region that starts again from its checkpoint repeats ticks, and they must not be listed twice.
        while self.ticks and self.ticks[-1].time >= tick.time:
            self.ticks.pop()
        self.ticks.append(tick)


class RegionStatus:
    def __init__(self) -> None:
        self.condition, self.has_pending_work = Condition(), False
        self.history = TickHistory()
        self.last_tick: TickFigures | None = None
        """The tick that the server table shows."""

    def update(self, region: StateMachine, result: TickResult | None = None) -> None:
        """`result` is that of the region's last tick, if that tick has just run."""
        if region.state is None:
            return
        summary = region.condition.summary if result else Summary.of(region.state)
        self.condition = replace(region.condition, summary=summary)
        self.has_pending_work = region.state.is_live and region.has_pending_work()
        self.last_tick = region.last_tick
        if region.last_tick:
            self.history.add(region.last_tick, result)
