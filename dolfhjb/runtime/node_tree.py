"""Sort nodes into the k-d trees that ``kernels/node_tree.h`` describes and searches."""

import numpy as np

from dolfhjb._support.arguments import Array

#: As LEAF_SIZE in the header.
LEAF = 12
_AXES = 8  # the nodes spread most along the first entries of their keys


def build_tree(keys: Array, levels: Array) -> tuple[Array, Array, Array]:
    """Build a k-d tree for each time level, by halving ranges of nodes along their widest axis.

    All ranges of one depth are halved together.

    Parameters
    ----------
    keys : array of shape (n, r)
        The nodes, in coordinates whose distances are Euclidean.
    levels : array of int, of shape (n,)
        The time level of each.

    Returns
    -------
    order : array of int, of shape (n,)
        The nodes in the order of the trees.
    offsets : array of int
        Where each level begins in that order, and where the last ends.
    boxes : array
        For a range that is halved at ``middle``, row ``middle // (LEAF // 2)`` holds the lower and the upper
        corner of each half.
    """
    order = np.argsort(levels, kind="stable")
    keys = keys[:, :_AXES]
    offsets = np.searchsorted(levels[order], np.arange(levels.max() + 2))
    boxes = np.zeros((len(keys) // (LEAF // 2) + 1, 2, 2, keys.shape[1]))
    edges = np.unique(offsets)
    middles = np.zeros(0, int)
    while True:
        points = keys[order]
        counts = np.diff(edges)
        lower = np.minimum.reduceat(points, edges[:-1])
        upper = np.maximum.reduceat(points, edges[:-1])
        halves = edges.searchsorted(middles)[:, None] + np.array([-1, 0])
        boxes[middles // (LEAF // 2)] = np.stack([lower, upper], 1)[halves]
        if counts.max() <= LEAF:
            return order, offsets, boxes
        ranges = np.arange(len(counts)).repeat(counts)
        widest = (upper - lower).argmax(axis=1)[ranges]
        order = order[np.lexsort((points[np.arange(len(points)), widest], ranges))]
        middles = ((edges[:-1] + edges[1:]) // 2)[counts > LEAF]
        edges = np.union1d(edges, middles)
