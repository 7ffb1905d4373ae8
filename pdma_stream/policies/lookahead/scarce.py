"""The nearest of a few far servers, found for all stations by one search outward from those servers."""

import heapq

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model.compiled import compiled
from pdma_stream.model.paths import Graph


def nearest_in_order(graph: Graph, servers: Ints, stations: Ints, size: int) -> tuple[Ints, Ints]:
    """The stations whose nearest servers are in no doubt, and a row of `size` for each, filled up with NONE.

    A path is summed from its other end here, and may round differently. So a near tie leaves doubt.
    """
    shape = (len(graph.island), size + 1)
    nearest, ms = np.full(shape, NONE), np.full(shape, np.inf)
    _spread(graph, servers, nearest, ms)
    ms = ms[stations]
    is_clear = ((ms[:, :-1] * (1 + 1e-9) < ms[:, 1:]) | np.isinf(ms[:, 1:])).all(axis=1)
    return stations[is_clear], nearest[stations[is_clear], :size]


@compiled
def _spread(graph: Graph, servers: Ints, nearest: Ints, ms: Floats) -> None:
    """Dijkstra's algorithm from all servers at once. A station passes on only those that are in its row."""
    heap = [(0.0, server, server) for server in servers]
    while heap:
        here_ms, here, server = heapq.heappop(heap)
        place = _free_place(nearest, here, server)
        if place != NONE:
            nearest[here, place], ms[here, place] = server, here_ms
            for link in range(graph.first[here], graph.first[here + 1]):
                if _free_place(nearest, graph.neighbour[link], server) != NONE:
                    heapq.heappush(heap, (here_ms + graph.link_ms[link], graph.neighbour[link], server))


@compiled
def _free_place(nearest: Ints, station: int, server: int) -> int:
    """In the station's row. NONE if the row is full, or has this server."""
    for place in range(nearest.shape[1]):
        if nearest[station, place] == server:
            break
        if nearest[station, place] == NONE:
            return place
    return NONE
