"""In a dense network, most links are on no shortest path, and only slow the searches down."""

import numpy as np

from pdma_stream._kernels.search.graph import Graph
from pdma_stream._kernels.search.pairs import stations_around
from pdma_stream._kernels.search.workspace import Search
from pdma_stream.arrays import Floats, Ints, Mask

LEAST_LINKS, LEAST_LINKS_A_STATION = 50_000, 32
_HUBS = 12
_ROUNDING_MS = 1e-3


def is_dense(stations: int, links: int) -> bool:
    return links >= max(LEAST_LINKS, LEAST_LINKS_A_STATION * stations)


def may_be_on_a_path(graph: Graph, search: Search, a: Ints, b: Ints, ms: Floats) -> Mask:
    """False for each link that is slower than the way through one of a few stations."""
    stations, kept = len(graph.component), np.arange(len(a))
    for hub in range(0, stations, max(1, stations // _HUBS)):
        to_hub_ms = np.full(stations, np.inf)
        found, found_ms = stations_around(graph, search, hub, np.inf)
        to_hub_ms[found] = found_ms
        kept = kept[ms[kept] <= to_hub_ms[a[kept]] + to_hub_ms[b[kept]] + _ROUNDING_MS]
    return np.bincount(kept, minlength=len(a)) > 0
