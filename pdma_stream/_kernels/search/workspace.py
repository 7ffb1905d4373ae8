"""The memory that searches work in. It is allocated once for a graph, so a search costs what it visits."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdma_stream._kernels.compiler import inlined
from pdma_stream._kernels.search.graph import BUCKETS
from pdma_stream._kernels.signatures import TWO_AXES, IntMatrix
from pdma_stream.arrays import NONE, Floats, Indices, Ints, Mask

LANDMARKS = 64
_CACHED_PER_STATION, _MOST_CACHED = 256, 2**21

# The places in `Search.counts`.
TOUCHED = 0
"""How many stations have a finite `ms`."""
CACHED = 1
"""How much of the cache is in use."""
LONG_WORK = 2
"""How many stations long searches have found. Landmarks are chosen once this makes them worthwhile."""
LAST_SOURCE, LAST_COUNT = 3, 4
"""The search that `by_rising_delay` may use again, and how many stations it found. Either may be NONE."""


class Found(NamedTuple):
    """The result of a search. It lies in the workspace, and so holds only until the next search."""

    stations: Ints
    ms: Floats
    """Indexed by station, not by place in `stations`."""


class Landmarks(NamedTuple):
    """The part that `landmarks.py` uses."""

    steps: Annotated[NDArray[np.int16], TWO_AXES]
    """The delay from each station to each landmark."""
    link_steps: Floats
    step_ms: Floats
    """One value: the unit of `steps`, or 0 while there are no landmarks."""
    to_go_ms: Floats
    is_settled: Mask
    touched: Indices


class Search(NamedTuple):
    """Serves one search at a time. It caches results, so cached searches must always get the same graph."""

    found: Ints
    ms: Floats
    wanted: Mask
    """Marks the stations at which a search may stop. Whoever marks one clears it again."""
    targets: Ints
    """A buffer in which a caller can list stations to search for."""
    touched: Indices
    counts: Ints
    last_limit_ms: Floats
    """One value: how far the search from `LAST_SOURCE` goes."""
    heap_ms: Floats
    heap_station: Indices
    buckets: Annotated[Indices, TWO_AXES]
    bucket_sizes: Indices
    is_found: Mask
    cached_span: IntMatrix
    """For each source, where its result lies in `cached_station` and `cached_ms`."""
    cached_station: Indices
    cached_ms: Floats
    landmarks: Landmarks


def new_search(stations: int, links: int) -> Search:
    heap = 2 * links + stations + 2
    # In a full mesh each search is costly, and all their results take no more room than the links.
    cached = max(min(_CACHED_PER_STATION * stations, _MOST_CACHED + stations), 2 * links + stations)
    return Search(
        found=np.empty(stations + 1, np.int64),
        ms=np.full(stations, np.inf),
        wanted=np.zeros(stations, bool),
        targets=np.empty(stations + 1, np.int64),
        touched=np.empty(stations + 1, np.uint32),
        counts=np.array([0, 0, 0, NONE, NONE]),
        last_limit_ms=np.zeros(1),
        heap_ms=np.empty(heap),
        heap_station=np.empty(heap, np.uint32),
        buckets=np.empty((heap, BUCKETS), np.uint32),
        bucket_sizes=np.zeros(BUCKETS, np.uint32),
        is_found=np.zeros(stations, bool),
        cached_span=np.zeros((stations, 2), np.int64),
        cached_station=np.empty(cached, np.uint32),
        cached_ms=np.empty(cached),
        landmarks=Landmarks(
            steps=np.empty((stations, LANDMARKS), np.int16),
            link_steps=np.empty(2 * links),
            step_ms=np.zeros(1),
            to_go_ms=np.empty(stations),
            is_settled=np.empty(stations, bool),
            touched=np.empty(stations, np.uint32),
        ),
    )


@inlined
def clear(search: Search) -> None:
    """Forget the last search's result."""
    for index in range(search.counts[TOUCHED]):
        search.ms[search.touched[index]] = np.inf
    search.counts[LAST_SOURCE] = NONE
