"""The backhaul as adjacency lists."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.compiler import inlined, inner, kernel
from pdma_stream._kernels.shared import UNIT, mix
from pdma_stream.arrays import NONE, Floats, Indices, Ints, Keys

BUCKETS = 32
_mix = inner(mix)


class Graph(NamedTuple):
    """Station i's links are those from `first[i]` to `first[i + 1]`."""

    first: Indices
    neighbour: Indices
    link_ms: Floats
    component: Ints
    """Stations with a path between them have the same number here."""
    mean_ms: float
    bucket_ms: float
    """The width of `sweep`'s buckets, or 0 if the links differ too much for it."""
    direct: bool
    """Whether every pair has a link instead, with a delay drawn from `keys` between the next two."""
    keys: Keys
    min_ms: float
    max_ms: float


def graph_of(stations: int, a: Ints, b: Ints, ms: Floats) -> Graph:
    """Each link runs both ways."""
    a, b, ms = np.array(a, np.int64), np.array(b, np.int64), np.array(ms, float)
    graph = Graph(
        first=np.zeros(stations + 1, np.uint32),
        neighbour=np.empty(2 * len(a), np.uint32),
        link_ms=np.empty(2 * len(a)),
        component=np.full(stations, NONE),
        mean_ms=float(ms.sum()) / max(len(ms), 1),
        bucket_ms=bucket_width(ms),
        direct=False,
        keys=np.empty(0, np.uint64),
        min_ms=0.0,
        max_ms=0.0,
    )
    _fill(graph, a, b, ms, np.empty(stations, np.int64))
    return graph


@kernel
def _fill(graph: Graph, a: Ints, b: Ints, ms: Floats, stack: Ints) -> None:
    first = graph.first
    for link in range(len(a)):
        first[a[link]] += 1
        first[b[link]] += 1
    for station in range(1, len(first)):
        first[station] += first[station - 1]
    for link in range(len(a)):
        for here, there in ((a[link], b[link]), (b[link], a[link])):
            first[here] -= 1
            graph.neighbour[first[here]] = there
            graph.link_ms[first[here]] = ms[link]
    _label_components(graph, stack)


@inner
def _label_components(graph: Graph, stack: Ints) -> None:
    first, neighbour, component = graph.first, graph.neighbour, graph.component
    for start in range(len(component)):
        if component[start] == NONE:
            component[start], stack[0], size = start, start, 1
            while size:
                size -= 1
                here = stack[size]
                for link in range(first[here], first[here + 1]):
                    if component[neighbour[link]] == NONE:
                        component[neighbour[link]] = start
                        stack[size] = neighbour[link]
                        size += 1


@kernel
def bucket_width(link_ms: Floats) -> float:
    """Just below the shortest link, so that no station of a bucket leads to another of the same bucket."""
    width, longest = np.inf, 0.0
    for ms in link_ms:
        width, longest = min(width, 0.999 * ms), max(longest, ms)
    return width if 1e-9 < width < longest < (BUCKETS - 2) * width else 0.0


@inner
def draw(first: np.uint64, second: np.uint64) -> float:
    """A number in [0, 1) for two keys, of which one is salted."""
    return float(_mix(first ^ second) >> np.uint64(11)) * UNIT


@inlined
def direct_ms(graph: Graph, a: int, b: int) -> float:
    if a == b:
        return 0.0
    return graph.min_ms + (graph.max_ms - graph.min_ms) * draw(graph.keys[a], graph.keys[b])
