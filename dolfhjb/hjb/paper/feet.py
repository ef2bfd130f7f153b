"""Foot points: where a step under each control leads, and what it costs."""

from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import share
from dolfhjb.hjb.paper.grid import Grid
from dolfhjb.models.plant import Plant

_BLOCK_POINTS = 600  # foot points that are stepped and weighed at once, which bounds the temporary arrays


class Feet(NamedTuple):
    """Where nodes get to under each control, a row for each pair. ``cost`` has shape (nodes, controls)."""

    y: Array
    t: Array
    cost: Array


class ControlResponse:
    """The foot points of some states, as a function of the controls.

    A step of a linear-quadratic model is affine in the control, and its cost is quadratic. So the steps under
    a few controls give those under all.
    """

    def __init__(self, plant: Plant, dt: float) -> None:
        self.plant = plant
        self.dt = dt
        system = plant.system
        box = plant.problem.controls
        self._free = np.flatnonzero(box.upper > box.lower)
        self._is_quadratic = system.linear_quadratic and not plant.has_own_step and len(self._free) > 0

    def samples(self, y: Array, t: Array, wanted: int) -> Feet | None:
        """The steps that give all others, if there are such, and fewer than ``wanted``."""
        if not self._is_quadratic or wanted <= len(self._simplex[0]):
            return None
        samples = self._stepped(y, t, self._simplex[0])
        return samples if np.isfinite(samples.cost).all() else None

    def feet(self, y: Array, t: Array, controls: Array, samples: Feet | None = None) -> Feet:
        """The step from each state under each control, interpolated from ``samples`` if they are given.

        A control that blows the state up costs infinity.
        """
        if samples is None:
            return self._stepped(y, t, controls)
        _, first, second, inverse = self._simplex
        shares = self._barycentric(controls)
        corners = samples.y.reshape(len(y), len(first), -1)[:, first == second]
        return Feet(
            (shares @ corners).reshape(-1, y.shape[1]),
            np.repeat(t + self.dt, len(controls)),
            samples.cost @ (shares[:, first] * shares[:, second] @ inverse).T,
        )

    def _stepped(self, y: Array, t: Array, controls: Array) -> Feet:
        starts, times = np.repeat(y, len(controls), axis=0), np.repeat(t, len(controls))
        feet, cost = self.plant.advance(starts, np.tile(controls, (len(y), 1)), times, self.dt)
        finite = np.isfinite(cost)
        feet[~finite] = starts[~finite]
        cost[~finite] = np.inf
        return Feet(feet, times + self.dt, cost.reshape(len(y), len(controls)))

    def _barycentric(self, controls: Array) -> Array:
        box = self.plant.problem.controls
        shares = (controls - box.lower)[:, self._free] / (box.upper - box.lower)[self._free]
        return np.column_stack([1 - shares.sum(axis=1), shares])

    @cached_property
    def _simplex(self) -> tuple[Array, Array, Array, Array]:
        """Nodes for quadratic interpolation, the two corners of each, and the inverse Vandermonde matrix."""
        box = self.plant.problem.controls
        corners = np.vstack([box.lower, box.lower + np.diag(box.upper - box.lower)[self._free]])
        first, second = np.array(list(combinations_with_replacement(range(len(corners)), 2))).T
        controls = (corners[first] + corners[second]) / 2
        shares = self._barycentric(controls)
        return controls, first, second, np.linalg.inv(shares[:, first] * shares[:, second])


def own_feet(response: ControlResponse, grid: Grid, controls: Array) -> list[Feet]:
    """The foot points of this rank's nodes, in blocks. They serve every sweep and every theta."""
    plant = response.plant
    mine = share(plant.comm, len(grid.t))
    width = max(1, _BLOCK_POINTS // len(controls))
    stepped = slice(0, len(grid.t)) if plant.system.collective else mine
    edges = sorted({*range(stepped.start, stepped.stop, width), stepped.stop})
    if plant.system.collective:  # all ranks step all blocks, so they must cut them alike
        edges = sorted({*edges, *plant.comm.allgather(mine.start)})
    blocks = []
    with plant.guard():
        for first, last in pairwise(edges):
            y, t = grid.y[first:last], grid.t[first:last]
            feet = response.feet(y, t, controls, response.samples(y, t, len(controls)))
            if mine.start <= first < mine.stop:
                blocks.append(feet)
    return blocks
