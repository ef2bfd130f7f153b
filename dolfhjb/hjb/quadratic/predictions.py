"""Make the laws that predict with the reduced model, on the nodes of a solution."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfhjb.ddp.descent import optimise
from dolfhjb.ddp.expansion import expand
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.compiled.stepper import field_numbers, step_limits
from dolfhjb.discrete.rollout import feedback_law, rollout
from dolfhjb.discrete.stepping import inside
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.compiled.program import empty_program
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.path_lengths import fading_steps
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.reduction.limit_projection import TracedRows
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.linear_prediction import MOST_PLANNED, FreeOptimum, LinearPrediction
from dolfhjb.runtime.prediction import Prediction, PredictionModel
from dolfhjb.runtime.surroundings import PredictedLimits, Tail

# Data that vary in time are stored at these shares of each step, and interpolated between them.
_ROW_TIMES = np.linspace(0.0, 1.0, 5)
# These bound the substeps of a step, and so the work of a call. discrete/stepping.py explains them.
_HALVINGS = {"max_halvings": 4, "short_substeps": 16, "deepest_halving": 16}
_NO_BOUND = 1e100  # far beyond any control, and yet its square is finite
_OVERHEAD_SIZE = 4  # a step's fixed work is that of so many more coordinates


def call_effort(steps: int, size: int) -> int:
    """The work of a call that predicts so many steps in so many coordinates. A unit takes about 5 ns."""
    return steps * (size + _OVERHEAD_SIZE) ** 3


def can_predict(integrator: Integrator) -> bool:
    """Whether the model and its limits are traced."""
    return bool(integrator.system.programs) and isinstance(integrator.limits, TracedRows | None)


def needs_foresight(integrator: Integrator) -> bool:
    """Whether only a prediction can make use of what a call is told."""
    return bool(integrator.actuation.delays.any() or integrator.problem.parameters.previewed)


class Predictions:
    """Makes laws of any prediction length on the nodes of ``solution``. Local.

    A law with N steps minimises the cost of those steps plus the nodes' value at their end, under the limits,
    and gives the first control. That is model predictive control, with the value as its terminal cost.

    Parameters
    ----------
    integrator : Integrator
        The reduced model with which the laws predict.
    tolerance : float
        Once the discount factor has fallen below this, nothing is worth predicting.
    limits : sequence of str
        The names of the model's limits.
    """

    def __init__(
        self, solution: Solution, integrator: Integrator, tolerance: float, limits: Sequence[str] = ()
    ) -> None:
        self._limit_names = limits
        self._solution = solution
        self._integrator = integrator
        self._blend = ReducedLaw(solution.grid)
        useful = min(solution.lengths.length, fading_steps(integrator.decay, tolerance))
        self._longest = max(1, int(min(useful, MOST_PLANNED // len(integrator.box))))

    def lengths(self) -> list[int]:
        """The numbers of steps that are worth a try, in increasing order."""
        if not can_predict(self._integrator):
            return []
        size = self._solution.grid.size
        tried = list(tuning.PREDICTION_STEPS)
        if self._integrator.has_rows:
            tried += tuning.BRAKING_STEPS
        lengths = [one for one in tried if call_effort(one, size) <= tuning.CALL_EFFORT]
        if self._is_needed:
            lengths.append(tried[0])
        if self._linear_steps:  # with constant matrices, a long prediction is cheap
            lengths = [self._linear_steps * 2**k for k in range(len(tuning.PREDICTION_STEPS))]
        return sorted({min(steps, self._longest) for steps in lengths})

    def like(self, earlier: ReducedLaw) -> ReducedLaw:
        """The law that predicts about as far as one on other nodes did."""
        lengths = self.lengths() if earlier.steps or self._is_needed else []
        return self.law(min(lengths, key=lambda steps: abs(steps - earlier.steps), default=0))

    def law(self, steps: int) -> ReducedLaw:
        """The plain blend for no steps, and for a model that cannot be traced."""
        grid = self._solution.grid
        if not (steps and can_predict(self._integrator)):
            return self._blend
        is_linear = 0 < self._linear_steps <= steps <= MOST_PLANNED // len(grid.box)
        free = self._free_optimum if is_linear else None
        if free is not None:
            controls = free.control[np.minimum(np.arange(steps), len(free.control) - 1)]
            return LinearPrediction(grid, free._replace(control=controls), self._integrator.decay)
        return Prediction(grid, self._model, steps)

    @property
    def _is_needed(self) -> bool:
        return self._integrator.has_rows or needs_foresight(self._integrator)

    @property
    def _levels(self) -> range:
        """The steps, in the model's own time, for which its data are stored."""
        grid = self._solution.grid
        return range(grid.levels if grid.layout.repeats else grid.levels + self._integrator.actuation.lead)

    @cached_property
    def _model(self) -> PredictionModel:
        system = self._integrator.system
        programs = system.programs
        assert programs
        dt = self._integrator.dt
        table = programs.data(0.0)[None, None]
        if programs.varies:
            delays = [inside(share * dt, dt) for share in _ROW_TIMES]
            table = np.array([[programs.data(k * dt + delay) for delay in delays] for k in self._levels])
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
            stepping=step_limits(**_HALVINGS).fields,
            sampling=self._integrator.actuation.dt,
            control_scales=system.sizes[system.size :],
            tail=self._tail(),
            limits=self._limits(),
        )

    def _tail(self) -> Tail:
        basis = self._solution.basis
        parameters = self._integrator.problem.parameters
        entries = slice(len(basis.origin) - len(parameters), None)
        return Tail(
            offsets=basis.origin[entries],
            units=basis.tail_units(len(parameters)),
            parameters=len(parameters.names),
            preview=int(parameters.preview_steps(self._integrator.actuation.dt).max(initial=0)),
        )

    def _limits(self) -> PredictedLimits:
        integrator = self._integrator
        dt = integrator.dt
        breaks = [*(piece.offset for piece in integrator.actuation.pieces(dt)), dt]
        none = np.zeros(0, int)
        without_rows = PredictedLimits(
            terms=empty_program(len(integrator.system.sizes)),
            table=np.zeros((1, len(breaks), 0)),
            jumping=none,
            tolerances=np.zeros(0),
            reads_control=none,
            owners=none,
            names=np.array(self._limit_names, str),
            prices=integrator.prices,
            softness=integrator.penalty.softness,
            typical_cost=integrator.penalty.cost,
        )
        limits = integrator.limits
        if not isinstance(limits, TracedRows):
            return without_rows
        levels = self._levels if limits.data.varies else range(1)
        return without_rows._replace(
            terms=limits.program,
            table=np.array([[limits.data.at(k * dt + offset) for offset in breaks] for k in levels]),
            jumping=np.flatnonzero(limits.rows.jumps),
            tolerances=limits.rows.tolerance,
            reads_control=limits.reads_control.astype(int),
            owners=limits.rows.limit,
        )

    @cached_property
    def _linear_steps(self) -> int:
        """From so many steps on, no bound binds after a prediction, and its matrices are constant.

        That is twice as long as bounds bind on the known paths. It is zero if they are never constant.
        """
        grid = self._solution.grid
        is_linear = self._integrator.system.linear_quadratic and grid.layout.is_stationary
        if self._is_needed or not (is_linear and self._integrator.around.is_plain and self._free_optimum):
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
        wide = np.full(len(integrator.box), _NO_BOUND)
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
