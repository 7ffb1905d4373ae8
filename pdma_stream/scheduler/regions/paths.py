"""The links that lead from a region to the distant stations that it has business with."""

import numpy as np

from pdma_stream._kernels.search.paths import links_on_paths
from pdma_stream.arrays import Ints
from pdma_stream.model.backhaul import Backhaul
from pdma_stream.scheduler.state.network import Network


def paths_for(network: Network, backhaul: Backhaul, region: int, wanted: Ints) -> tuple[Ints, Ints]:
    """The ends of each link on the shortest paths from the region's middle, but for those that it holds."""
    ends, component = [np.empty((2, 0), np.int64)], backhaul.graph.component
    if not backhaul.graph.direct and len(wanted):
        own = np.flatnonzero((network.region_of == region) & network.takes_users)
        points = network.points[own]
        own = own[np.argsort(((points - points.mean(axis=0)) ** 2).sum(axis=1), kind="stable")]
        # Where links have failed, each component needs a source, even one with no station of the region's.
        candidates = np.append(own, wanted)
        sources = candidates[np.unique(component[candidates], return_index=True)[1]]
        for source in sources[np.isin(component[sources], component[np.setdiff1d(wanted, sources)])].tolist():
            targets = wanted[component[wanted] == component[source]]
            ends.append(np.array(links_on_paths(backhaul.graph, backhaul.search, source, targets)))
    a, b = np.concatenate(ends, axis=1)
    is_near = network.surroundings.of(region)
    lacking = ~(is_near[a] & is_near[b])
    return a[lacking], b[lacking]
