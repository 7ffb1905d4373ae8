"""Searches that are remembered, so that the users of one station share them."""

import numpy as np

from pdma_stream._kernels.compiler import inlined, inner
from pdma_stream._kernels.search.dijkstra import explore, sweep
from pdma_stream._kernels.search.graph import Graph
from pdma_stream._kernels.search.workspace import (
    CACHED,
    LAST_COUNT,
    LAST_SOURCE,
    TOUCHED,
    Found,
    Search,
    clear,
)
from pdma_stream.arrays import NONE


@inner
def remember(search: Search, source: int, found: Found) -> None:
    """Cache the result of a `sweep`. When the cache is full, all earlier results are forgotten."""
    span, count = search.cached_span, len(found.stations)
    if count <= span[source, 1] - span[source, 0]:
        return
    if search.counts[CACHED] + count > len(search.cached_ms):
        search.counts[CACHED] = 0
        for station in range(len(span)):
            span[station, 0] = span[station, 1] = 0
    start = search.counts[CACHED]
    for index in range(count):
        station = found.stations[index]
        search.cached_station[start + index], search.cached_ms[start + index] = station, found.ms[station]
    span[source, 0], span[source, 1] = start, start + count
    search.counts[CACHED] += count


@inner
def recall(graph: Graph, search: Search, source: int, limit_ms: float) -> Found:
    """What the cache holds of a source, up to `limit_ms`."""
    found, ms, touched, cached_ms = search.found, search.ms, search.touched, search.cached_ms
    clear(search)
    count = 0
    for index in range(search.cached_span[source, 0], search.cached_span[source, 1]):
        if cached_ms[index] <= limit_ms:
            station = found[count] = touched[count] = search.cached_station[index]
            ms[station] = cached_ms[index]
            count += 1
        elif cached_ms[index] > limit_ms + 2 * graph.bucket_ms:
            break
    search.counts[TOUCHED] = count
    return Found(found[:count], ms)


@inner
def within(graph: Graph, search: Search, source: int, limit_ms: float) -> Found:
    """The stations within `limit_ms` of the source, in no fixed order.

    It seldom has to search for a late user, since finding that user's delay went further already.
    """
    start, end = search.cached_span[source, 0], search.cached_span[source, 1]
    has_all = end - start == len(search.ms)
    if has_all or (end and 0 <= limit_ms < search.cached_ms[end - 1] - 1.001 * graph.bucket_ms):
        return recall(graph, search, source, limit_ms)
    if graph.direct or not 0 < limit_ms < np.inf:
        return sweep(graph, search, source, limit_ms, 0)
    # This goes a little further than asked, so that the cache serves the station's other users too.
    found = sweep(graph, search, source, limit_ms + graph.mean_ms / 3 + graph.bucket_ms, 0)
    remember(search, source, found)
    count = 0
    for station in found.stations:
        found.stations[count] = station
        count += found.ms[station] <= limit_ms
    return Found(found.stations[:count], found.ms)


@inlined
def by_rising_delay(graph: Graph, search: Search, source: int, limit_ms: float, is_needed: bool) -> Found:
    """As `explore`, but calls for one source in a row share the widest search. It may list further stations.

    A call whose result is not `is_needed` searches nothing, and only widens the search of the next call.
    """
    counts = search.counts
    if source != counts[LAST_SOURCE] or limit_ms > search.last_limit_ms[0]:
        search.last_limit_ms[0], counts[LAST_COUNT] = limit_ms, NONE
    if is_needed and counts[LAST_COUNT] == NONE:
        counts[LAST_COUNT] = len(explore(graph, search, source, search.last_limit_ms[0], 0).stations)
    counts[LAST_SOURCE] = source
    low, high = 0, counts[LAST_COUNT] if is_needed else 0
    while low < high and not graph.direct:  # A binary search cuts off the stations beyond the limit.
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if search.ms[search.found[middle]] <= limit_ms else (low, middle)
    return Found(search.found[:high], search.ms)


@inlined
def stop_sharing(search: Search) -> None:
    """Make the next `by_rising_delay` start anew."""
    search.counts[LAST_SOURCE] = NONE
