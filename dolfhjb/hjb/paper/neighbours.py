"""Find the nodes near a point, in any dimension."""

import numpy as np
from pykdtree.kdtree import KDTree

from dolfhjb._support.arguments import Array

_SEARCH_AXES = 8  # pykdtree takes at most 127 dimensions, and gains little beyond a few
_NEIGHBOUR_COUNTS = (16, 64)  # for more neighbours than that, a scan beats the tree
_FLAT = 1e-10  # of the nodes' largest spread: a direction with less is left out
_ROUNDING = 1e-14  # of |a|^2 + |b|^2: the error of a squared distance that is computed from a . b
_ROWS_AT_ONCE = 256  # of the matrix of all distances, which would not fit in memory


class NodeSearch:
    """Finds all nodes within a radius.

    The tree holds the leading principal coordinates. A projection never lengthens a distance, so the nodes
    that it puts within the radius include all that truly are.
    """

    def __init__(self, nodes: Array) -> None:
        self._centre = nodes.mean(axis=0)
        _, spread, axes = np.linalg.svd(nodes - self._centre, full_matrices=False)
        self._axes = axes[: max(1, np.count_nonzero(spread > _FLAT * spread[0]))]
        #: The nodes' ``coordinates``.
        self.nodes = np.column_stack([(nodes - self._centre) @ self._axes.T, np.zeros(len(nodes))])
        self._leading = np.ascontiguousarray(self.nodes[:, :_SEARCH_AXES])
        self._tree = KDTree(self._leading)
        self._squares = np.square(self._leading).sum(axis=1)

    def coordinates(self, points: Array) -> Array:
        """The principal coordinates in the span of the nodes, and then the distance from that span."""
        offsets = points - self._centre
        inside = offsets @ self._axes.T
        offsets -= inside @ self._axes
        return np.column_stack([inside, np.sqrt(np.einsum("ij,ij->i", offsets, offsets))])

    def candidates(self, clusters: Array, radius: float) -> Array:
        """Every node within ``radius`` of a cluster, among others: a row for each, or one for all."""
        leading = clusters[..., :_SEARCH_AXES]
        centres = leading.sum(axis=1) / leading.shape[1]
        reach = radius + np.sqrt(np.square(leading - centres[:, None]).sum(axis=2).max(axis=1))
        # One point is a cheap sign of whether the tree can serve them all.
        first = self._query(centres[:1], _NEIGHBOUR_COUNTS[-1])[0][0]
        for count in _NEIGHBOUR_COUNTS:
            if first[:count][-1] >= reach[0]:
                distances, columns = self._query(centres, count)
                if (distances[:, -1] >= reach).all():
                    return columns
        # The supports hold too many nodes for the tree, so scan for all that are near any of the clusters.
        middle = (centres.min(axis=0) + centres.max(axis=0)) / 2
        farthest = (reach + np.sqrt(np.square(centres - middle).sum(axis=1))).max()
        squares = (1 - _ROUNDING) * (self._squares + middle @ middle) - self._leading @ (2 * middle)
        return np.flatnonzero(squares <= farthest**2).astype(np.uint32)[None]

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """The few nodes that are nearest in the leading coordinates, and the least distance to them."""
        columns = self._query(points, _NEIGHBOUR_COUNTS[0])[1]
        return columns, np.linalg.norm(self.nodes[columns] - points[:, None], axis=2).min(axis=1)

    def _query(self, points: Array, count: int) -> tuple[Array, Array]:
        count = min(count, len(self.nodes))  # the tree would pad its answer with an index past the end
        distances, columns = self._tree.query(np.ascontiguousarray(points[:, :_SEARCH_AXES]), k=count)
        return distances.reshape(-1, count), columns.reshape(-1, count).astype(np.uint32)


def neighbour_distances(nodes: Array) -> Array:
    """The distance from each distinct node to the nearest other one."""
    nodes = nodes - nodes.mean(axis=0)
    lengths = np.square(nodes).sum(axis=1)
    nearest = []
    for first in range(0, len(nodes), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        squares = lengths[rows, None] + lengths - 2 * nodes[rows] @ nodes.T
        squares[squares <= _ROUNDING * lengths.max()] = np.inf
        nearest.append(np.sqrt(squares.min(axis=1)))
    distances = np.concatenate(nearest)
    return distances[np.isfinite(distances)]
