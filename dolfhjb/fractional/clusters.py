"""A tree of clusters of hats, and the split of the matrix into near and far blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfhjb._support.arguments import Array
from dolfhjb.fractional.hats import Hats

_SIMILAR_WIDTH = 0.8  # both clusters of a block are split if the narrower has this share of the wider's width


@dataclass(frozen=True)
class ClusterTree:
    """Cluster t holds the hats ``start[t]:stop[t]``. Clusters are numbered level by level."""

    start: Array
    stop: Array
    parent: Array  # -1 for the root
    child: Array  # the first of two in a row, or -1 for a leaf
    level: Array
    low: Array  # the corners of a box around the supports of the hats
    high: Array

    @property
    def count(self) -> int:
        return len(self.start)

    @property
    def sizes(self) -> Array:
        return self.stop - self.start

    @property
    def widths(self) -> Array:
        return (self.high - self.low).max(axis=1)

    def children(self, cluster: int) -> range:
        first = self.child[cluster]
        return range(first, first + 2) if first >= 0 else range(0)

    def lineage(self, cluster: int) -> Iterator[int]:
        """The cluster and its ancestors."""
        while cluster >= 0:
            yield int(cluster)
            cluster = self.parent[cluster]

    def leaves(self) -> Array:
        """In the order of their hats."""
        leaves = np.flatnonzero(self.child < 0)
        return leaves[np.argsort(self.start[leaves])]

    def levels(self) -> list[Array]:
        return np.split(np.arange(self.count), np.flatnonzero(np.diff(self.level)) + 1)

    def gaps(self, first: Array, second: Array) -> Array:
        """The distances between pairs of boxes."""
        apart = np.maximum(self.low[first] - self.high[second], self.low[second] - self.high[first])
        return np.linalg.norm(apart.clip(0), axis=-1)


def cluster_hats(hats: Hats, leaf_size: int) -> tuple[Hats, ClusterTree]:
    """Build the tree by halving each box across its longest side, until it holds at most ``leaf_size`` hats.

    Returns the hats in the order of the tree, and the tree.
    """
    peaks = hats.peaks()
    order = np.arange(hats.count)
    nodes = [(0, hats.count, -1, 0)]  # the start, the stop, the parent and the level of each cluster
    child = []
    for cluster, (start, stop, _, level) in enumerate(nodes):  # the list grows as it is walked
        child.append(len(nodes) if stop - start > leaf_size else -1)
        if stop - start > leaf_size:
            members = order[start:stop]
            offsets = peaks[members] - peaks[members].min(axis=0)
            along = offsets[:, offsets.max(axis=0).argmax()]
            lower = along <= along.max() / 2
            order[start:stop] = np.concatenate([members[lower], members[~lower]])
            middle = start + int(lower.sum())
            nodes += [(start, middle, cluster, level + 1), (middle, stop, cluster, level + 1)]

    hats = hats.reordered(order)
    firsts, cells, _ = hats.supports()
    corners = hats.points[hats.cells]
    low = np.minimum.reduceat(corners.min(axis=1)[cells], firsts[:-1])
    high = np.maximum.reduceat(corners.max(axis=1)[cells], firsts[:-1])
    low = np.array([low[start:stop].min(axis=0) for start, stop, *_ in nodes])
    high = np.array([high[start:stop].max(axis=0) for start, stop, *_ in nodes])
    starts, stops, parents, levels = np.transpose(nodes)
    return hats, ClusterTree(starts, stops, parents, np.array(child), levels, low, high)


def split_blocks(tree: ClusterTree, separation: float) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The near and the far blocks of the upper triangle, as patterns over pairs of clusters.

    Far clusters lie ``separation`` times the larger of their widths apart. Near blocks join two leaves.
    """
    near, far = [], []
    widths = tree.widths
    pairs = np.zeros((2, 1), int)
    while pairs.size:
        apart = tree.gaps(*pairs) >= separation * widths[pairs].max(axis=0)
        leaf = tree.child[pairs] < 0
        far.append(pairs[:, apart])
        near.append(pairs[:, ~apart & leaf.all(axis=0)])
        pairs = pairs[:, ~apart & ~leaf.all(axis=0)]
        # Split the wider cluster, or both if they are alike.
        divisible = np.where(tree.child[pairs] < 0, 0, widths[pairs])
        split = divisible > _SIMILAR_WIDTH * divisible.max(axis=0)
        halves = [np.where(split, tree.child[pairs] + [[i], [j]], pairs) for i in (0, 1) for j in (0, 1)]
        wanted = [np.ones_like(split[0]), split[1], split[0], split.all(axis=0)]
        pairs = np.hstack([half[:, keep] for half, keep in zip(halves, wanted, strict=True)])
        pairs = pairs[:, tree.start[pairs[0]] <= tree.start[pairs[1]]]
    return _pattern(np.hstack(near), tree.count), _pattern(np.hstack(far), tree.count)


def _pattern(pairs: Array, count: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))


def row(pattern: sparse.csr_matrix, index: int) -> Array:
    return pattern.indices[pattern.indptr[index] : pattern.indptr[index + 1]]


def ranges(starts: Array, stops: Array) -> Array:
    """``starts[k]:stops[k]`` for all k, one after the other."""
    ends = np.cumsum(stops - starts)
    return np.repeat(stops - ends, stops - starts) + np.arange(ends[-1] if len(ends) else 0)
