"""The best change of a path under its expansion, with the controls kept in the box.

Mehrotra's interior point method does this in about ten Riccati sweeps, however often the controls switch. Its
barrier also takes controls at a bound out of the value's Hessian, smoothly.
"""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.dense_products import add, fill
from dolfhjb._support.jit import inner_kernel, kernel
from dolfhjb.ddp.expansion import Expansion
from dolfhjb.ddp.riccati import sweep_hessians, sweep_vectors
from dolfhjb.dynamics.box import Box

_FIRST_BARRIER, _LAST_BARRIER = 1e-1, 1e-7  # relative to the mean cost of a step
_NEAR_BOUND = 1e-3  # of a control's range
_FAR_BOUND = 1e6  # times a control's size, which stands for an infinite bound
_MAX_ITERATIONS = 50
_SPARE_STEPS = 16
# How the iterations end.
_SOLVED, _OUT_OF_ITERATIONS, _NOT_CONVEX = range(3)


class Sweep(NamedTuple):
    """The results of ``riccati.sweep_hessians``."""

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
        held = barrier + self._held
        return (
            sweep if sweep_hessians(self._expansion.jacobians, hessians, held, self._decay, *sweep) else None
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
            sweep_vectors(
                expansion.jacobians, expansion.gradients, push, self._decay, *sweep[2:], costates, x
            )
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
        problem = (expansion.jacobians, expansion.gradients, hessians, self._held, self._decay)
        slack, out, work = room + np.stack([du, -du]), (x, costates, barrier, push), np.empty((8, *du.shape))
        status = _mehrotra(problem, scale, du, slack, tuple(sweep), out, work, _MAX_ITERATIONS)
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
        carried = _products(np.ascontiguousarray(expansion.jacobians[:, r:]), costates[1 : steps + 1])
        slopes = (expansion.gradients + curved)[:, r:] + self._decay * carried
        return Change(x, costs, costates, slopes, sweep, barrier, is_optimal=status == _SOLVED)


@kernel
def _mehrotra(
    problem: tuple,
    scale: float,
    du: Array,
    slack: Array,
    sweep: tuple,
    out: tuple,
    work: Array,
    iterations: int,
) -> int:
    """Iterate from the change ``du`` with its ``slack``, of the lower bounds and then of the upper.

    It fills in ``sweep``, and x, the costates and the barrier's curvature and slope. It returns how the
    iterations ended.
    """
    (jacobians, gradients, hessians, held, decay), (x, costates, barrier, push) = problem, out
    values, rows, factors, gains = sweep
    multiplier, target, slack_step, multiplier_step = work[:2], work[2:4], work[4:6], work[6:8]
    (steps, m), r, infeasibility = du.shape, gains.shape[2], 1.0
    for i in range(slack.size):
        multiplier.flat[i] = _FIRST_BARRIER * scale / slack.flat[i]
    for _ in range(iterations):
        for k in range(steps):
            for a in range(m):
                barrier[k, a] = multiplier[0, k, a] / slack[0, k, a] + multiplier[1, k, a] / slack[1, k, a]
                push[k, a] = barrier[k, a] + held[a]
        if not sweep_hessians(jacobians, hessians, push, decay, values, rows, factors, gains):
            return _NOT_CONVEX
        gap = _mean_product(slack, multiplier, 0.0, slack, multiplier)
        is_last = gap < 2 * _LAST_BARRIER * scale and infeasibility < 1e-4
        fill(target, gap if is_last else 0.0)
        for is_corrector in (False, True):
            for k in range(steps):
                for a in range(m):
                    pull = target[1, k, a] / slack[1, k, a] - target[0, k, a] / slack[0, k, a]
                    push[k, a] = pull - barrier[k, a] * du[k, a]
            sweep_vectors(jacobians, gradients, push, decay, factors, gains, costates, x)
            if is_last:
                return _SOLVED
            for k in range(steps):
                for a in range(m):
                    slack_step[0, k, a], slack_step[1, k, a] = x[k, r + a] - du[k, a], du[k, a] - x[k, r + a]
            length = _multiplier_steps(target, slack, multiplier, slack_step, multiplier_step)
            length = min(1.0, length * (0.995 if is_corrector else 1.0))
            predicted = _mean_product(slack, multiplier, length, slack_step, multiplier_step)
            for i in range(0 if is_corrector else slack.size):
                second_order = length * slack_step.flat[i] * multiplier_step.flat[i]
                target.flat[i] = max(gap * (predicted / gap) ** 3, _LAST_BARRIER * scale) - second_order
        add(du, length, slack_step[0])
        add(slack, length, slack_step)
        add(multiplier, length, multiplier_step)
        infeasibility *= 1 - length
    return _OUT_OF_ITERATIONS


@inner_kernel
def _mean_product(
    slack: Array, multiplier: Array, length: float, slack_step: Array, multiplier_step: Array
) -> float:
    total = 0.0
    for i in range(slack.size):
        total += (slack.flat[i] + length * slack_step.flat[i]) * (
            multiplier.flat[i] + length * multiplier_step.flat[i]
        )
    return total / slack.size


@inner_kernel
def _multiplier_steps(target: Array, slack: Array, multiplier: Array, slack_step: Array, out: Array) -> float:
    """Newton's steps towards slack * multiplier = target. Return how far both stay positive."""
    fastest = 1e-300
    for i in range(slack.size):
        pull = target.flat[i] - multiplier.flat[i] * slack_step.flat[i]
        out.flat[i] = pull / slack.flat[i] - multiplier.flat[i]
        fastest = max(fastest, -slack_step.flat[i] / slack.flat[i], -out.flat[i] / multiplier.flat[i])
    return 1 / fastest


@kernel
def _products(matrices: Array, vectors: Array) -> Array:
    """Each vector times the matrix of its stretch."""
    products = np.zeros((len(vectors), matrices.shape[1]))
    for k in range(len(vectors)):
        matrix = matrices[k * len(matrices) // len(vectors)]
        for i in range(matrix.shape[0]):
            for j in range(matrix.shape[1]):
                products[k, i] += matrix[i, j] * vectors[k, j]
    return products
