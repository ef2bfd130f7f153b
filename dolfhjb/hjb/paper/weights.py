"""Shepard weights of Wendland's function, in any dimension."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import kernel
from dolfhjb.hjb.paper.neighbours import NodeSearch
from dolfhjb.hjb.paper.wendland import cluster_weights


class Weights(NamedTuple):
    """A sparse matrix (points, nodes) whose rows sum to one. Rows that follow one another may share columns.

    A row of ``spans`` holds where a point's entries begin in ``data`` and in ``columns``, and their number.
    The entries are yet to be divided by ``totals``.
    """

    data: Array
    columns: Array
    spans: Array
    totals: Array

    def __matmul__(self, values: Array) -> Array:
        return _averages(*self, values)

    def replaced(self, rows: Array, others: "Weights") -> "Weights":
        spans, totals = self.spans.copy(), self.totals.copy()
        spans[rows] = others.spans + np.array([len(self.data), len(self.columns), 0])
        totals[rows] = others.totals
        return Weights(
            np.append(self.data, others.data), np.append(self.columns, others.columns), spans, totals
        )


def shepard_weights(
    search: NodeSearch, points: Array, radius: float, order: int, together: int = 1, dtype: type = np.float64
) -> tuple[Weights, Array]:
    """The weights, and which points lie outside every support.

    Those points get the weights of their nearest nodes, with a support that reaches twice as far as the
    nearest. Each ``together`` points in a row are likely to be close, as the foot points of one state are.
    """

    def weigh(clusters: Array, candidates: Array, radii: Array) -> Weights:
        count = clusters.shape[0] * clusters.shape[1]
        width = candidates.shape[1]
        data = np.empty(count * width, dtype)
        columns = np.empty(len(clusters) * width, np.uint32)
        weights = Weights(data, columns, np.empty((count, 3), np.int64), np.empty(count))
        used = cluster_weights(clusters, search.nodes, candidates, radii, order, *weights)
        data.resize(used[0], refcheck=False)
        columns.resize(used[1], refcheck=False)
        return weights

    points = search.coordinates(points)
    clusters = points.reshape(-1, together, points.shape[1])
    if np.square(clusters - clusters[:, :1]).sum(axis=2).max() > radius**2:  # they share few nodes
        clusters = points[:, None]
    weights = weigh(clusters, search.candidates(clusters, radius), np.full(len(clusters), radius))
    unsupported = weights.totals == 0
    if unsupported.any():
        nearest, distances = search.nearest(points[unsupported])
        weights = weights.replaced(unsupported, weigh(points[unsupported, None], nearest, 2 * distances))
    return weights, unsupported


@kernel
def _averages(data: Array, columns: Array, spans: Array, totals: Array, values: Array) -> Array:
    averages, gathered = np.empty(len(spans)), np.empty(len(values))
    for row in range(len(spans)):
        first, first_column, count = spans[row]
        if row == 0 or first_column != spans[row - 1, 1]:
            for j, column in enumerate(columns[first_column : first_column + count]):
                gathered[j] = values[column]
        entries = data[first : first + count]
        total = 0.0
        for j in range(count):
            total += entries[j] * gathered[j]
        averages[row] = total / totals[row]
    return averages
