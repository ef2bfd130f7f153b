"""A smooth correction of the control, which some files of format 2 hold. No solve makes one.

``kernels/trend.h`` states and evaluates it. Its tangents at the nodes are found here.
"""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array


class Trend(NamedTuple):
    """The centres are last in each array, of shapes (r, n) and (m, 1 + r, n). There may be none."""

    metric: Array
    centres: Array
    weights: Array

    @staticmethod
    def none() -> "Trend":
        return Trend(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 1, 0)))

    def with_slopes(self, z: Array) -> tuple[Array, Array]:
        """The trend, (n, m), and its derivative by z, (n, m, r)."""
        x = z @ self.metric
        centres = self.centres
        squared_distances = (x**2).sum(axis=1)[:, None] + (centres**2).sum(axis=0) - 2 * x @ centres
        k = 1 / np.sqrt(1 + np.maximum(squared_distances, 0))
        cubes = k * k * k
        values = []
        slopes = []
        for weights in self.weights:
            along = x @ weights[1:] - (centres * weights[1:]).sum(axis=0)
            radial = -cubes * (weights[0] + 3 * k * k * along)
            values.append(k @ weights[0] + (cubes * along).sum(axis=1))
            by_x = radial.sum(axis=1)[:, None] * x - radial @ centres.T + cubes @ weights[1:].T
            slopes.append(by_x @ self.metric.T)
        return np.stack(values, axis=1), np.stack(slopes, axis=1)
