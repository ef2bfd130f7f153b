"""Nodes with local quadratic models, and their Shepard blend."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import Box
from dolfhjb.runtime.blending import blend_controls, blend_values, blend_weights
from dolfhjb.runtime.constrained_lqr import ConstrainedLqr
from dolfhjb.runtime.node_tree import Index, build_tree
from dolfhjb.runtime.trend import Trend


class Nodes(NamedTuple):
    """One node a row. Near a node, with dz = z - state,

    V(z) = value + costate . dz + dz' hessian dz / 2,

    and holding u for a step, then going on optimally, costs
    (slope + coupling dz) . u + u' control_hessian u / 2 + terms without u.
    ``far_coupling`` leaves out the second-order dynamics term, so it points the right way at any distance.
    """

    step: Array
    state: Array
    value: Array
    costate: Array
    hessian: Array
    slope: Array
    control_hessian: Array
    coupling: Array
    far_coupling: Array

    def take(self, rows: slice | Array) -> "Nodes":
        return Nodes(*(part[rows] for part in self))

    @staticmethod
    def joined(parts: "list[Nodes]") -> "Nodes":
        return Nodes(*map(np.concatenate, zip(*parts, strict=True)))


class Layout(NamedTuple):
    """How nodes are arranged and compared.

    Nodes ``dt`` apart in time lie on different levels, which repeat after ``cycle`` steps: 1 for an
    autonomous model, and 0 for never. ``z @ metric`` has squared distances in units of cost. The grid covers
    ``radius``.
    """

    dt: float
    cycle: int
    metric: Array
    radius: float

    @property
    def is_stationary(self) -> bool:
        return self.cycle == 1

    @property
    def repeats(self) -> bool:
        return self.cycle > 0

    def levels(self, steps: Array) -> Array:
        """The time level of each of these steps."""
        return steps % self.cycle if self.repeats else steps


class NodeGrid:
    """Nodes, sorted for searching. It does not change.

    With an ``exact`` law, that gives the controls and the values, and the nodes only mark the region.
    """

    def __init__(
        self,
        nodes: Nodes,
        layout: Layout,
        box: Box,
        exact: ConstrainedLqr | None = None,
        trend: Trend | None = None,
    ) -> None:
        self.exact = exact
        levels, keys = layout.levels(nodes.step), nodes.state @ layout.metric
        order, offsets, boxes = build_tree(keys, levels)
        self.nodes, self.layout, self.box = nodes.take(order), layout, box
        self._index: Index = (
            keys[order],
            self.nodes.state,
            np.empty((0, 0, 0)) if exact else self.nodes.hessian,
            offsets,
            boxes,
            layout.metric,
            layout.dt,
            layout.cycle,
        )
        nodes, self.trend = self.nodes, trend
        laws = [
            nodes.control_hessian,
            nodes.slope[..., None],
            nodes.coupling,
            nodes.slope[..., None],
            nodes.far_coupling,
        ]
        if trend:
            values, slopes = trend.with_slopes(nodes.state)
            laws += [-values[..., None], -slopes]
        self._laws = np.concatenate(laws, axis=2)
        self._trend = tuple(trend or Trend.none(self.size, len(box)))
        #: The last arguments of ``blend_controls``.
        self.packed = (self._index, self._laws, self._trend, np.array([box.lower, box.upper]), layout.radius)

    def with_trend(self, trend: Trend) -> "NodeGrid":
        return NodeGrid(self.nodes, self.layout, self.box, trend=trend)

    @property
    def size(self) -> int:
        return self.nodes.state.shape[1]

    def controls(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The controls, and the distances to the nearest node."""
        answer = blend_controls(z, t, *self.packed)
        return self.exact.controls(z, t) if self.exact else answer[:, 1:], answer[:, 0]

    def distances(self, z: Array, t: Array) -> Array:
        return blend_weights(z, t, self._index)[2]

    def values(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The value and the costate."""
        if self.exact:
            return self.exact.values(z, t)
        return blend_values(z, t, self._index, self.nodes.value, self.nodes.costate)

    def hessian(self, z: Array, t: float) -> Array:
        """The value's, at one state."""
        if self.exact:
            return self.exact.hessian(z, t)
        return self._blended(z[None].copy(), np.array([t]), self.nodes.hessian)[0][0]

    def control_models(self, z: Array, t: Array) -> tuple[Array, ...]:
        """The control Hessians and the couplings."""
        if self.exact:
            return self.exact.control_models(z, t)
        return self._blended(z, t, self.nodes.control_hessian, self.nodes.coupling)

    def _blended(self, z: Array, t: Array, *parts: Array) -> tuple[Array, ...]:
        chosen, weights, _ = blend_weights(z, t, self._index)
        return tuple(np.einsum("nk,nk...->n...", weights, part[chosen]) for part in parts)
