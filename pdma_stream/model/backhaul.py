"""The delays between stations during one tick."""

from functools import cached_property

import numpy as np

from pdma_stream.arrays import Floats, Ints, Keys, Mask, as_indices
from pdma_stream.model import draws, paths
from pdma_stream.model.pairs import fill_delays
from pdma_stream.model.stations import Stations
from pdma_stream.model.topology import neighbour_pairs
from pdma_stream.settings import Settings

_NO_INTS = np.empty(0, np.int64)
_NO_KEYS = np.empty(0, np.uint64)


class Backhaul:
    """Stations are given by index. `a`, `b` and `ms` list the links that are up, unless `graph.direct`."""

    def __init__(self, stations: int, a: Ints, b: Ints, ms: Floats) -> None:
        self.a, self.b, self.ms = np.ascontiguousarray(a), np.ascontiguousarray(b), ms
        first, island = np.zeros(stations + 1, np.uint32), np.full(stations, -1)
        neighbour, link_ms = np.empty(2 * len(a), np.uint32), np.empty(2 * len(a))
        self.search = paths.new_search(stations, len(a))
        paths.index_links(first, neighbour, link_ms, self.a, self.b, ms)
        paths.label_islands(first, neighbour, island, self.search.found)
        mean_ms = float(ms.sum()) / max(len(ms), 1)
        self.graph = paths.Graph(
            first, neighbour, link_ms, island, False, _NO_KEYS, 0.0, 0.0, mean_ms, paths.bucket_width(ms)
        )

    def between(self, sources: Ints, targets: Ints) -> Floats:
        """The delay in ms of each pair: 0 on one station, and infinite with no path."""
        pairs = np.empty((2, *np.broadcast(sources, targets).shape), np.int64)
        pairs[0], pairs[1] = as_indices(sources, "station"), as_indices(targets, "station")
        pairs = pairs.reshape(2, -1)
        self._check(pairs)
        out = np.empty(pairs.shape[1])
        fill_delays(self.graph, self.search, pairs[0], pairs[1], np.argsort(pairs[0]), out)
        return out

    def around(self, source: int, limit_ms: float = np.inf) -> tuple[Ints, Floats]:
        """The stations within `limit_ms` of one, and their delays, least first."""
        self._check(as_indices([source], "station"))
        count = paths.explore(self.graph, self.search, int(source), float(limit_ms), 0)
        found = np.sort(self.search.found[:count])
        found = found[np.argsort(self.search.ms[found], kind="stable")]
        return found, self.search.ms[found]

    def _check(self, stations: Ints) -> None:
        """Compiled code does not check its indices."""
        if stations.size and not 0 <= stations.min() <= stations.max() < len(self.search.ms):
            raise IndexError("not the index of a station")


class GeneratedLinks:
    """Links drawn anew for each tick."""

    def __init__(self, stations: Stations, keys: Keys, working: Mask, settings: Settings) -> None:
        self._stations, self._keys, self._working, self._settings = stations, keys, working, settings

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        index = np.flatnonzero(self._working)
        a, b = neighbour_pairs(self._stations.lat[index], self._stations.lon[index])
        return index[a], index[b]

    def at(self, time: int) -> Backhaul:
        network, count = self._settings.network, len(self._keys)
        keys = draws.mix(self._keys ^ draws.salt(self._settings.seed, "links", time))
        low, high = float(network.min_ms), float(network.max_ms)
        if network.topology == "direct":
            backhaul = Backhaul(count, _NO_INTS, _NO_INTS, np.empty(0))
            one_island = np.zeros(count, np.int64)
            backhaul.graph = backhaul.graph._replace(
                island=one_island, direct=True, keys=keys, min_ms=low, max_ms=high
            )
            return backhaul
        a, b = self.pairs
        return Backhaul(count, a, b, low + (high - low) * draws.uniform(keys[a], keys[b]))
