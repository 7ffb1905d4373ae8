"""Searches that head straight for far stations: A* with landmarks (Goldberg and Harrelson's ALT).

Where servers are full, services run far from their users, and a plain search would cover much of the network
for each. The delay between two stations is at least the difference of their delays to any landmark.
"""

import numpy as np
from numpy.typing import NDArray

from pdma_stream._kernels.compiler import inner
from pdma_stream._kernels.search.dijkstra import explore, sweep
from pdma_stream._kernels.search.graph import Graph, bucket_width
from pdma_stream._kernels.search.heap import drop_least, push
from pdma_stream._kernels.search.workspace import LANDMARKS, LONG_WORK, TOUCHED, Found, Search, clear
from pdma_stream.arrays import Ints

_MOST_STEPS = 2**15 - 1
_ROUNDING = 1e-9
"""Sums of the same links in another order differ by less than this share."""


@inner
def has_landmarks(graph: Graph, search: Search, station: int) -> bool:
    """Chooses them, in this station's component, once long searches have cost half as much as that would."""
    if search.landmarks.step_ms[0] == 0 and search.counts[LONG_WORK] > LANDMARKS // 2 * len(search.ms):
        _choose(graph, search, station)
    return bool(search.landmarks.step_ms[0] > 0)


@inner
def _choose(graph: Graph, search: Search, start: int) -> None:
    """Each landmark is the station farthest from those before it. Other components get bounds of 0."""
    landmarks = search.landmarks
    steps, link_steps, step_ms = landmarks.steps, landmarks.link_steps, landmarks.step_ms
    to_go_ms, is_settled = landmarks.to_go_ms, landmarks.is_settled
    found = explore(graph, search, start, np.inf, 0)
    landmark = found.stations[-1]
    step_ms[0] = (2 * found.ms[landmark] + 1) / _MOST_STEPS
    # With each link rounded down, the bounds hold over any path.
    for link in range(len(link_steps)):
        link_steps[link] = np.floor(graph.link_ms[link] / step_ms[0])
    in_steps = Graph(
        first=graph.first,
        neighbour=graph.neighbour,
        link_ms=link_steps,
        component=graph.component,
        mean_ms=graph.mean_ms,
        bucket_ms=bucket_width(link_steps),
        direct=graph.direct,
        keys=graph.keys,
        min_ms=graph.min_ms,
        max_ms=graph.max_ms,
    )
    for station in range(len(steps)):
        to_go_ms[station], is_settled[station] = np.inf, False
        for column in range(LANDMARKS):
            steps[station, column] = 0
    for column in range(LANDMARKS):
        farthest, found = -1.0, sweep(in_steps, search, landmark, np.inf, 0)
        for station in found.stations:
            steps[station, column] = int(found.ms[station])
            to_go_ms[station] = min(to_go_ms[station], found.ms[station])
            if to_go_ms[station] > farthest:
                landmark, farthest = station, to_go_ms[station]
    for station in range(len(steps)):
        to_go_ms[station] = np.inf


@inner
def least_steps(steps: NDArray[np.int16], a: int, b: int) -> int:
    """A lower bound on the delay between two stations. The casts let the compiler take many at a time."""
    most = np.int16(0)
    for column in range(LANDMARKS):
        difference = np.int16(steps[a, column] - steps[b, column])
        most = max(most, max(difference, np.int16(-difference)))
    return int(most)


@inner
def toward(graph: Graph, search: Search, source: int, targets: Ints, limit_ms: float) -> Found:
    """Search from the source to the nearest of the targets.

    That one and all that tie with it are among those found, with their exact delays, if within `limit_ms`.
    Other stations may be missing, or have too long a delay.
    """
    touches, bound_ms = _search_back(graph, search, source, targets, limit_ms)
    found = _retrace(graph, search, source, bound_ms)
    landmarks = search.landmarks
    for station in landmarks.touched[:touches]:
        landmarks.to_go_ms[station], landmarks.is_settled[station] = np.inf, False
    return found


@inner
def _search_back(
    graph: Graph, search: Search, source: int, targets: Ints, limit_ms: float
) -> tuple[int, float]:
    """From all targets at once. Returns how many stations it touched, and the most that a best path takes."""
    landmarks = search.landmarks
    steps, step_ms, touched = landmarks.steps, landmarks.step_ms[0], landmarks.touched
    to_go_ms, is_settled = landmarks.to_go_ms, landmarks.is_settled
    first, neighbour, link_ms = graph.first, graph.neighbour, graph.link_ms
    heap_ms, heap_station, component = search.heap_ms, search.heap_station, graph.component
    bound_ms, touches, size = limit_ms * (1 + _ROUNDING), 0, 0
    for target in targets:
        least_ms = step_ms * least_steps(steps, target, source)
        if least_ms <= bound_ms and to_go_ms[target] > 0 and component[target] == component[source]:
            to_go_ms[target], touched[touches] = 0.0, target
            touches += 1
            size = push(heap_ms, heap_station, size, least_ms, target)
    while size and heap_ms[0] <= bound_ms:
        here = heap_station[0]
        size = drop_least(heap_ms, heap_station, size)
        if is_settled[here]:
            continue
        is_settled[here] = True
        if here == source:
            bound_ms = min(bound_ms, to_go_ms[here] * (1 + _ROUNDING))
        for link in range(first[here], first[here + 1]):
            there, there_ms = neighbour[link], to_go_ms[here] + link_ms[link]
            if there_ms >= to_go_ms[there] or is_settled[there]:
                continue
            least_ms = there_ms + step_ms * least_steps(steps, there, source)
            if least_ms <= bound_ms:
                if to_go_ms[there] == np.inf:
                    touched[touches] = there
                    touches += 1
                to_go_ms[there] = there_ms
                size = push(heap_ms, heap_station, size, least_ms, there)
    return touches, bound_ms


@inner
def _retrace(graph: Graph, search: Search, source: int, bound_ms: float) -> Found:
    """Walk the best paths again from the source. Only such sums equal `explore`'s to the last bit."""
    found, ms, touched = search.found, search.ms, search.touched
    heap_ms, heap_station = search.heap_ms, search.heap_station
    first, neighbour, link_ms = graph.first, graph.neighbour, graph.link_ms
    to_go_ms, is_settled = search.landmarks.to_go_ms, search.landmarks.is_settled
    clear(search)
    ms[source], touched[0], heap_ms[0], heap_station[0] = 0.0, source, 0.0, source
    touches, size, count = 1, int(is_settled[source]), 0
    while size:
        here, here_ms = heap_station[0], heap_ms[0]
        size = drop_least(heap_ms, heap_station, size)
        if here_ms > ms[here]:
            continue
        found[count] = here
        count += 1
        for link in range(first[here], first[here + 1]):
            there, there_ms = neighbour[link], here_ms + link_ms[link]
            if is_settled[there] and there_ms + to_go_ms[there] <= bound_ms and there_ms < ms[there]:
                if ms[there] == np.inf:
                    touched[touches] = there
                    touches += 1
                ms[there] = there_ms
                size = push(heap_ms, heap_station, size, there_ms, there)
    search.counts[TOUCHED] = touches
    return Found(found[:count], ms)
