"""Searches that head straight for far stations: A* with landmarks (Goldberg and Harrelson's ALT).

Where servers are full, services run far from their users, and a plain search would cover much of the network
for each. The delay between two stations is at least the difference of their delays to any landmark.
"""

import numpy as np
from numpy.typing import NDArray

from pdma_stream.model.compiled import compiled_inner
from pdma_stream.model.heap import drop_least, push
from pdma_stream.model.paths import LANDMARKS, LONG_WORK, TOUCHED, Graph, Search, bucket_width, explore, sweep

_MOST_STEPS = 2**15 - 1
_ROUNDING = 1e-9
"""Sums of the same links in another order differ by less than this share."""


@compiled_inner
def has_landmarks(graph: Graph, search: Search, station: int) -> bool:
    """Chooses them, on this station's island, once long searches have cost half as much as that."""
    if search.landmarks.step_ms[0] == 0 and search.counts[LONG_WORK] > LANDMARKS // 2 * len(search.ms):
        _choose(graph, search, station)
    return bool(search.landmarks.step_ms[0] > 0)


@compiled_inner
def _choose(graph: Graph, search: Search, start: int) -> None:
    """Each is the station farthest from those before it. Other islands get bounds of 0."""
    steps, link_steps, step_ms, to_go_ms, is_settled, _ = search.landmarks
    landmark = search.found[explore(graph, search, start, np.inf, 0) - 1]
    step_ms[0] = (2 * search.ms[landmark] + 1) / _MOST_STEPS
    # With each link rounded down, the bounds hold over any path.
    for link in range(len(link_steps)):
        link_steps[link] = np.floor(graph.link_ms[link] / step_ms[0])
    in_steps = Graph(graph.first, graph.neighbour, link_steps, *graph[3:9], bucket_width(link_steps))
    for station in range(len(steps)):
        to_go_ms[station], is_settled[station] = np.inf, False
        for column in range(LANDMARKS):
            steps[station, column] = 0
    for column in range(LANDMARKS):
        farthest = -1.0
        for index in range(sweep(in_steps, search, landmark, np.inf, 0)):
            station = search.found[index]
            steps[station, column] = int(search.ms[station])
            to_go_ms[station] = min(to_go_ms[station], search.ms[station])
            if to_go_ms[station] > farthest:
                landmark, farthest = station, to_go_ms[station]
    for station in range(len(steps)):
        to_go_ms[station] = np.inf


@compiled_inner
def least_steps(steps: NDArray[np.int16], a: int, b: int) -> int:
    """A lower bound on the delay between two stations. The casts let the compiler take many at a time."""
    most = np.int16(0)
    for column in range(LANDMARKS):
        difference = np.int16(steps[a, column] - steps[b, column])
        most = max(most, max(difference, np.int16(-difference)))
    return int(most)


@compiled_inner
def toward(graph: Graph, search: Search, source: int, count: int, limit_ms: float) -> int:
    """Search from the source to the nearest of the first `count` stations in `search.found`.

    As after `explore`, that one and all that tie with it are then among those found, if within `limit_ms`.
    Other stations may be missing, or have too long a delay.
    """
    touches, bound_ms = _search_back(graph, search, source, count, limit_ms)
    found = _retrace(graph, search, source, bound_ms)
    to_go_ms, is_settled, touched = search.landmarks[3:]
    for index in range(touches):
        to_go_ms[touched[index]], is_settled[touched[index]] = np.inf, False
    return found


@compiled_inner
def _search_back(graph: Graph, search: Search, source: int, count: int, limit_ms: float) -> tuple[int, float]:
    """From all targets at once. Returns how many stations it touched, and the most that a best path takes."""
    steps, _, unit, to_go_ms, is_settled, touched = search.landmarks
    first, neighbour, link_ms = graph.first, graph.neighbour, graph.link_ms
    heap_ms, heap_station, step_ms = search.heap_ms, search.heap_station, unit[0]
    bound_ms, touches, size = limit_ms * (1 + _ROUNDING), 0, 0
    for index in range(count):
        target = search.found[index]
        least_ms = step_ms * least_steps(steps, target, source)
        if least_ms <= bound_ms and to_go_ms[target] > 0 and graph.island[target] == graph.island[source]:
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


@compiled_inner
def _retrace(graph: Graph, search: Search, source: int, bound_ms: float) -> int:
    """Along the best paths only. Adding up from the source gives `explore`'s delays to the last bit."""
    found, ms, _, touched, counts, heap_ms, heap_station = search[:7]
    first, neighbour, link_ms = graph.first, graph.neighbour, graph.link_ms
    to_go_ms, is_settled = search.landmarks.to_go_ms, search.landmarks.is_settled
    for index in range(counts[TOUCHED]):
        ms[touched[index]] = np.inf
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
    counts[TOUCHED] = touches
    return count
