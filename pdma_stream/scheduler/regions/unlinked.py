"""Routers keep no links, yet must attach users as the regions do. So they learn of each station's first."""

import math
from dataclasses import dataclass

import numpy as np

from pdma_stream.arrays import Mask
from pdma_stream.events import Links
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.state.network import Network


@dataclass
class Unlinked:
    until: dict[str, float] | None = None
    """By station, the time of its first link. One that is left out is linked. None before any link."""
    given_since: float = math.inf
    """The time of the first link between edge stations, from which on none is generated."""

    def note(self, links: Links, stations: Stations) -> Links:
        """Returns the links that told something new."""
        if not len(links):
            return links
        if self.until is None:
            self.until = dict.fromkeys(stations.edge().id.tolist(), math.inf)
        until, clouds, is_news = self.until, set(stations.id[stations.is_cloud]), np.zeros(len(links), bool)
        times = np.nan_to_num(links.time, nan=-math.inf, neginf=-math.inf)
        for row, (time, *ends) in enumerate(zip(times.tolist(), links.a, links.b, strict=True)):
            if time < self.given_since and clouds.isdisjoint(ends):
                self.given_since, is_news[row] = time, True
            for station in ends:
                if time < until.get(station, -math.inf):
                    until[station], is_news[row] = time, True
        return links[is_news]

    def add_stations(self, ids: set[str]) -> None:
        if self.until is not None:
            self.until |= dict.fromkeys(sorted(ids), math.inf)

    def at(self, time: float, network: Network) -> Mask:
        """The stations that are unlinked for the tick at this time. No earlier tick is asked about later."""
        is_unlinked = np.zeros(network.count, bool)
        if self.until and self.given_since < time:
            self.until = {name: end for name, end in self.until.items() if end >= time}
            is_unlinked[[network.index_of[name] for name in self.until if name in network.index_of]] = True
        return np.asarray(is_unlinked & network.takes_users)
