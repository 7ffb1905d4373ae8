"""All regions in one process, with messages passed on at once."""

import math
from collections import deque
from copy import deepcopy

from pdma_stream.events import Events, Links
from pdma_stream.model.results import TickResult
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.plan import Policy
from pdma_stream.scheduler.regions.exchange import Exchange
from pdma_stream.scheduler.regions.region import RegionScheduler
from pdma_stream.scheduler.regions.router import Router, router_of
from pdma_stream.scheduler.regions.unlinked import Unlinked
from pdma_stream.scheduler.state import compaction
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.state import State
from pdma_stream.settings import Settings


class MultiRegionScheduler:
    def __init__(self, stations: Stations, policy: Policy, settings: Settings) -> None:
        def state(region: str) -> State:
            return State(network.for_region(region), settings)

        network, names = Network(stations, settings), stations.regions()
        self._stations, self._unlinked = stations, Unlinked()
        self.routers = [Router(state(name), number, self._unlinked) for number, name in enumerate(names)]
        self.regions = {name: RegionScheduler(state(name), deepcopy(policy)) for name in names}
        self.exchange = Exchange(self.routers[0].state)
        self._due: deque[RegionScheduler] = deque()

    def accept(self, events: Events) -> None:
        if isinstance(events, Links):
            self._unlinked.note(events, self._stations)
        numbers = router_of(events, len(self.routers))
        for number, router in enumerate(self.routers):
            compaction.accept(router.state, events[numbers == number])

    def step(self, until: float) -> TickResult | None:
        """One region's tick. The regions take turns in the order of their names."""
        if not self._due:
            states = [router.state for router in self.routers]
            time = min(max(state.inbox.first_position_tick(), state.next_open) for state in states)
            for router in self.routers:
                while messages := router.step(min(time, until)):
                    for region, message in zip(self.regions.values(), messages, strict=True):
                        region.receive(message)
            if time > until or time == math.inf:
                for region in self.regions.values():
                    region.step()
                return None
            self._due.extend(self.regions.values())
        stepped = self._due.popleft().step()
        assert stepped is not None
        assert stepped.report is not None
        self.exchange.receive(stepped.report)
        for name, grants in (self.exchange.step() or {}).items():
            self.regions[name].receive(grants)
        return stepped.result
