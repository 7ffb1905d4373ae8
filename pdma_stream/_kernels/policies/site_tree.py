"""A k-d tree of servers that knows the most free memory in each branch, so a search skips the full ones."""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.compiler import allocating_kernel, inlined, inner
from pdma_stream._kernels.signatures import FloatMatrix, IntMatrix
from pdma_stream.arrays import Floats, Ints

_LEAF_SIZE = 8


class SiteTree(NamedTuple):
    """Node 1 is the root, and node n has the children 2n and 2n + 1. The later half are the leaves."""

    servers: Ints
    span: IntMatrix
    """For each node, the start and the end of its part of `servers`."""
    low: FloatMatrix
    high: FloatMatrix
    """The corners of the box around each node's servers."""
    most_gb: Floats
    leaf: Ints
    """The leaf that holds each server, or 0 if none does."""


def site_tree(servers: Ints, points: FloatMatrix, free_gb: Floats) -> SiteTree:
    """`servers` must not be empty. `points` and `free_gb` are indexed by server."""
    nodes = 2 << ((len(servers) - 1) // _LEAF_SIZE).bit_length()
    tree = SiteTree(
        servers=servers.copy(),
        span=np.zeros((nodes, 2), np.int64),
        low=np.full((nodes, 3), np.inf),
        high=np.full((nodes, 3), -np.inf),
        most_gb=np.full(nodes, -np.inf),
        leaf=np.zeros(len(points), np.int64),
    )
    tree.span[1, 1] = len(servers)
    _split_all(tree, points, free_gb)
    return tree


@allocating_kernel
def _split_all(tree: SiteTree, points: FloatMatrix, free_gb: Floats) -> None:
    servers, span, low, high = tree.servers, tree.span, tree.low, tree.high
    for node in range(1, len(span)):
        start, end = span[node, 0], span[node, 1]
        for server in servers[start:end]:
            tree.most_gb[node], tree.leaf[server] = max(tree.most_gb[node], free_gb[server]), node
            for axis in range(3):
                low[node, axis] = min(low[node, axis], points[server, axis])
                high[node, axis] = max(high[node, axis], points[server, axis])
        if 2 * node < len(span):
            own, middle = servers[start:end].copy(), (start + end) // 2
            order = np.argsort(points[:, np.argmax(high[node] - low[node])][own])
            for index in range(len(own)):
                servers[start + index] = own[order[index]]
            span[2 * node, 0], span[2 * node, 1] = start, middle
            span[2 * node + 1, 0], span[2 * node + 1, 1] = middle, end


@inner
def refresh(tree: SiteTree, server: int, free_gb: Floats) -> None:
    """Follow a change of a server's free memory."""
    node, most_gb = tree.leaf[server], tree.most_gb
    if node:
        most_gb[node] = -np.inf
        for index in range(tree.span[node, 0], tree.span[node, 1]):
            most_gb[node] = max(most_gb[node], free_gb[tree.servers[index]])
    while node > 1:
        node >>= 1
        most_gb[node] = max(most_gb[2 * node], most_gb[2 * node + 1])


@inlined
def squared_gap(tree: SiteTree, node: int, x: float, y: float, z: float) -> float:
    """The squared distance from a point to a node's box."""
    x = max(tree.low[node, 0] - x, x - tree.high[node, 0], 0.0)
    y = max(tree.low[node, 1] - y, y - tree.high[node, 1], 0.0)
    z = max(tree.low[node, 2] - z, z - tree.high[node, 2], 0.0)
    return x * x + y * y + z * z
