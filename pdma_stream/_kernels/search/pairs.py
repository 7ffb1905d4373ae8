"""The delays that Python asks for: of many pairs of stations at once, and around one station."""

import numpy as np

from pdma_stream._kernels.compiler import inner, kernel
from pdma_stream._kernels.search.cached import recall, remember
from pdma_stream._kernels.search.dijkstra import SHORT_SEARCH, explore, sweep
from pdma_stream._kernels.search.graph import Graph, direct_ms
from pdma_stream._kernels.search.landmarks import has_landmarks, least_steps, toward
from pdma_stream._kernels.search.workspace import Found, Search
from pdma_stream.arrays import Floats, Ints

_NEAR_LINKS = 2.0
_GUIDED_COST = 64
"""A guided search costs about as much as finding this many stations without one."""


def delays_between(graph: Graph, search: Search, sources: Ints, targets: Ints) -> Floats:
    """The delay of each pair, and infinity where there is no path."""
    ms = np.empty(len(sources))
    _fill_delays(graph, search, sources, targets, np.argsort(sources), ms)
    return ms


def stations_around(graph: Graph, search: Search, source: int, limit_ms: float) -> tuple[Ints, Floats]:
    """The stations within `limit_ms` of the source and their delays, by delay and then by index."""
    stations, ms = np.empty(len(graph.component), np.int64), np.empty(len(graph.component))
    count = _list_around(graph, search, source, limit_ms, stations, ms)
    order = np.lexsort((stations[:count], ms[:count]))
    return stations[order], ms[order]


@kernel
def _list_around(
    graph: Graph, search: Search, source: int, limit_ms: float, out_stations: Ints, out_ms: Floats
) -> int:
    found = explore(graph, search, source, limit_ms, 0)
    for index, station in enumerate(found.stations):
        out_stations[index], out_ms[index] = station, found.ms[station]
    return len(found.stations)


@kernel
def _fill_delays(
    graph: Graph, search: Search, sources: Ints, targets: Ints, order: Ints, out: Floats
) -> None:
    """`order` sorts the pairs by source. One search from each source serves all its near targets."""
    if graph.direct:
        for pair in order:
            out[pair] = direct_ms(graph, sources[pair], targets[pair])
        return
    near_ms, start = _NEAR_LINKS * graph.mean_ms, 0
    while start < len(order):
        source, end = sources[order[start]], start
        while end < len(order) and sources[order[end]] == source:
            end += 1
        is_guided = has_landmarks(graph, search, source)
        left = _fill_cached(graph, search, source, targets, order[start:end], out)
        if left and is_guided and left * _GUIDED_COST < len(search.ms):
            _fill_near(graph, search, source, targets, order[start:end], near_ms, out)
            _fill_far(graph, search, source, targets, order[start:end], out)
        elif left:
            _fill_near(graph, search, source, targets, order[start:end], np.inf, out)
        start = end


@inner
def _fill_cached(graph: Graph, search: Search, source: int, targets: Ints, pairs: Ints, out: Floats) -> int:
    """Leaves NaN for the pairs that the cache cannot answer, and returns how many they are."""
    found, left = recall(graph, search, source, np.inf), 0
    for pair in pairs:
        out[pair] = found.ms[targets[pair]]
        if out[pair] == np.inf and graph.component[targets[pair]] == graph.component[source]:
            out[pair] = np.nan
            left += 1
    return left


@inner
def _fill_near(
    graph: Graph, search: Search, source: int, targets: Ints, pairs: Ints, near_ms: float, out: Floats
) -> None:
    wanted, wanted_count = search.wanted, 0
    steps, step_ms = search.landmarks.steps, search.landmarks.step_ms[0]
    for pair in pairs:
        target = targets[pair]
        if not np.isnan(out[pair]) or wanted[target]:
            continue
        if near_ms == np.inf or step_ms * least_steps(steps, source, target) <= near_ms:
            wanted[target] = True
            wanted_count += 1
    if not wanted_count:
        return
    found = sweep(graph, search, source, np.inf, wanted_count)
    remember(search, source, Found(found.stations[:SHORT_SEARCH], found.ms))
    for pair in pairs:
        if wanted[targets[pair]]:
            out[pair] = found.ms[targets[pair]]
    for pair in pairs:
        wanted[targets[pair]] = False


@inner
def _fill_far(graph: Graph, search: Search, source: int, targets: Ints, pairs: Ints, out: Floats) -> None:
    for pair in pairs:
        if np.isnan(out[pair]):
            out[pair] = toward(graph, search, source, targets[pair : pair + 1], np.inf).ms[targets[pair]]
