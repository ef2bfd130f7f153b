"""Shepard's approximation on a grid, and the space in which it measures distances."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.hjb.paper.grid import Grid
from dolfhjb.hjb.paper.neighbours import NodeSearch
from dolfhjb.hjb.paper.weights import Weights, shepard_weights


class Shape(NamedTuple):
    """The supports' radius 1 / sigma, Wendland's l, and the length that stands for one unit of time."""

    radius: float
    order: int
    time_scale: float


class Interpolation:
    """Shepard's approximation S[V](x) = sum_j w_j(x) V_j / sum_j w_j(x), with Wendland's function as w.

    Time is a coordinate of x: a line, a circle if the problem is periodic, or absent if it is autonomous.
    """

    def __init__(self, grid: Grid, shape: Shape, problem: ControlSetting) -> None:
        self.grid = grid
        self.shape = shape
        self._problem = problem
        self._search = NodeSearch(self._placed(grid.y[:, None], grid.t))

    def weights(
        self, y: Array, t: Array, together: int = 1, dtype: type = np.float64
    ) -> tuple[Weights, Array]:
        """The weights at finite states, and which states lie outside every support.

        Each ``together`` states in a row share their time, and are likely to be close.
        """
        points = self._placed(y.reshape(-1, together, y.shape[1]), t[::together])
        return shepard_weights(self._search, points, self.shape.radius, self.shape.order, together, dtype)

    def _placed(self, y: Array, t: Array) -> Array:
        """The points between which distances are measured: a row for each of ``y`` (times, states, d)."""
        scale = self.shape.time_scale
        period = self._problem.period
        d = y.shape[2]
        if not self._problem.time_dependent:
            return y.reshape(-1, d)
        points = np.empty((*y.shape[:2], d + (2 if period else 1)))
        points[..., :d] = y - self.grid.origin(t % period if period else t)[:, None]
        if period:
            angle = 2 * np.pi / period * t[:, None]
            radius = scale * period / (2 * np.pi)
            points[..., d] = radius * np.cos(angle)
            points[..., d + 1] = radius * np.sin(angle)
        else:
            points[..., d] = scale * np.minimum(t, self.grid.t[-1])[:, None]
        return points.reshape(-1, points.shape[2])
