"""Give a linear-quadratic reduced model its exact law, where blending nodes falls short.

With a cheap control that saturates for long, the value is quadratic on very many small pieces. A node knows
only its own piece, and no affordable grid meets them all.
"""

import copy

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.descent import optimise
from dolfhjb.ddp.expansion import expand
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.horizon import Horizon
from dolfhjb.discrete.rollout import feedback_law, rollout
from dolfhjb.dynamics.box import Box
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.path_lengths import fading_steps
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.state import SolverState
from dolfhjb.runtime.constrained_lqr import ConstrainedLqr, FreeOptimum
from dolfhjb.runtime.nodes import NodeGrid
from dolfhjb.verification.criteria import GIVEN_GAP


def outgrows_blending(grid: NodeGrid, starts: int) -> bool:
    """Whether the exact law would be the faster, even where blending served."""
    return grid.layout.is_stationary and grid.nodes.hessian.size > tuning.EXACT_LAW_ENTRIES * starts


def blending_falls_short(state: SolverState, tolerance: float, horizon: Horizon) -> bool:
    if (
        not horizon.is_stationary
    ):  # bounds may then bind at all times, which makes the exact law's calls very slow
        return state.stalled >= tuning.PATIENCE - 1 and not state.passes(tolerance)
    if state.rounds < tuning.EXACT_LAW_ROUNDS:
        return state.excess(tolerance) > tuning.EXACT_LAW_EXCESS
    return state.excess(tolerance) > GIVEN_GAP / tuning.WORST_GAP_AIMED_AT


def with_exact_law(solution: Solution, integrator: Integrator, tolerance: float) -> NodeGrid:
    """The same grid if the problem has no optimum without its bounds. Local."""
    grid, lengths, box = solution.grid, solution.lengths, integrator.box
    levels = grid.layout.cycle or lengths.length
    steps = int(
        min(
            lengths.length, fading_steps(integrator.decay, tolerance), tuning.MAX_PLANNED_CONTROLS // len(box)
        )
    )
    if grid.layout.is_stationary:
        used = grid.controls(grid.nodes.state, np.zeros(len(grid.nodes.step)))[0]
        is_bound = (((used <= box.lower) | (used >= box.upper)) & (box.lower < box.upper)).any(axis=1)
        steps = min(
            steps, tuning.PLANNING_MARGIN * int(grid.nodes.step[is_bound].max(initial=tuning.FIRST_LENGTH))
        )
    unbounded, wide = copy.copy(integrator), np.full(len(box), 1e100)
    unbounded.box = Box(-wide, wide)

    def law(z: Array, t: Array) -> Array:
        return grid.controls(np.ascontiguousarray(z), t)[0]

    (optimum,) = optimise(
        unbounded,
        rollout(integrator, feedback_law(law), solution.region.anchors[-1:], levels + steps + lengths.length),
    )
    if optimum is None:
        return grid
    path, models = optimum.path, optimum.models
    jacobian = expand(
        integrator.stepper, integrator.points(path._replace(y=path.y[:2], u=path.u[:1])), integrator.dt, None
    ).jacobians[0]
    free = FreeOptimum(
        state=models.state[:levels].copy(),
        value=models.value[:levels].copy(),
        costate=models.costate[:levels].copy(),
        control=path.u[: levels + steps - 1],
        jacobian=jacobian,
        gain=-np.linalg.solve(models.control_hessian[0], models.coupling[0]),
        hessian=models.hessian[0].copy(),
        control_hessian=models.control_hessian[0].copy(),
    )
    return NodeGrid(
        grid.nodes,
        grid.layout,
        box,
        ConstrainedLqr(free, box, integrator.decay, integrator.dt, grid.layout.cycle),
    )
