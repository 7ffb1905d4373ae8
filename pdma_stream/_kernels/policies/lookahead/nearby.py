"""The few servers closest to each station, in place of a stations × stations matrix."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pdma_stream._kernels.compiler import kernel
from pdma_stream._kernels.policies.lookahead.scarce import nearest_in_order
from pdma_stream._kernels.search.dijkstra import explore
from pdma_stream._kernels.search.graph import Graph
from pdma_stream._kernels.search.pairs import delays_between
from pdma_stream._kernels.search.workspace import Search
from pdma_stream._kernels.signatures import FloatMatrix, IntMatrix
from pdma_stream.arrays import NONE, Floats, Ints, Mask

_SHARED_SEARCH_COST = 50  # In searches of the whole network from one station.


class Nearby(NamedTuple):
    """A row for each station: servers, and the delay to each. NONE fills up a row."""

    server: IntMatrix
    ms: FloatMatrix


def nearby(graph: Graph, search: Search, points: Floats, stations: Ints, among: Mask, size: int) -> Nearby:
    """The nearest `size` servers for these stations: by delay, or by distance if every pair has a link."""
    table = Nearby(np.full((len(among), size), NONE), np.zeros((len(among), size)))
    servers, stations = np.flatnonzero(among), np.flatnonzero(np.bincount(stations, minlength=1))
    size = min(size, len(servers))
    if size and graph.direct:
        found = servers[KDTree(points[servers]).query(points[stations], size)[1]].ravel()
        ms = delays_between(graph, search, np.repeat(stations, size), found)
        table.server[stations, :size], table.ms[stations, :size] = (
            found.reshape(-1, size),
            ms.reshape(-1, size),
        )
    elif size:
        _search_all(graph, search._replace(wanted=among), stations, size, table)
    return table


def far_off(
    graph: Graph, pruned: Graph, search: Search, points: Floats, stations: Ints, among: Mask, size: int
) -> Nearby:
    """As `nearby`, for stations that have none of these servers close by.

    What `search` remembers is of the `pruned` graph.
    """
    servers, stations = np.flatnonzero(among), np.unique(stations)
    # A search from one station crosses its crowded surroundings, or as many stations as hold enough servers.
    each = max(len(stations), size * len(among) / max(len(servers), 1))
    if graph.direct or not len(servers) or len(stations) * each < _SHARED_SEARCH_COST * len(among):
        return nearby(graph, search, points, stations, among, size)
    clear, found, found_ms = nearest_in_order(graph, servers, stations, size)
    table = nearby(graph, search, points, np.setdiff1d(stations, clear), among, size)
    table.server[clear], table.ms[clear] = found, found_ms
    row, column = np.nonzero(np.isnan(found_ms))
    table.ms[clear[row], column] = delays_between(pruned, search, clear[row], found[row, column])
    return table


@kernel
def _search_all(graph: Graph, search: Search, stations: Ints, size: int, out: Nearby) -> None:
    for station in stations:
        found, count = explore(graph, search, station, np.inf, size), 0
        for server in found.stations:
            if search.wanted[server]:
                out.server[station, count], out.ms[station, count] = server, found.ms[server]
                count += 1
