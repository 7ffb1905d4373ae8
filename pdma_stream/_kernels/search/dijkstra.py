"""Searches that go outward from one station, only as far as they are asked to."""

import numpy as np

from pdma_stream._kernels.compiler import inner
from pdma_stream._kernels.search.graph import BUCKETS, Graph, direct_ms
from pdma_stream._kernels.search.heap import drop_least, push
from pdma_stream._kernels.search.workspace import LONG_WORK, TOUCHED, Found, Search, clear

SHORT_SEARCH = 256
"""Up to this many stations, a search costs no more than one that landmarks guide."""


@inner
def explore(graph: Graph, search: Search, source: int, limit_ms: float, wanted_count: int) -> Found:
    """The stations within `limit_ms` of the source: least delay first, or by index if the graph is direct.

    With a `wanted_count` above 0, it stops once it has found that many of those marked in `search.wanted`.
    """
    found, ms, touched = search.found, search.ms, search.touched
    clear(search)
    count = 0
    if graph.direct:
        for station in range(len(ms)):
            ms[station] = direct_ms(graph, source, station)
            if ms[station] <= limit_ms:
                found[count] = station
                count += 1
        return Found(found[:count], ms)
    heap_ms, heap_station = search.heap_ms, search.heap_station
    first, neighbour, link_ms = graph.first, graph.neighbour, graph.link_ms
    ms[source], touched[0], heap_ms[0], heap_station[0] = 0.0, source, 0.0, source
    touches, size = 1, 1
    while size:
        here, here_ms = heap_station[0], heap_ms[0]
        size = drop_least(heap_ms, heap_station, size)
        if here_ms > ms[here]:
            continue
        found[count] = here
        count += 1
        if search.wanted[here]:
            wanted_count -= 1
            if wanted_count == 0:
                break
        for link in range(first[here], first[here + 1]):
            there, there_ms = neighbour[link], here_ms + link_ms[link]
            if there_ms <= limit_ms and there_ms < ms[there]:
                if ms[there] == np.inf:
                    touched[touches] = there
                    touches += 1
                ms[there] = there_ms
                size = push(heap_ms, heap_station, size, there_ms, there)
    search.counts[TOUCHED] = touches
    search.counts[LONG_WORK] += max(count - SHORT_SEARCH, 0)
    return Found(found[:count], ms)


@inner
def sweep(graph: Graph, search: Search, source: int, limit_ms: float, wanted_count: int) -> Found:
    """As `explore`, but in order only to within `graph.bucket_ms`, and it may find more than are wanted.

    Dial's buckets stand in for Dijkstra's heap. Flags are added where an `if` would be hard to predict.
    """
    if not graph.bucket_ms:
        return explore(graph, search, source, limit_ms, wanted_count)
    found, ms, wanted, touched = search.found, search.ms, search.wanted, search.touched
    buckets, sizes, is_found = search.buckets, search.bucket_sizes, search.is_found
    first, neighbour, link_ms, per_ms = graph.first, graph.neighbour, graph.link_ms, 1 / graph.bucket_ms
    clear(search)
    ms[source], touched[0], buckets[0, 0], sizes[0] = 0.0, source, source, 1
    touches, waiting, count, bucket, wanted_found = 1, 1, 0, 0, 0
    while waiting:
        start = count
        for slot in range(sizes[bucket]):
            here = found[count] = buckets[slot, bucket]
            count += not is_found[here]
            wanted_found += wanted[here] & (not is_found[here])
            is_found[here] = True
        waiting -= sizes[bucket]
        sizes[bucket], bucket = 0, (bucket + 1) % BUCKETS
        if 0 < wanted_count <= wanted_found:
            break
        for index in range(start, count):
            here_ms = ms[found[index]]
            for link in range(first[found[index]], first[found[index] + 1]):
                there, there_ms = neighbour[link], here_ms + link_ms[link]
                before_ms, ahead = ms[there], int(there_ms * per_ms) & (BUCKETS - 1)
                is_better = (there_ms < before_ms) & (there_ms <= limit_ms)
                ms[there] = there_ms if is_better else before_ms
                touched[touches] = buckets[sizes[ahead], ahead] = there
                touches += is_better & (before_ms == np.inf)
                sizes[ahead] += is_better
                waiting += is_better
    for index in range(count):
        is_found[found[index]] = False
    for bucket in range(BUCKETS):
        sizes[bucket] = 0
    search.counts[TOUCHED] = touches
    search.counts[LONG_WORK] += max(count - SHORT_SEARCH, 0)
    return Found(found[:count], ms)
