"""The usual delay of each link, which says more about the coming ticks than the present one does."""

from dataclasses import dataclass, field

import numpy as np

from pdma_stream._kernels.search.graph import Graph, graph_of
from pdma_stream.model import NONE, Floats, Ints
from pdma_stream.model.backhaul import Backhaul

_AVERAGED_TICKS = 20


@dataclass
class UsualLinks:
    """The links that were up in the last tick."""

    ends: Ints = field(default_factory=lambda: np.empty((2, 0), np.int64))
    ms: Floats = field(default_factory=lambda: np.empty(0))
    ticks: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def learn(self, backhaul: Backhaul) -> Graph:
        """Take in this tick's delays, and return the backhaul as it usually is."""
        graph, stations = backhaul.graph, len(backhaul.graph.component)
        if graph.direct:
            middle = (graph.min_ms + graph.max_ms) / 2
            return graph._replace(min_ms=middle, max_ms=middle)
        ends = np.array([np.minimum(backhaul.a, backhaul.b), np.maximum(backhaul.a, backhaul.b)])
        old, new = (a * stations + b for a, b in (self.ends, ends))
        _, was, now = np.intersect1d(old, new, assume_unique=True, return_indices=True)
        ms, ticks = backhaul.ms.copy(), np.ones(len(new), np.int64)
        ticks[now] = np.minimum(self.ticks[was] + 1, _AVERAGED_TICKS)
        ms[now] = self.ms[was] + (ms[now] - self.ms[was]) / ticks[now]
        self.ends, self.ms, self.ticks = ends, ms, ticks
        return graph_of(stations, ends[0], ends[1], ms)

    def renumber(self, moved_to: Ints) -> None:
        ends = np.sort(moved_to[self.ends], axis=0)
        kept = ends[0] != NONE
        self.ends, self.ms, self.ticks = ends[:, kept], self.ms[kept], self.ticks[kept]
