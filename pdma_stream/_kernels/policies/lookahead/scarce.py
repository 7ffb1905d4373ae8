"""The nearest of a few far servers, found for all stations by one search outward from those servers."""

import heapq

import numpy as np

from pdma_stream._kernels.compiler import allocating_kernel, inner, kernel
from pdma_stream._kernels.search.graph import Graph
from pdma_stream._kernels.signatures import FloatMatrix, IntMatrix
from pdma_stream.arrays import NONE, Floats, Ints

_SERVERS_TIE, _PATHS_TIE = 1e-9, 1e-11  # As shares of a delay.


def nearest_in_order(graph: Graph, servers: Ints, stations: Ints, size: int) -> tuple[Ints, Ints, Floats]:
    """The stations whose nearest servers are in no doubt, with `size` servers and their delays for each.

    A path is summed from its other end here, and may round differently. So a near tie between servers leaves
    doubt, and one between paths gives a delay of NaN. NONE fills up a row.
    """
    shape = (len(graph.component), size + 1)
    nearest, ms = np.full(shape, NONE), np.full(shape, np.inf)
    _spread(graph, servers, nearest, ms)
    nearer, farther = ms[stations, :-1], ms[stations, 1:]
    clear = stations[((nearer * (1 + _SERVERS_TIE) < farther) | np.isinf(farther)).all(axis=1)]
    delays = np.zeros((len(clear), size))
    _walk_all(graph, nearest, ms, clear, delays)
    return clear, nearest[clear, :size], delays


@allocating_kernel
def _spread(graph: Graph, servers: Ints, nearest: IntMatrix, ms: FloatMatrix) -> None:
    """Dijkstra's algorithm from all servers at once. A station passes on only those that are in its row."""
    heap, neighbour = [(0.0, server, server) for server in servers], graph.neighbour.astype(np.int64)
    while heap:
        here_ms, here, server = heapq.heappop(heap)
        place = _free_place(nearest, here, server)
        if place != NONE:
            nearest[here, place], ms[here, place] = server, here_ms
            for link in range(graph.first[here], graph.first[here + 1]):
                there = neighbour[link]
                if _free_place(nearest, there, server) != NONE:
                    heapq.heappush(heap, (here_ms + graph.link_ms[link], there, server))


@inner
def _free_place(nearest: IntMatrix, station: int, server: int) -> int:
    """The first empty place in the station's row. NONE if the row is full, or has this server."""
    for place in range(nearest.shape[1]):
        if nearest[station, place] == server:
            break
        if nearest[station, place] == NONE:
            return place
    return NONE


@kernel
def _walk_all(graph: Graph, nearest: IntMatrix, ms: FloatMatrix, stations: Ints, delays: FloatMatrix) -> None:
    """Sum each path again from its station, which gives `explore`'s delay to the last bit."""
    for row, station in enumerate(stations):
        for place in range(delays.shape[1]):
            here, server = station, nearest[station, place]
            while server != NONE and here != server:
                most_ms = _delay_to(nearest, ms, here, server) + _PATHS_TIE * ms[station, place]
                ways, step_ms, onward = 0, 0.0, here
                for link in range(graph.first[here], graph.first[here + 1]):
                    if graph.link_ms[link] + _delay_to(nearest, ms, graph.neighbour[link], server) <= most_ms:
                        ways, step_ms, onward = ways + 1, graph.link_ms[link], graph.neighbour[link]
                if ways != 1:
                    delays[row, place] = np.nan
                    break
                delays[row, place] += step_ms
                here = onward


@inner
def _delay_to(nearest: IntMatrix, ms: FloatMatrix, station: int, server: int) -> float:
    for place in range(nearest.shape[1]):
        if nearest[station, place] == server:
            return float(ms[station, place])
    return np.inf
