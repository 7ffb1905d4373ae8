"""The delays of many pairs of stations at once, compiled."""

import numpy as np

from pdma_stream.arrays import Floats, Ints
from pdma_stream.model.compiled import compiled_in_place, compiled_inner
from pdma_stream.model.kept_searches import keep, recall
from pdma_stream.model.landmarks import has_landmarks, least_steps, toward
from pdma_stream.model.paths import SHORT_SEARCH, Graph, Search, direct_ms, sweep

_NEAR_LINKS = 2.0
_GUIDED_COST = 64
"""A guided search costs about as much as finding this many stations without one."""


@compiled_in_place
def fill_delays(graph: Graph, search: Search, sources: Ints, targets: Ints, order: Ints, out: Floats) -> None:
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
        left = _fill_known(graph, search, source, targets, order[start:end], out)
        if left and is_guided and left * _GUIDED_COST < len(search.ms):
            _fill_near(graph, search, source, targets, order[start:end], near_ms, out)
            _fill_far(graph, search, source, targets, order[start:end], out)
        elif left:
            _fill_near(graph, search, source, targets, order[start:end], np.inf, out)
        start = end


@compiled_inner
def _fill_known(graph: Graph, search: Search, source: int, targets: Ints, pairs: Ints, out: Floats) -> int:
    """From earlier searches. Leaves NaN for the other pairs, and returns how many they are."""
    recall(graph, search, source, np.inf)
    left = 0
    for pair in pairs:
        out[pair] = search.ms[targets[pair]]
        if out[pair] == np.inf and graph.island[targets[pair]] == graph.island[source]:
            out[pair] = np.nan
            left += 1
    return left


@compiled_inner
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
    keep(search, source, min(sweep(graph, search, source, np.inf, wanted_count), SHORT_SEARCH))
    for pair in pairs:
        if wanted[targets[pair]]:
            out[pair] = search.ms[targets[pair]]
    for pair in pairs:
        wanted[targets[pair]] = False


@compiled_inner
def _fill_far(graph: Graph, search: Search, source: int, targets: Ints, pairs: Ints, out: Floats) -> None:
    for pair in pairs:
        if np.isnan(out[pair]):
            search.found[0] = targets[pair]
            toward(graph, search, source, 1, np.inf)
            out[pair] = search.ms[targets[pair]]
