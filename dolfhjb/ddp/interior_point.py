"""The best change of a path under its expansion, with the controls kept in the box and with soft rows.

Mehrotra's interior point method does this in about ten Riccati sweeps, however often the controls switch. Its
barrier also takes controls at a bound out of the value's Hessian, smoothly.
"""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.expansion import Expansion
from dolfhjb.dynamics.box import Box
from dolfhjb.kernels.library import Struct, kernels

_NEAR_BOUND = 1e-3  # of the range of a control or of a row
_FAR_BOUND = 1e6  # times a control's size, which stands for an infinite bound
_MAX_ITERATIONS = 50  # several times what a well-posed program needs
_SPARE_STEPS = 16  # the iterations cover twice the steps on which a bound binds, and so many more
_FIXING_BARRIER = 1e100  # a curvature that keeps a control still, and whose square is finite
_CONTROL_COST_SHARE = 1e-9  # of a full control's cost, which gives a scale to a path that costs nothing
# In ``convex``, a diagonal entry counts as at least this share of the largest, and as more than zero.
_LEAST_DIAGONAL, _TINY = 1e-14, 1e-100
# How the iterations end, as in kernels/interior_point.h.
_SOLVED, _OUT_OF_ITERATIONS, _NOT_CONVEX = range(3)


class SoftRows(NamedTuple):
    """The struct ``soft_rows`` of ``kernels/interior_point.h``, and the least size of a step's cost."""

    values: Array
    slopes: Array
    prices: Array
    softness: float = 0.0
    least_cost: float = 0.0

    def at(self, x: Array) -> Array:
        return self.values + (self.slopes @ x[:-1, :, None])[..., 0]


class Sweep(NamedTuple):
    """The results of ``sweep_hessians`` in ``kernels/riccati.h``."""

    hessians: Array
    rows: Array
    factors: Array
    gains: Array


class Change(NamedTuple):
    """The optimal change ``x`` = (dz, du), and the costs and costates along the changed path.

    Attributes
    ----------
    slopes : array
        The derivative by each control of its step's cost, its rows times their multipliers, and all that
        follows.
    barrier, row_weights : array
        The curvature that the barrier gives each control and each row.
    is_optimal : bool
        False if the iterations ran out first.
    """

    x: Array
    costs: Array
    costates: Array
    slopes: Array
    sweep: Sweep
    barrier: Array
    multipliers: Array
    row_weights: Array
    is_optimal: bool


class _Iterate(NamedTuple):
    """The arrays that ``mehrotra`` fills in, in its order."""

    x: Array
    costates: Array
    barrier: Array
    barrier_slope: Array
    multipliers: Array
    row_weights: Array
    gradients: Array


class Subproblem:
    """The quadratic program for the change x_k = (dz_k, du_k) of a path of n steps.

    With the gradients g, the Hessians H and the Jacobians A of the expansion, it minimises

        the sum of decay^k (g_k . x_k + x_k' H_k x_k / 2), plus a quadratic in dz_n,

    subject to dz_0 = 0, dz_{k+1} = A_k' x_k, and u_k + du_k within the box. A soft row may be broken at a
    price.

    Parameters
    ----------
    u : array of shape (n, m)
        The path's controls.
    end_costate : array of shape (r,)
        The gradient of the cost that follows the path.
    sizes : array of shape (m,)
        The typical sizes of the controls.
    rows : SoftRows, optional
        The linearised limits, and the bounds on the rate.
    is_fixed : array of bool, of shape (n, m), optional
        The controls that must stay as they are.
    """

    def __init__(
        self,
        expansion: Expansion,
        u: Array,
        box: Box,
        decay: float,
        end_costate: Array,
        sizes: Array,
        rows: SoftRows | None = None,
        is_fixed: Array | bool = False,
    ) -> None:
        self._expansion = expansion
        self._decay = decay
        self._end_costate = end_costate
        self._r = len(end_costate)
        self.rows = rows or SoftRows(
            np.zeros((len(u), 0)), np.zeros((len(u), 0, self._r + len(box))), sizes[:0]
        )
        values, slopes, prices, softness, _ = self.rows
        self._rows_struct = Struct(
            "soft_rows", values=values, slopes=slopes, prices=prices, softness=softness
        )
        # A fixed control gets space to move and, in the sweeps, a barrier that keeps it still.
        fixed = np.broadcast_to((box.lower == box.upper) | is_fixed, u.shape)
        self._stiffness = np.where(fixed, _FIXING_BARRIER, 0.0)
        distances = np.minimum(np.stack([u - box.lower, box.upper - u]), _FAR_BOUND * (sizes + np.abs(u)))
        self._distances = distances + np.where(fixed, sizes, 0.0)
        self._ranges = np.minimum(self._distances.sum(axis=0), np.maximum(np.abs(u).max(axis=0), sizes))

    def sweep(
        self,
        hessians: Array,
        end_hessian: Array,
        barrier: Array,
        row_weights: Array | None = None,
        into: Sweep | None = None,
    ) -> Sweep | None:
        """One backward Riccati sweep, with the barrier's curvatures. None if the problem is not convex."""
        sweep = into or self._empty_sweep()
        sweep.hessians[-1] = end_hessian
        if row_weights is not None and row_weights.any():
            with_rows = np.empty((len(barrier), *hessians.shape[1:]))
            kernels.add_row_curvatures(
                self._riccati(hessians, sweep), self._rows_struct, row_weights, with_rows
            )
            hessians = with_rows
        is_convex = kernels.sweep_hessians(self._riccati(hessians, sweep), barrier + self._stiffness)
        return sweep if is_convex else None

    def solve(self, hessians: Array, end_hessian: Array) -> Change | None:
        """The optimal change under these Hessians, or None if the problem is not convex.

        Bounds mostly bind early on. So the iterations first cover only the steps up to well after they do,
        and cover all steps only if the result breaks a later bound.
        """
        r = self._r
        steps, m = self._ranges.shape
        found = _Iterate(
            x=np.zeros((steps + 1, r + m)),
            costates=np.tile(self._end_costate, (steps + 1, 1)),
            barrier=np.zeros((steps, m)),
            barrier_slope=np.zeros((steps, m)),
            multipliers=np.zeros(self.rows.values.shape),
            row_weights=np.zeros(self.rows.values.shape),
            gradients=self._expansion.gradients.copy(),
        )
        sweep = self._empty_sweep()
        sweep.hessians[-1] = end_hessian
        riccati = self._riccati(hessians, sweep)

        def broken_steps() -> Array:
            kernels.sweep_vectors(riccati, found.gradients, found.barrier_slope, found.costates, found.x)
            du = found.x[:-1, r:]
            is_inside = ((-self._distances[0] <= du) & (du <= self._distances[1])).all(axis=1)
            return ~(is_inside & (self.rows.at(found.x) <= 0).all(axis=1))

        is_near_bound = (self._distances <= _NEAR_BOUND * self._ranges).any(axis=(0, 2))
        bound = np.flatnonzero(is_near_bound | (self.rows.values >= -_NEAR_BOUND).any(axis=1))
        if 2 * bound.max(initial=0) < steps and self.sweep(hessians, end_hessian, found.barrier, into=sweep):
            bound = np.append(bound, np.flatnonzero(broken_steps()))
            head = min(2 * int(bound.max()) + _SPARE_STEPS, steps) if len(bound) else 0
            status = self._iterate(riccati, found, head) if head else _SOLVED
            if status == _NOT_CONVEX or head in (0, steps) or not broken_steps()[head:].any():
                return self._change(status, hessians, found, sweep)
        return self._change(self._iterate(riccati, found, steps), hessians, found, sweep)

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
        steps, m = self._ranges.shape
        r = self._r
        return Sweep(*map(np.empty, [(steps + 1, r, r), (steps, m, r + m), (steps, m, m), (steps, m, r)]))

    def _iterate(self, riccati: Struct, found: _Iterate, head: int) -> int:
        """On the first ``head`` steps."""
        expansion = self._expansion
        curvatures = riccati.fields["hessians"][0].diagonal()[self._r :]
        control_cost = (np.abs(curvatures) * self._ranges[0] ** 2).max()
        scale = (
            max(np.abs(expansion.costs).mean() + _CONTROL_COST_SHARE * control_cost, self.rows.least_cost)
            or 1.0
        )
        bounds = (self._distances[:, :head], self._ranges[:head], self._stiffness[:head])
        of_steps = (found.barrier, found.barrier_slope, found.multipliers, found.row_weights)
        results = (found.x, found.costates, *(part[:head] for part in of_steps), found.gradients)
        status = kernels.mehrotra(
            riccati, expansion.gradients, self._rows_struct, *bounds, scale, _MAX_ITERATIONS, *results
        )
        return status if np.isfinite(found.x).all() else _NOT_CONVEX

    def _change(self, status: int, hessians: Array, found: _Iterate, sweep: Sweep) -> Change | None:
        if status == _NOT_CONVEX:
            return None
        expansion = self._expansion
        r = self._r
        x = found.x
        multipliers = np.maximum(found.multipliers, 0.0)
        costates = found.costates + (sweep.hessians @ x[:, :r, None])[..., 0]
        curved = _products(hessians, x[:-1])
        costs = expansion.costs + ((expansion.gradients + curved / 2) * x[:-1]).sum(axis=1)
        carried = _products(expansion.jacobians[:, r:], costates[1:])
        of_rows = (multipliers[:, None] @ self.rows.slopes[:, :, r:])[:, 0]
        slopes = (expansion.gradients + curved)[:, r:] + self._decay * carried + of_rows
        return Change(
            x,
            costs,
            costates,
            slopes,
            sweep,
            found.barrier,
            multipliers,
            found.row_weights,
            status == _SOLVED,
        )


def convex(matrices: Array, sizes: Array, floor: float = 0.0) -> Array:
    """Symmetric matrices with their eigenvalues made positive, after scaling the diagonal to one."""
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)) * sizes**2
    root = np.sqrt(np.maximum(diagonal, _LEAST_DIAGONAL * diagonal.max() + _TINY)) / sizes
    scale = root[..., None] * root[..., None, :]
    eigenvalues, vectors = np.linalg.eigh(matrices / scale)
    return (vectors * np.maximum(np.abs(eigenvalues), floor)[..., None, :]) @ vectors.swapaxes(-1, -2) * scale


def _products(matrices: Array, vectors: Array) -> Array:
    """Each vector times the matrix of its stretch."""
    products = np.empty((len(vectors), matrices.shape[1]))
    kernels.stretch_products(matrices, vectors, products)
    return products
