"""The delays between stations during one tick."""

from functools import cached_property

import numpy as np

from pdma_stream._kernels.search.graph import graph_of
from pdma_stream._kernels.search.pairs import delays_between, stations_around
from pdma_stream._kernels.search.workspace import new_search
from pdma_stream.arrays import Floats, Ints, Keys, Mask
from pdma_stream.model import draws
from pdma_stream.model.indices import as_indices, selected
from pdma_stream.model.pruning import is_dense, may_be_on_a_path
from pdma_stream.model.stations import Stations
from pdma_stream.model.topology import neighbour_pairs
from pdma_stream.settings import Settings

_NO_INTS = np.empty(0, np.int64)


class Backhaul:
    """Stations are given by index. `a`, `b` and `ms` list the links that are up, unless `graph.direct`."""

    with_pairs_down: Ints = _NO_INTS
    """The stations that do not reach all of their component. Only measured delays have any."""

    def __init__(self, stations: int, a: Ints, b: Ints, ms: Floats) -> None:
        self.a, self.b, self.ms = a, b, ms
        self.graph, self.search = graph_of(stations, a, b, ms), new_search(stations, len(a))
        self._to_clouds: dict[int, Floats] = {}
        self.whole_graph = self.graph
        """`graph` may lack links that no path uses, and so find equal delays in another order."""
        if is_dense(stations, len(a)):
            kept = may_be_on_a_path(self.graph, self.search, a, b, ms)
            self.graph = graph_of(stations, a[kept], b[kept], ms[kept])

    def between(self, sources: Ints, targets: Ints) -> Floats:
        """The delay in ms of each pair: 0 on one station, and infinite with no path."""
        pairs = np.empty((2, *np.broadcast(sources, targets).shape), np.int64)
        pairs[0], pairs[1] = as_indices(sources, "station"), as_indices(targets, "station")
        pairs = pairs.reshape(2, -1)
        self._check(pairs)
        return self._delays(pairs[0], pairs[1])

    def _delays(self, sources: Ints, targets: Ints) -> Floats:
        ms = delays_between(self.graph, self.search, sources, targets)
        for cloud, to_cloud in self._to_clouds.items():
            ms[targets == cloud], ms[sources == cloud] = (
                to_cloud[sources[targets == cloud]],
                to_cloud[targets[sources == cloud]],
            )
        return ms

    def add_cloud(self, cloud: int, delay_ms: float, gateways: Ints, link_ms: Floats) -> None:
        """A cloud stays out of the graph, so that no path leads through it.

        Each of the `gateways` has a link to it in place of `delay_ms`. NaN stands for no way.
        """
        ms = np.full(len(self.graph.component), delay_ms)
        ms[gateways], ms[cloud] = link_ms, 0.0
        ms[np.isnan(ms)], is_up = np.inf, ~np.isnan(link_ms)
        if is_up.any() and not self.graph.direct:
            a, b = np.append(self.a, gateways[is_up]), np.append(self.b, np.full(is_up.sum(), cloud))
            graph = graph_of(len(ms), a, b, np.append(self.ms, link_ms[is_up]))
            reached, path_ms = stations_around(graph, new_search(len(ms), len(a)), cloud, np.inf)
            ms[reached] = np.minimum(ms[reached], path_ms)
        self._to_clouds[cloud] = ms

    def connects(self, source: int, targets: Ints) -> Mask:
        """Whether a path leads to each target. This needs no search."""
        count = len(self.graph.component)
        [source], targets = selected(source, count, "station"), selected(targets, count, "station")
        return self.joins(np.full(len(targets), source), targets)

    def joins(self, sources: Ints, targets: Ints) -> Mask:
        """Whether each pair has a path."""
        has_path = np.asarray(self.graph.component[sources] == self.graph.component[targets])
        for cloud, to_cloud in self._to_clouds.items():
            has_path[targets == cloud] = np.isfinite(to_cloud[sources[targets == cloud]])
        return has_path

    def around(self, source: int, limit_ms: float = np.inf) -> tuple[Ints, Floats]:
        """The stations within `limit_ms` of one, and their delays, least first."""
        self._check(as_indices([source], "station"))
        return stations_around(self.graph, self.search, int(source), float(limit_ms))

    def _check(self, stations: Ints) -> None:
        """Compiled code does not check its indices."""
        if stations.size and not 0 <= stations.min() <= stations.max() < len(self.search.ms):
            raise IndexError("not the index of a station")


class GeneratedLinks:
    """Links drawn anew for each tick."""

    def __init__(self, stations: Stations, keys: Keys, working: Mask, settings: Settings) -> None:
        self._stations, self._keys, self._working, self._settings = stations, keys, working, settings

    def between(self, a: Ints, b: Ints) -> "GeneratedLinks":
        """With these pairs. A part of a network would have others at its edge, if it were triangulated."""
        other = GeneratedLinks(self._stations, self._keys, self._working, self._settings)
        other.pairs = a, b
        return other

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        index = np.flatnonzero(self._working)
        a, b = neighbour_pairs(self._stations.lat[index], self._stations.lon[index])
        return index[a], index[b]

    def at(self, time: int) -> Backhaul:
        network, count = self._settings.network, len(self._keys)
        keys = draws.salted(self._keys, self._settings.seed, "links", time)
        low, high = float(network.min_ms), float(network.max_ms)
        if network.topology == "direct":
            backhaul = Backhaul(count, _NO_INTS, _NO_INTS, np.empty(0))
            backhaul.graph = backhaul.whole_graph = backhaul.graph._replace(
                component=np.zeros(count, np.int64), direct=True, keys=keys, min_ms=low, max_ms=high
            )
            return backhaul
        a, b = self.pairs
        return Backhaul(count, a, b, low + (high - low) * draws.uniform(keys[a], keys[b]))
