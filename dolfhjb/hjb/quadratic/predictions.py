"""Make the laws that predict with the reduced model, on the nodes of a solution."""

import copy
from functools import cached_property

import numpy as np

from dolfhjb.ddp.descent import optimise
from dolfhjb.ddp.expansion import expand
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.compiled.stepper import field_numbers, step_limits
from dolfhjb.discrete.rollout import feedback_law, rollout
from dolfhjb.discrete.stepping import inside
from dolfhjb.dynamics.box import Box
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.path_lengths import fading_steps
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.linear_prediction import MOST_PLANNED, FreeOptimum, LinearPrediction
from dolfhjb.runtime.prediction import Prediction, PredictionModel

# Data that vary in time are stored at these shares of each step, and interpolated between them.
_ROW_TIMES = np.linspace(0.0, 1.0, 5)
# These bound the substeps of a step, and so the work of a call. discrete/stepping.py explains them.
_HALVINGS = {"max_halvings": 4, "short_substeps": 16, "deepest_halving": 16}


def call_effort(steps: int, size: int) -> int:
    """The work of a call that predicts so many steps in so many coordinates. A unit takes about 5 ns."""
    return steps * (size + 4) ** 3


class Predictions:
    """Local. Once the discount has fallen below ``tolerance``, nothing is worth predicting."""

    def __init__(self, solution: Solution, integrator: Integrator, tolerance: float) -> None:
        self._solution = solution
        self._integrator = integrator
        self._blend = ReducedLaw(solution.grid)
        useful = min(solution.lengths.length, fading_steps(integrator.decay, tolerance))
        self._longest = max(1, int(min(useful, MOST_PLANNED // len(integrator.box))))

    def lengths(self) -> list[int]:
        """The numbers of steps that are worth a try, in increasing order."""
        if not self._integrator.system.programs:
            return []
        size = self._solution.grid.size
        lengths = [one for one in tuning.PREDICTION_STEPS if call_effort(one, size) <= tuning.CALL_EFFORT]
        if self._linear_steps:  # with constant matrices, a long prediction is cheap
            lengths = [self._linear_steps * 2**k for k in range(len(tuning.PREDICTION_STEPS))]
        return sorted({min(steps, self._longest) for steps in lengths})

    def like(self, earlier: ReducedLaw) -> ReducedLaw:
        """The law that predicts about as far as one on other nodes did."""
        lengths = self.lengths() if earlier.steps else []
        return self.law(min(lengths, key=lambda steps: abs(steps - earlier.steps), default=0))

    def law(self, steps: int) -> ReducedLaw:
        """The plain blend for no steps, and for a model that cannot be traced."""
        grid = self._solution.grid
        if not (steps and self._integrator.system.programs):
            return self._blend
        if 0 < self._linear_steps <= steps <= MOST_PLANNED // len(grid.box) and (free := self._free_optimum):
            controls = free.control[np.minimum(np.arange(steps), len(free.control) - 1)]
            return LinearPrediction(grid, free._replace(control=controls), self._integrator.decay)
        return Prediction(grid, self._model, steps)

    @cached_property
    def _model(self) -> PredictionModel:
        system = self._integrator.system
        programs = system.programs
        assert programs
        dt = self._integrator.dt
        table = programs.data(0.0)[None, None]
        if programs.varies:
            delays = [inside(share * dt, dt) for share in _ROW_TIMES]
            levels = range(self._solution.grid.levels)
            table = np.array([[programs.data(k * dt + delay) for delay in delays] for k in levels])
        return PredictionModel(
            force=programs.force,
            cost=programs.cost,
            hessian=programs.hessian,
            table=table,
            linear=system.linear_part().apply(np.eye(system.size)),
            scales=system.scales.state,
            fields=field_numbers(system.scales),
            is_affine=system.affine,
            discount=system.problem.discount,
            limits=step_limits(**_HALVINGS).fields,
        )

    @cached_property
    def _linear_steps(self) -> int:
        """From so many steps on, no bound binds after a prediction, and its matrices are constant.

        That is twice as long as bounds bind on the known paths. It is zero if they are never constant.
        """
        grid = self._solution.grid
        is_linear = self._integrator.system.linear_quadratic and grid.layout.is_stationary
        if not (is_linear and self._free_optimum):
            return 0
        box = grid.box
        used = self._blend.controls(grid.nodes.state, np.zeros(len(grid.nodes.step)))[0]
        is_bound = (((used <= box.lower) | (used >= box.upper)) & (box.lower < box.upper)).any(axis=1)
        binding = int(grid.nodes.step[is_bound].max(initial=0))
        return min(self._longest, max(2 * binding, tuning.PREDICTION_STEPS[0]))

    @cached_property
    def _free_optimum(self) -> FreeOptimum | None:
        """The optimum without the bounds, if there is one."""
        integrator = self._integrator
        solution = self._solution
        unbounded = copy.copy(integrator)
        wide = np.full(len(integrator.box), 1e100)
        unbounded.box = Box(-wide, wide)
        law = feedback_law(lambda z, t: self._blend.controls(z, t)[0])
        guess = rollout(
            integrator, law, solution.region.anchors[-1:], self._longest + solution.lengths.length
        )
        (optimum,) = optimise(unbounded, guess)
        if optimum is None:
            return None
        path = optimum.path
        models = optimum.models
        first_step = integrator.points(path._replace(y=path.y[:2], u=path.u[:1]))
        return FreeOptimum(
            state=models.state[:1].copy(),
            value=models.value[:1].copy(),
            costate=models.costate[:1].copy(),
            control=path.u[: self._longest],
            jacobian=expand(integrator.stepper, first_step, integrator.dt, None).jacobians[0],
            gain=-np.linalg.solve(models.control_hessian[0], models.coupling[0]),
            hessian=models.hessian[0].copy(),
            control_hessian=models.control_hessian[0].copy(),
        )
