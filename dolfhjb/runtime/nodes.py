"""Nodes with local quadratic models, and their Shepard blend."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import Box
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.runtime.node_tree import build_tree
from dolfhjb.runtime.trend import Trend

#: What ``kernels.project_and_blend`` returns.
NEAR_NODES, FAR_FROM_NODES, DOUBTFUL_ENTRIES = range(3)
_BLENDED_NODES = 8  # as in kernels/shepard.h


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
    """Nodes, sorted into trees for the search of the nearest. It does not change.

    Parameters
    ----------
    nodes : Nodes
    layout : Layout
    box : Box
        The bounds of the controls.
    trend : Trend, optional
        Only some files of format 2 hold one.

    Attributes
    ----------
    levels : int
        The number of time levels.
    tree, blend, value_models : Struct
        Those of ``node_tree.h``, ``blend.h`` and ``value.h`` in ``kernels/``.
    """

    def __init__(self, nodes: Nodes, layout: Layout, box: Box, trend: Trend | None = None) -> None:
        levels = layout.levels(nodes.step)
        keys = nodes.state @ layout.metric
        order, offsets, boxes = build_tree(keys, levels)
        self.nodes = Nodes(*map(np.ascontiguousarray, nodes.take(order)))
        self.layout = layout
        self.box = box
        self.trend = trend
        self.levels = len(offsets) - 1
        triangle = np.flatnonzero(np.tri(self.size))
        self.tree = Struct(
            "node_tree",
            metric=layout.metric,
            keys=keys[order],
            offsets=offsets,
            boxes=boxes,
            states=self.nodes.state,
            hessian_numbers=np.arange(len(order)),
            hessians=self.nodes.hessian.reshape(-1, self.size**2).take(triangle, axis=1),
            dt=layout.dt,
            cycle=layout.cycle,
        )
        self.blend = self._blend()
        self.value_models = Struct(
            "node_values", tree=self.tree, values=self.nodes.value, costates=self.nodes.costate
        )

    def _blend(self) -> Struct:
        """A node's model is its control Hessian, and then ``parts`` pairs of a slope and a coupling."""
        nodes = self.nodes
        trend = self.trend or Trend.none()
        slope = nodes.slope[..., None]
        has_trend = trend.centres.shape[1] > 0
        models = [nodes.control_hessian, slope, nodes.coupling]
        if has_trend or not np.array_equal(nodes.coupling, nodes.far_coupling):
            models += [slope, nodes.far_coupling]
        if has_trend:
            values, slopes = trend.with_slopes(nodes.state)
            models += [-values[..., None], -slopes]
        return Struct(
            "node_blend",
            tree=self.tree,
            trend=Struct("control_trend", **trend._asdict()),
            parts=len(models) // 2,
            models=np.concatenate(models, axis=2),
            lower=self.box.lower,
            upper=self.box.upper,
            radius=self.layout.radius,
        )

    @property
    def size(self) -> int:
        return self.nodes.state.shape[1]

    def distances(self, z: Array, t: Array) -> Array:
        """The distance of each state to the nearest node."""
        return self._weights(z, t)[2]

    def values(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The value and the costate."""
        values = np.empty(len(z))
        costates = np.empty(z.shape)
        kernels.blend_values(self.value_models, z, t, values, costates)
        return values, costates

    def hessian(self, z: Array, t: float) -> Array:
        """The Hessian of the value, at one state."""
        return self._blended(z[None], np.array([t]), self.nodes.hessian)[0][0]

    def control_models(self, z: Array, t: Array) -> tuple[Array, ...]:
        """The control Hessians and the couplings."""
        return self._blended(z, t, self.nodes.control_hessian, self.nodes.coupling)

    def _weights(self, z: Array, t: Array) -> tuple[Array, Array, Array]:
        """The nodes that are blended at each state, their weights, and the distance to the nearest."""
        chosen = np.empty((len(z), _BLENDED_NODES), int)
        weights = np.empty(chosen.shape)
        distances = np.empty(len(z))
        kernels.blend_weights(self.tree, z, t, chosen, weights, distances)
        return chosen, weights, distances

    def _blended(self, z: Array, t: Array, *parts: Array) -> tuple[Array, ...]:
        chosen, weights, _ = self._weights(z, t)
        return tuple(np.einsum("nk,nk...->n...", weights, part[chosen]) for part in parts)
