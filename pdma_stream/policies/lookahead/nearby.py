"""The few servers closest to each station, in place of a stations × stations matrix."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.compiled import compiled
from pdma_stream.model.pairs import fill_delays
from pdma_stream.model.paths import Graph, Search, explore
from pdma_stream.policies.lookahead.scarce import nearest_in_order

_SHARED_SEARCH_COST = 50  # In searches of the whole network from one station.


class Nearby(NamedTuple):
    """A row for each station: servers, and the delay to each. NONE fills up a row."""

    server: Ints
    ms: Floats


def nearby(graph: Graph, search: Search, points: Floats, stations: Ints, among: Mask, size: int) -> Nearby:
    """The rows of these stations: by delay, or by distance if every pair has its own link."""
    table = Nearby(np.full((len(among), size), NONE), np.zeros((len(among), size)))
    servers, stations = np.flatnonzero(among), np.flatnonzero(np.bincount(stations, minlength=1))
    size = min(size, len(servers))
    if size and graph.direct:
        found = servers[KDTree(points[servers]).query(points[stations], size)[1]].ravel()
        ms = np.empty(len(found))
        fill_delays(graph, search, np.repeat(stations, size), found, np.arange(len(found)), ms)
        table.server[stations, :size], table.ms[stations, :size] = (
            found.reshape(-1, size),
            ms.reshape(-1, size),
        )
    elif size:
        _search_all(graph, search._replace(wanted=among), stations, size, table)
    return table


def far_off(graph: Graph, search: Search, points: Floats, stations: Ints, among: Mask, size: int) -> Nearby:
    """As `nearby`, for stations that have none of these servers close by."""
    servers, stations = np.flatnonzero(among), np.unique(stations)
    # A search from one station crosses its crowded surroundings, or as many stations as hold enough servers.
    each = max(len(stations), size * len(among) / max(len(servers), 1))
    if graph.direct or not len(servers) or len(stations) * each < _SHARED_SEARCH_COST * len(among):
        return nearby(graph, search, points, stations, among, size)
    clear, found, found_ms = nearest_in_order(graph, servers, stations, size)
    table = nearby(graph, search, points, np.setdiff1d(stations, clear), among, size)
    table.server[clear], table.ms[clear] = found, found_ms
    row, column = np.nonzero(np.isnan(found_ms))
    ms = np.empty(len(row))
    fill_delays(graph, search, clear[row], found[row, column], np.arange(len(row)), ms)
    table.ms[clear[row], column] = ms
    return table


@compiled
def _search_all(graph: Graph, search: Search, stations: Ints, size: int, table: Nearby) -> None:
    for station in stations:
        kept = 0
        for index in range(explore(graph, search, station, np.inf, size)):
            server = search.found[index]
            if search.wanted[server]:
                table.server[station, kept], table.ms[station, kept] = server, search.ms[server]
                kept += 1
