"""The best change of a path under its expansion, with the controls kept in the box.

Mehrotra's interior point method does this in about ten Riccati sweeps, however often the controls switch. Its
barrier also takes controls at a bound out of the value's Hessian, smoothly.
"""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.expansion import Expansion
from dolfhjb.dynamics.box import Box
from dolfhjb.kernels.library import Struct, kernels

_NEAR_BOUND = 1e-3  # of a control's range
_FAR_BOUND = 1e6  # times a control's size, which stands for an infinite bound
_MAX_ITERATIONS = 50
_SPARE_STEPS = 16
# How the iterations end, as in kernels/interior_point.h.
_SOLVED, _OUT_OF_ITERATIONS, _NOT_CONVEX = range(3)


class Sweep(NamedTuple):
    """The results of ``sweep_hessians`` in ``kernels/riccati.h``."""

    hessians: Array
    rows: Array
    factors: Array
    gains: Array


class Change(NamedTuple):
    """The optimal change ``x`` = (dz, du), and the costs and costates along the changed path.

    ``is_optimal`` is false if the iterations ran out first.
    """

    x: Array
    costs: Array
    costates: Array
    slopes: Array
    sweep: Sweep
    barrier: Array
    is_optimal: bool


class Subproblem:
    def __init__(
        self, expansion: Expansion, u: Array, box: Box, decay: float, end_costate: Array, sizes: Array
    ) -> None:
        """``sizes`` are those of the controls."""
        self._expansion, self._decay, self._end_costate = expansion, decay, end_costate
        self._r, fixed = len(end_costate), box.lower == box.upper
        # A fixed control gets room to move and, in the sweeps, a barrier that keeps it still.
        self._held = 1e100 * fixed
        self._room = (
            np.minimum(np.stack([u - box.lower, box.upper - u]), _FAR_BOUND * (sizes + np.abs(u)))
            + fixed * sizes
        )
        self._range = np.minimum(self._room.sum(axis=0), np.maximum(np.abs(u).max(axis=0), sizes))

    def sweep(
        self, hessians: Array, end_hessian: Array, barrier: Array, into: Sweep | None = None
    ) -> Sweep | None:
        """None if the problem is not convex."""
        sweep = into or self._empty_sweep()
        sweep.hessians[-1] = end_hessian
        is_convex = kernels.sweep_hessians(self._riccati(hessians, sweep), barrier + self._held)
        return sweep if is_convex else None

    def _riccati(self, hessians: Array, sweep: Sweep) -> Struct:
        return Struct(
            "riccati",
            jacobians=self._expansion.jacobians,
            hessians=hessians,
            decay=self._decay,
            values=sweep.hessians,
            rows=sweep.rows,
            factors=sweep.factors,
            gains=sweep.gains,
        )

    def _empty_sweep(self) -> Sweep:
        (steps, m), r = self._room.shape[1:], self._r
        return Sweep(*map(np.empty, [(steps + 1, r, r), (steps, m, r + m), (steps, m, m), (steps, m, r)]))

    def solve(self, hessians: Array, end_hessian: Array) -> Change | None:
        """Bounds mostly bind early on, so the iterations cover only the steps up to well after they do."""
        expansion, r, (steps, m) = self._expansion, self._r, self._room.shape[1:]
        x, costates = np.zeros((steps + 1, r + m)), np.tile(self._end_costate, (steps + 1, 1))
        sweep, barrier, push = self._empty_sweep(), np.zeros((steps, m)), np.zeros((steps, m))
        sweep.hessians[-1] = end_hessian

        def broken_bounds() -> Array:
            kernels.sweep_vectors(self._riccati(hessians, sweep), expansion.gradients, push, costates, x)
            return ~((-self._room[0] <= x[:-1, r:]) & (x[:-1, r:] <= self._room[1])).all(axis=1)

        bound = np.flatnonzero((self._room <= _NEAR_BOUND * self._range).any(axis=(0, 2)))
        if 2 * bound.max(initial=0) < steps and self.sweep(hessians, end_hessian, barrier, sweep):
            bound = np.append(bound, np.flatnonzero(broken_bounds()))
            head = min(2 * bound.max() + _SPARE_STEPS, steps) if len(bound) else 0
            status = (
                self._iterate(hessians, sweep, x, costates, barrier[:head], push[:head]) if head else _SOLVED
            )
            if status == _NOT_CONVEX or head in (0, steps) or not broken_bounds()[head:].any():
                return self._change(status, hessians, x, costates, sweep, barrier)
        status = self._iterate(hessians, sweep, x, costates, barrier, push)
        return self._change(status, hessians, x, costates, sweep, barrier)

    def _iterate(
        self, hessians: Array, sweep: Sweep, x: Array, costates: Array, barrier: Array, push: Array
    ) -> int:
        """On as many steps as ``barrier`` has."""
        expansion, room, ranges = self._expansion, self._room[:, : len(barrier)], self._range[: len(barrier)]
        control_cost = (np.abs(hessians[0].diagonal()[self._r :]) * ranges[0] ** 2).max()
        scale = np.abs(expansion.costs).mean() + 1e-9 * control_cost or 1.0
        du = np.clip(0.0, 0.05 * ranges - room[0], room[1] - 0.05 * ranges)
        du = np.ascontiguousarray(du)
        slacks = np.ascontiguousarray(room + np.stack([du, -du]))
        problem = (self._riccati(hessians, sweep), expansion.gradients, self._held, scale)
        status = kernels.mehrotra(*problem, _MAX_ITERATIONS, du, slacks, x, costates, barrier, push)
        return status if np.isfinite(x).all() else _NOT_CONVEX

    def _change(
        self, status: int, hessians: Array, x: Array, costates: Array, sweep: Sweep, barrier: Array
    ) -> Change | None:
        if status == _NOT_CONVEX:
            return None
        expansion, r, steps = self._expansion, self._r, len(barrier)
        costates = costates + (sweep.hessians @ x[:, :r, None])[..., 0]
        curved = _products(hessians, x[:-1])
        costs = expansion.costs + ((expansion.gradients + curved / 2) * x[:-1]).sum(axis=1)
        carried = _products(expansion.jacobians[:, r:], costates[1 : steps + 1])
        slopes = (expansion.gradients + curved)[:, r:] + self._decay * carried
        return Change(x, costs, costates, slopes, sweep, barrier, is_optimal=status == _SOLVED)


def _products(matrices: Array, vectors: Array) -> Array:
    """Each vector times the matrix of its stretch."""
    products = np.empty((len(vectors), matrices.shape[1]))
    kernels.stretch_products(matrices, vectors, products)
    return products
