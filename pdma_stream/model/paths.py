"""Shortest paths over the backhaul, compiled.

A search goes out from one station only as far as it is asked to, and costs what it visits. That is why no
stations × stations matrix is needed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import Floats, Indices, Ints, Keys, Mask
from pdma_stream.model import draws
from pdma_stream.model.compiled import compiled_in_place, compiled_inner
from pdma_stream.model.heap import drop_least, push

_mix = compiled_in_place(draws.mix)
_UNIT = draws.UNIT
_KEPT_PER_STATION, _MOST_KEPT = 256, 2**21
_BUCKETS = 32
LANDMARKS = 64
SHORT_SEARCH = 256
"""Up to this many stations, a search costs no more than one that landmarks guide."""
TOUCHED, KEPT, LONG_WORK = range(3)


class Graph(NamedTuple):
    """Station i's links are those from `first[i]` to `first[i + 1]`. If `direct`, every pair has a link."""

    first: Indices
    neighbour: Indices
    link_ms: Floats
    island: Ints
    direct: bool
    keys: Keys
    min_ms: float
    max_ms: float
    mean_ms: float
    bucket_ms: float
    """The width of `sweep`'s buckets, or 0 if the links differ too much for it."""


class Landmarks(NamedTuple):
    """Room for the searches of `landmarks.py`. Little of it is written before the first of them."""

    steps: NDArray[np.int16]
    """The delay from each station to each landmark."""
    link_steps: Floats
    step_ms: Floats
    """One value: the unit of `steps`, or 0 while there are no landmarks."""
    to_go_ms: Floats
    is_settled: Mask
    touched: Indices


class Search(NamedTuple):
    """Room for one search at a time. `found` lists stations, and `ms` is indexed by station.

    `fill_delays` and `within` remember earlier searches in it, so they must always get the same graph.
    """

    found: Ints
    ms: Floats
    wanted: Mask
    touched: Indices
    counts: Ints
    """Of the stations touched, of those kept, and of those that long searches have found."""
    heap_ms: Floats
    heap_station: Indices
    buckets: Indices
    bucket_sizes: Indices
    is_found: Mask
    kept_span: Ints
    """For each source, where in the next two lie the stations that a search found from it."""
    kept_station: Indices
    kept_ms: Floats
    landmarks: Landmarks


def new_search(stations: int, links: int) -> Search:
    heap = 2 * links + stations + 2
    kept = min(_KEPT_PER_STATION * stations, _MOST_KEPT + stations)
    return Search(
        np.empty(stations + 1, np.int64),
        np.full(stations, np.inf),
        np.zeros(stations, bool),
        np.empty(stations + 1, np.uint32),
        np.zeros(3, np.int64),
        np.empty(heap),
        np.empty(heap, np.uint32),
        np.empty((heap, _BUCKETS), np.uint32),
        np.zeros(_BUCKETS, np.uint32),
        np.zeros(stations, bool),
        np.zeros((stations, 2), np.int64),
        np.empty(kept, np.uint32),
        np.empty(kept),
        Landmarks(
            np.empty((stations, LANDMARKS), np.int16),
            np.empty(2 * links),
            np.zeros(1),
            np.empty(stations),
            np.empty(stations, bool),
            np.empty(stations, np.uint32),
        ),
    )


@compiled_in_place
def bucket_width(link_ms: Floats) -> float:
    """Below the shortest link, so that no station of a bucket leads to another of it."""
    width, longest = np.inf, 0.0
    for ms in link_ms:
        width, longest = min(width, 0.999 * ms), max(longest, ms)
    return width if 1e-9 < width < longest < (_BUCKETS - 2) * width else 0.0


@compiled_in_place
def draw(first: np.uint64, second: np.uint64) -> float:
    """A number in [0, 1) for two keys, of which one is salted."""
    return float(_mix(first ^ second) >> np.uint64(11)) * _UNIT


@compiled_in_place
def index_links(first: Indices, neighbour: Indices, link_ms: Floats, a: Ints, b: Ints, ms: Floats) -> None:
    """Fill in a graph's lists from links that run both ways. `first` comes in as zeros."""
    for link in range(len(a)):
        first[a[link]] += 1
        first[b[link]] += 1
    for station in range(1, len(first)):
        first[station] += first[station - 1]
    for link in range(len(a)):
        for here, there in ((a[link], b[link]), (b[link], a[link])):
            first[here] -= 1
            neighbour[first[here]] = there
            link_ms[first[here]] = ms[link]


@compiled_in_place
def label_islands(first: Indices, neighbour: Indices, island: Ints, stack: Ints) -> None:
    """Stations with a path between them get one label. `island` comes in as -1."""
    for start in range(len(island)):
        if island[start] < 0:
            island[start], stack[0], size = start, start, 1
            while size:
                size -= 1
                here = stack[size]
                for link in range(first[here], first[here + 1]):
                    if island[neighbour[link]] < 0:
                        island[neighbour[link]] = start
                        stack[size] = neighbour[link]
                        size += 1


@compiled_inner
def direct_ms(graph: Graph, a: int, b: int) -> float:
    return (
        0.0 if a == b else graph.min_ms + (graph.max_ms - graph.min_ms) * draw(graph.keys[a], graph.keys[b])
    )


@compiled_inner
def _list_direct(graph: Graph, search: Search, source: int, limit_ms: float) -> int:
    count = 0
    for station in range(len(search.ms)):
        search.ms[station] = direct_ms(graph, source, station)
        if search.ms[station] <= limit_ms:
            search.found[count] = station
            count += 1
    return count


@compiled_in_place
def explore(graph: Graph, search: Search, source: int, limit_ms: float, wanted_count: int) -> int:
    """Find the stations within `limit_ms` of the source, least delay first, and return how many.

    With a `wanted_count` above 0, stop once that many stations marked in `search.wanted` are found.
    """
    if graph.direct:
        return _list_direct(graph, search, source, limit_ms)
    found, ms, wanted, touched, counts, heap_ms, heap_station = search[:7]
    first, neighbour, link_ms = graph.first, graph.neighbour, graph.link_ms
    for index in range(counts[TOUCHED]):
        ms[touched[index]] = np.inf
    ms[source], touched[0], heap_ms[0], heap_station[0] = 0.0, source, 0.0, source
    touches, size, count = 1, 1, 0
    while size:
        here, here_ms = heap_station[0], heap_ms[0]
        size = drop_least(heap_ms, heap_station, size)
        if here_ms > ms[here]:
            continue
        found[count] = here
        count += 1
        if wanted[here]:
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
    counts[TOUCHED] = touches
    counts[LONG_WORK] += max(count - SHORT_SEARCH, 0)
    return count


@compiled_inner
def sweep(graph: Graph, search: Search, source: int, limit_ms: float, wanted_count: int) -> int:
    """As `explore`, but in order only to within `graph.bucket_ms`, and it may find more than are wanted.

    Dial's buckets stand in for Dijkstra's heap. Flags are added where an `if` would be hard to predict.
    """
    if not graph.bucket_ms:
        return explore(graph, search, source, limit_ms, wanted_count)
    found, ms, wanted, touched, counts, _, _, buckets, sizes, is_found = search[:10]
    first, neighbour, link_ms, per_ms = graph.first, graph.neighbour, graph.link_ms, 1 / graph.bucket_ms
    for index in range(counts[TOUCHED]):
        ms[touched[index]] = np.inf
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
        sizes[bucket], bucket = 0, (bucket + 1) % _BUCKETS
        if 0 < wanted_count <= wanted_found:
            break
        for index in range(start, count):
            here_ms = ms[found[index]]
            for link in range(first[found[index]], first[found[index] + 1]):
                there, there_ms = neighbour[link], here_ms + link_ms[link]
                before_ms, ahead = ms[there], int(there_ms * per_ms) & (_BUCKETS - 1)
                is_better = (there_ms < before_ms) & (there_ms <= limit_ms)
                ms[there] = there_ms if is_better else before_ms
                touched[touches] = buckets[sizes[ahead], ahead] = there
                touches += is_better & (before_ms == np.inf)
                sizes[ahead] += is_better
                waiting += is_better
    for index in range(count):
        is_found[found[index]] = False
    for bucket in range(_BUCKETS):
        sizes[bucket] = 0
    counts[TOUCHED] = touches
    counts[LONG_WORK] += max(count - SHORT_SEARCH, 0)
    return count
