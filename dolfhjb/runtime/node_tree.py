"""A k-d tree of the nodes on each time level, which compiled kernels can search.

The tree is implicit. A range of more than ``LEAF`` nodes is split at its middle, and row middle // (LEAF /
2) of ``boxes`` holds the bounding boxes of its two halves.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import inner_kernel

# The nodes' keys (states times the metric), states and Hessians; where each time level begins among them; the
# boxes; and the layout's metric, dt and cycle. Numba takes a plain tuple far faster than a named one.
Index = tuple[Array, Array, Array, Array, Array, Array, float, int]

LEAF = 12
_AXES = 8  # the nodes spread most along the first entries of their keys
#: Ranges that a search may have to come back to.
MAX_DEPTH = 48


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


@inner_kernel
def find_nearest(
    z: Array, key: Array, index: Index, level: int, chosen: Array, squares: Array, stack: Array
) -> None:
    """The nearest nodes on a level, and their squared distances. Empty places stay infinite."""
    offsets, boxes = index[3], index[4]
    for place in range(len(squares)):
        chosen[place], squares[place] = offsets[level], np.inf
    stack[0, 0], stack[0, 1], stack[0, 2], depth = offsets[level], offsets[level + 1], 0.0, 1
    while depth:
        depth -= 1
        low, high, least = int(stack[depth, 0]), int(stack[depth, 1]), stack[depth, 2]
        if least >= squares[-1]:
            continue
        if high - low <= LEAF:
            for node in range(low, high):
                _consider(z, key, index, node, chosen, squares)
            continue
        middle = (low + high) // 2
        halves = boxes[middle // (LEAF // 2)]
        lower, upper = _to_box(key, halves[0]), _to_box(key, halves[1])
        first, second = (depth + 1, depth) if lower < upper else (depth, depth + 1)  # the nearer on top
        stack[first, 0], stack[first, 1], stack[first, 2] = low, middle, lower
        stack[second, 0], stack[second, 1], stack[second, 2] = middle, high, upper
        depth += 2


@inner_kernel
def _to_box(key: Array, box: Array) -> float:
    square = 0.0
    for j in range(box.shape[1]):
        square += max(box[0, j] - key[j], key[j] - box[1, j], 0.0) ** 2
    return square


@inner_kernel
def _consider(z: Array, key: Array, index: Index, node: int, chosen: Array, squares: Array) -> None:
    """A node is farther where its own Hessian says so: a model from a steep place holds only close by."""
    keys, states, hessians = index[0], index[1], index[2]
    square, place = 0.0, len(squares) - 1
    for j in range(len(key)):
        square += (keys[node, j] - key[j]) ** 2
    if square < squares[place]:
        quadratic = 0.0
        for i in range(hessians.shape[1]):
            row = 0.0
            for j in range(len(z)):
                row += hessians[node, i, j] * (z[j] - states[node, j])
            quadratic += row * (z[i] - states[node, i])
        square = max(square, abs(quadratic))
    if square < squares[place]:
        while place and squares[place - 1] > square:
            chosen[place], squares[place] = chosen[place - 1], squares[place - 1]
            place -= 1
        chosen[place], squares[place] = node, square
