"""Searches that are remembered, so that the users of one station share them."""

import numpy as np

from pdma_stream.model.compiled import compiled_in_place, compiled_inner
from pdma_stream.model.paths import KEPT, TOUCHED, Graph, Search, sweep


@compiled_inner
def keep(search: Search, source: int, count: int) -> None:
    """Remember the search just made. When there is no room for it, all earlier ones are forgotten."""
    span = search.kept_span
    if count <= span[source, 1] - span[source, 0]:
        return
    if search.counts[KEPT] + count > len(search.kept_ms):
        search.counts[KEPT] = 0
        for station in range(len(span)):
            span[station, 0] = span[station, 1] = 0
    start = search.counts[KEPT]
    for index in range(count):
        station = search.found[index]
        search.kept_station[start + index], search.kept_ms[start + index] = station, search.ms[station]
    span[source, 0], span[source, 1] = start, start + count
    search.counts[KEPT] += count


@compiled_inner
def recall(graph: Graph, search: Search, source: int, limit_ms: float) -> int:
    """Put what is kept of a source, up to `limit_ms`, where a search would leave it. Returns how many."""
    found, ms, touched, kept_ms = search.found, search.ms, search.touched, search.kept_ms
    for index in range(search.counts[TOUCHED]):
        ms[touched[index]] = np.inf
    count = 0
    for index in range(search.kept_span[source, 0], search.kept_span[source, 1]):
        if kept_ms[index] <= limit_ms:
            station = found[count] = touched[count] = search.kept_station[index]
            ms[station] = kept_ms[index]
            count += 1
        elif kept_ms[index] > limit_ms + 2 * graph.bucket_ms:
            break
    search.counts[TOUCHED] = count
    return count


@compiled_in_place
def within(graph: Graph, search: Search, source: int, limit_ms: float) -> int:
    """As `explore`, but in no fixed order.

    It seldom has to search for a late user, since finding the user's delay went further already.
    """
    end = search.kept_span[source, 1]
    if end and 0 <= limit_ms < search.kept_ms[end - 1] - 1.001 * graph.bucket_ms:
        return recall(graph, search, source, limit_ms)
    if graph.direct or not 0 < limit_ms < np.inf:
        return sweep(graph, search, source, limit_ms, 0)
    # A little further than asked, so that what is kept serves the station's other users too.
    reached, count = sweep(graph, search, source, limit_ms + graph.mean_ms / 3 + graph.bucket_ms, 0), 0
    keep(search, source, reached)
    for index in range(reached):
        station = search.found[count] = search.found[index]
        if search.ms[station] <= limit_ms:
            count += 1
        else:
            search.ms[station] = np.inf
    return count
