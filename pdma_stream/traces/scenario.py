"""Everything that a run over files reads."""

from dataclasses import dataclass, field

from pdma_stream.events import Links, Placements, Positions, ServerStates, Services, TimedEvents, Utilization
from pdma_stream.model.stations import Stations


@dataclass(frozen=True)
class Scenario:
    stations: Stations
    positions: Positions
    utilization: Utilization = field(default_factory=Utilization.empty)
    links: Links = field(default_factory=Links.empty)
    servers: ServerStates = field(default_factory=ServerStates.empty)
    placements: Placements = field(default_factory=Placements.empty)
    services: Services = field(default_factory=Services.empty)

    def events(self) -> list[TimedEvents]:
        return [self.links, self.servers, self.services, self.placements, self.utilization, self.positions]
