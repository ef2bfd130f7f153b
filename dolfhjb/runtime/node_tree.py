"""Sort nodes into the k-d trees that ``kernels/node_tree.h`` describes and searches."""

import numpy as np

from dolfhjb._support.arguments import Array

#: As LEAF_SIZE in the header.
LEAF = 12
_AXES = 8  # the nodes spread most along the first entries of their keys


def build_tree(keys: Array, levels: Array) -> tuple[Array, Array, Array]:
    """The order of the nodes, where each level begins, and the boxes."""
    order, keys = np.argsort(levels, kind="stable"), keys[:, :_AXES]
    offsets = np.searchsorted(levels[order], np.arange(levels.max() + 2))
    boxes, edges = np.zeros((len(keys) // (LEAF // 2) + 1, 2, 2, keys.shape[1])), np.unique(offsets)
    middles = np.zeros(0, int)
    while True:
        points, counts = keys[order], np.diff(edges)
        bounds = np.stack(
            [np.minimum.reduceat(points, edges[:-1]), np.maximum.reduceat(points, edges[:-1])], 1
        )
        boxes[middles // (LEAF // 2)] = bounds[edges.searchsorted(middles)[:, None] + np.array([-1, 0])]
        if counts.max() <= LEAF:
            return order, offsets, boxes
        ranges = np.arange(len(counts)).repeat(counts)
        widest = (bounds[:, 1] - bounds[:, 0]).argmax(axis=1)[ranges]
        order = order[np.lexsort((points[np.arange(len(points)), widest], ranges))]
        middles = ((edges[:-1] + edges[1:]) // 2)[counts > LEAF]
        edges = np.union1d(edges, middles)
