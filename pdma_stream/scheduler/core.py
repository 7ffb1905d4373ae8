"""Events in, ticks out."""

import math
from typing import Self

from pdma_stream.errors import InputError
from pdma_stream.events import Events, Links
from pdma_stream.model.results import TickResult
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.plan import Policy
from pdma_stream.scheduler.regions.all_regions import MultiRegionScheduler
from pdma_stream.scheduler.state import compaction
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.presence import LiveInterval
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.tick import run_tick
from pdma_stream.settings import Settings


class Scheduler:
    """Submit events in any order, then say how far time has come.

    Its results depend only on which events each tick sees, on the settings and on the policy.
    """

    def __init__(self, stations: Stations, policy: Policy, settings: Settings | None = None) -> None:
        if not len(stations):
            raise InputError("there are no stations")
        stations.check(())
        stations.check_edge()
        self._stations = stations
        self._first_links: list[Links] | None = [] if stations.is_cloud.any() else None
        """Kept until the first tick, to check that every cloud can be reached."""
        settings = settings or Settings()
        self._all_regions = (
            MultiRegionScheduler(stations, policy, settings) if len(stations.regions()) > 1 else None
        )
        self._state = State(Network(stations, settings), settings)
        self._policy = policy

    @classmethod
    def _resume(cls, state: State, policy: Policy) -> Self:
        scheduler = cls.__new__(cls)
        scheduler._state, scheduler._policy = state, policy
        scheduler._all_regions = scheduler._first_links = None
        return scheduler

    def submit(self, *tables: Events) -> None:
        """Hand over events, all or none. One that is too late for its own tick counts toward the next."""
        for events in tables:
            events.check(self._state.network.working_ids)
        for events in tables:
            if isinstance(events, Links) and self._first_links is not None:
                self._first_links.append(events)
            self._accept(events)

    def _accept(self, events: Events) -> None:
        if self._all_regions:
            self._all_regions.accept(events)
        else:
            compaction.accept(self._state, events)

    def step(self, until: float = math.inf) -> TickResult | None:
        """Run the next tick at or before `until`. None if there is none, and that time is closed.

        With several regions, a step is one region's tick.
        """
        if self._first_links is not None:
            self._stations.check_clouds(Links.concat(self._first_links))
            self._first_links = None
        if self._all_regions:
            return self._all_regions.step(until)
        state, interval = self._state, self._state.settings.time.interval_s
        waiting = -math.inf if state.heard_position else state.inbox.first_position_tick()
        time = max(waiting, state.next_open)
        if time <= until and math.isfinite(time):
            return run_tick(state, self._policy, int(time))
        if math.isfinite(until) and until // interval * interval > state.closed:
            state.close(until // interval * interval)
        return None

    def _step_live(self, time: int, has_work: bool) -> TickResult | None:
        """All the time that is still open up to `time` becomes one tick, if there is anything to do."""
        state = self._state
        if has_work or state.heard_position or state.inbox.has_events(time):
            return run_tick(state, self._policy, time, live=LiveInterval())
        state.close(time, is_live=True)
        return None

    def advance(self, until: float = math.inf) -> list[TickResult]:
        """Run every tick at or before `until`; by default, up to the first after the last position."""
        results = []
        while result := self.step(until):
            results.append(result)
        return results
