"""The steps of a path to first order, and their costs to second."""

import math
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.compiled.stepper import CompiledStepper
from dolfhjb.discrete.stepping import SUSPECT_GROWTH, Step, Stepper, Substep
from dolfhjb.dynamics.system import Points, ReducedSystem

_ENTRIES_AT_ONCE = 40_000  # keeps the sensitivities in cache
_LEAST_BATCH = 16  # steps: in a smaller batch, Python's overhead would take most of the time
# A Hessian's work grows with the size of the basis. For every so many coordinates, one more step shares it.
_SIZE_PER_SHARED_STEP, _MOST_SHARED_STEPS = 3, 8
_AT_REST = 1e-3  # of the sizes. A Jacobian that is off by this share changes the optimal cost by its square


class Expansion(NamedTuple):
    """Derivatives by x = (z, u), in the form that ``kernels/riccati.h`` takes.

    ``hessians`` are those of the cost alone, and ``curvatures`` add the second-order dynamics term. They cost
    much and vary slowly, so several steps share one, unless they depend on time itself. A linear-quadratic
    system needs one of everything.
    """

    costs: Array
    gradients: Array
    jacobians: Array
    hessians: Array
    curvatures: Array | None

    @property
    def is_finite(self) -> bool:
        """The curvatures are left out, as a descent can do without them."""
        parts = (self.costs, self.gradients, self.jacobians, self.hessians)
        return all(np.isfinite(part).all() for part in parts)


def expand(
    stepper: Stepper | CompiledStepper, points: Points, dt: float, costates: Array | None, slack: float = 1.0
) -> Expansion:
    """Differentiate the steps of a path, exactly as the stepper takes them.

    Once a path has reached an equilibrium, its steps share the expansion of the first such step.

    Parameters
    ----------
    points : Points
        The state, the control and the time at which each step of length ``dt`` begins.
    costates : array of shape (n, r), optional
        They weigh the second derivatives of the dynamics. Without them there are no curvatures.
    slack : float
        The factor on the error that a step may have.
    """
    system = stepper.dynamics
    assert isinstance(system, ReducedSystem)
    steps = len(points.t)
    x = np.hstack([points.y, points.u])
    moving = np.flatnonzero((np.abs(x - x[-1]) > _AT_REST * system.sizes).any(axis=1))
    every = _steps_per_hessian(system)
    kept = every * (moving.max(initial=0) // every + 2)
    if kept >= steps or system.problem.time_dependent or system.linear_quadratic:
        return _expand_each(stepper, points, dt, costates, slack)
    head = _expand_each(
        stepper,
        Points(*(part[:kept] for part in points)),
        dt,
        None if costates is None else costates[:kept],
        slack,
    )
    moves = x[kept:] - x[kept - 1]
    gradients = head.gradients[-1] + moves @ head.hessians[-1]
    costs = head.costs[-1] + ((head.gradients[-1] + gradients) * moves).sum(axis=1) / 2
    stretches = np.minimum(_middles(steps, every), kept - 1) // every
    return Expansion(
        np.append(head.costs, costs),
        np.vstack([head.gradients, gradients]),
        head.jacobians[np.minimum(np.arange(steps), kept - 1)],
        head.hessians[stretches],
        None if head.curvatures is None else head.curvatures[stretches],
    )


def _steps_per_hessian(system: ReducedSystem) -> int:
    if system.hessians_vary_in_time:  # a weight may be large for a single step
        return 1
    return min(max(system.size // _SIZE_PER_SHARED_STEP, 1), _MOST_SHARED_STEPS)


def _middles(steps: int, every: int) -> Array:
    """The middle step of each of the equal stretches, of at most ``every`` steps, that share a Hessian."""
    shared = math.ceil(steps / every)
    return ((np.arange(shared) + 0.5) * steps / shared).astype(int)


def _expand_each(
    stepper: Stepper | CompiledStepper, points: Points, dt: float, costates: Array | None, slack: float
) -> Expansion:
    system = stepper.dynamics
    assert isinstance(system, ReducedSystem)
    steps = len(points.t)
    middles = _middles(steps, _steps_per_hessian(system))
    if isinstance(stepper, CompiledStepper):
        return _expand_compiled(stepper, points, costates, middles, slack)
    width = max(_LEAST_BATCH, _ENTRIES_AT_ONCE // (system.size * len(system.sizes)))

    def take(rows: slice | Array) -> Step:
        return stepper.step(points.y[rows], points.u[rows], points.t[rows], dt, slack)

    parts = [_first_order(system, take(slice(first, first + width))) for first in range(0, steps, width)]
    seconds = [
        _second_order(system, take(rows), None if costates is None else costates[rows])
        for rows in np.split(middles, range(width, len(middles), width))
    ]
    costs, gradients, jacobians = (np.concatenate(part) for part in zip(*parts, strict=True))
    hessians, curvatures = (np.concatenate(part) for part in zip(*seconds, strict=True))
    return Expansion(costs, gradients, jacobians, hessians, None if costates is None else curvatures)


def _expand_compiled(
    stepper: CompiledStepper, points: Points, costates: Array | None, middles: Array, slack: float
) -> Expansion:
    if stepper.dynamics.linear_quadratic:
        first = Points(*(part[:1] for part in points))
        _, _, jacobians, seconds = stepper.expand(first, None, np.zeros(1, int), 1.0)
        costs, gradients = stepper.gradients(points, np.zeros(points.y.shape), with_costs=True)
        return Expansion(costs, gradients, jacobians, seconds[:, 0].copy(), None)
    costs, gradients, jacobians, seconds = stepper.expand(points, costates, middles, slack)
    curvatures = None if costates is None else seconds[:, 1]
    return Expansion(costs, gradients, jacobians, seconds[:, 0].copy(), curvatures)


def _sensitivities(system: ReducedSystem, step: Step) -> tuple[Array, list[tuple[Substep, list[Array]]]]:
    """Those of ``_sweep``. Rows in which it may be unstable are swept again, with a fresh linear part."""
    end, along = _sweep(system, step)
    if system.affine:
        return end, along
    is_suspect = np.zeros(len(end), bool)
    for substep, stages in along:
        sizes = [np.abs(stage).max(axis=2) for stage in stages]
        is_suspect[substep.rows] |= (sizes[-1] > SUSPECT_GROWTH * np.maximum(sizes[0], sizes[1])).any(axis=1)
    if not is_suspect.any():
        return end, along
    return _sweep(system, step.renewed(is_suspect))


def _sweep(system: ReducedSystem, step: Step) -> tuple[Array, list[tuple[Substep, list[Array]]]]:
    """The derivatives by x of the step's end, (n, r + m, r), and likewise of the stages of each substep."""
    r = system.size
    size = len(system.sizes)
    end = np.tile(np.eye(size, r), (len(step.end), 1, 1))
    along = []
    for substep in step.substeps:

        def force(i: int, stage: Array, substep: Substep = substep) -> Array:
            jacobian = system.jacobian(*step.stage(substep, i))
            change = stage.reshape(-1, size, r) @ jacobian[:, :r]
            change[:, r:] += jacobian[:, r:]
            return change.reshape(-1, r)

        attempt = substep.scheme.advance(force, end[substep.rows].reshape(-1, r))
        end[substep.rows] = attempt.end.reshape(-1, size, r)
        along.append((substep, [stage.reshape(-1, size, r) for stage in attempt.stages]))
    return end, along


def _gradients(system: ReducedSystem, step: Step, along: list[tuple[Substep, list[Array]]]) -> Array:
    r = system.size
    gradients = np.zeros((len(step.end), len(system.sizes)))
    for substep, stages in along:
        for i, weight in step.quadrature(substep):
            slope = weight * system.cost_gradient(*step.stage(substep, i))
            total = (stages[i] @ slope[:, :r, None])[..., 0]
            total[:, r:] += slope[:, r:]
            gradients[substep.rows] += total
    return gradients


def _first_order(system: ReducedSystem, step: Step) -> tuple[Array, Array, Array]:
    jacobians, along = _sensitivities(system, step)
    return step.cost(), _gradients(system, step, along), jacobians


def _second_order(system: ReducedSystem, step: Step, costates: Array | None) -> tuple[Array, Array]:
    """Second derivatives are taken once, midway, and carried along the stages' sensitivities."""
    r = system.size
    size = len(system.sizes)
    midway = Points((step.start.y + step.end) / 2, step.start.u, step.start.t + step.length / 2)
    densities = [system.cost_hessian(*midway)]
    if costates is not None:
        densities.append(system.curvature(*midway, costates))
    totals = np.zeros((2, len(step.end), size, size))
    for substep, stages in _sensitivities(system, step)[1]:
        for i, weight in step.quadrature(substep):
            carry = np.tile(np.eye(size), (len(substep.rows), 1, 1))
            carry[:, :, :r] = stages[i]
            for total, density in zip(totals, densities, strict=False):
                total[substep.rows] += weight * (carry @ density[substep.rows] @ carry.transpose(0, 2, 1))
    return totals[0], totals[1]
