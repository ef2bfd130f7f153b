"""The search for a cheaper run under limits and actuators, by sequential quadratic programming.

Each change solves a quadratic program on the guide's model. But the values of the limits and the gradient of
the Lagrangian in it are the full model's own, so the search ends only at an optimum of the full model.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.adjoint import Multipliers
from dolfhjb.discrete.excess import RETURN_SLACK
from dolfhjb.discrete.rollout import Run
from dolfhjb.dynamics.limits import covering_rows
from dolfhjb.dynamics.system import Points
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.guide import Plan, Planner, Subproblems, Tracking
from dolfhjb.verification.hot_spots import at_all_step_ends, excesses_of
from dolfhjb.verification.search import OPTIMISM, Ending, Goal, Search

_SHORTENING = 0.4  # of a step, after a trial that failed
_FINEST = 1e-6  # of the cost: the quadratic programs are solved no more closely
_RETURN_ERROR = RETURN_SLACK / 10  # the share to which a breach that cannot be avoided is minimised
_UNFORESEEN = 0.1  # of its tolerance, by which the last run may break a limit more than its plan did


class LimitedSearch(Search):
    """Sequential quadratic programming, with a backtracking line search on the cost plus a penalty.

    The ``planner`` sets up each quadratic program. Those hold only the rows of the limits that some run has
    needed, and the search does not end while a trial adds to them.
    """

    _program: Subproblems
    _plan: Plan
    _z: Array

    def __init__(self, model: FullModel, planner: Planner, run: Run, goal: Goal, max_iterations: int) -> None:
        super().__init__(model, run, goal, max_iterations)
        self._planner = planner
        self._length = 1.0
        #: The rows of the limits that the programs hold, and the columns of the excesses that check them.
        self._rows = planner.rows
        self._columns = np.zeros(0, int)
        #: Those of the last program, for each step and each of the columns.
        self._multipliers: Array | None = None
        self._widen(run)

    def multipliers(self, tracking: Tracking) -> Multipliers | None:
        model = self._model
        t = model.grid.times(self.run.first + np.arange(len(self.run.u)))
        points = Points(tracking.z, self.run.u, t)
        excesses = self._held(self.run)
        self._program = self._planner.around(
            points, self._rows, excesses, self._multipliers, model.is_idle(t)
        )
        if not model.around.limits:
            return None
        if self._multipliers is None:  # at first, those of the guide's model alone
            self._note_multipliers(self._program.solve(None, None))
        assert self._multipliers is not None
        return Multipliers(model.of_checks, self._multipliers, self._columns)

    def trial_law(self) -> tuple[Array, Array]:
        r = self._z.shape[1]
        change = self._length * self._plan.x[:-1]
        aimed_at = self._z[:-1] + change[:, :r]
        gains = self._plan.gains
        return self.run.u + change[:, r:] - (gains @ aimed_at[:, :, None])[..., 0], gains

    def judge(self, trial: Run) -> None:
        plan = self._plan
        total = self._total_of(trial)
        gain = -np.inf
        if total < np.inf:
            gain = self._total + self._charge(self.run) - total - self._charge(trial)
        self._trials_left -= 1
        enough = max(self._enough(), _FINEST * abs(self._total), _RETURN_ERROR * self._charge(self.run))
        if gain <= 0:
            # A change this small is lost in the errors of the steps.
            if self._length * plan.saving <= enough and self._is_foreseen(self.run):
                self._foreseen = np.clip(self._length * plan.saving, 0.0, self._enough())
                self.ending = Ending.CONVERGED
            elif not self._trials_left:
                self.ending = Ending.LINE_SEARCH
            self._length *= _SHORTENING
            return
        self.run = trial
        self.needs_gradient = True
        self._total = total
        self._iterations_left -= 1
        # Where the whole step gains what it promised, the program is true to the model, and no more is left.
        remaining = abs(plan.saving - gain) if self._length == 1 else max(plan.saving, gain)
        is_done = remaining <= enough and self._is_foreseen(trial)
        if not self._widen(trial) and is_done:
            self.ending = Ending.CONVERGED
        elif self._total - OPTIMISM * plan.saving > self.goal.to_beat:
            self.ending = Ending.OUTRUN
        elif not self._iterations_left:
            self.ending = Ending.ITERATIONS

    def _choose_direction(self, tracking: Tracking, gradients: Array) -> None:
        plan = self._program.solve((gradients, tracking.gains), self._multipliers)
        if plan is None:
            self.ending = Ending.NO_GRADIENT
            return
        self._plan = plan
        self._z = tracking.z
        self._length = min(1.0, self._length / _SHORTENING)
        self._note_multipliers(plan)

    def _note_multipliers(self, plan: Plan | None) -> None:
        if self._model.around.limits:
            count = len(self._columns)
            self._multipliers = plan.multipliers[:, :count] if plan else np.zeros((len(self.run.u), count))

    def _held(self, run: Run) -> Array:
        """Those of the run's excesses that the programs hold."""
        return excesses_of(self._model, run, self._columns)

    def _charge(self, run: Run) -> float:
        return self._program.charge(self._held(run), self._plan)

    def _is_foreseen(self, run: Run) -> bool:
        if not self._model.around.limits:
            return True
        planned = np.maximum(self._plan.excesses[:, : len(self._columns)], 0.0)
        tolerances = self._model.all_checks.tolerance[self._columns]
        unforeseen = np.maximum((self._held(run) - planned) / tolerances - _UNFORESEEN, 0.0)
        return bool(unforeseen.sum() <= _RETURN_ERROR * (planned / tolerances).sum())

    def _widen(self, run: Run) -> bool:
        """Take in the rows that a run needs. Return whether there were any."""
        model = self._model
        if not model.plant.limits:
            return False
        count = len(self._rows)
        for values in at_all_step_ends(model, [run]):
            self._rows = covering_rows(model.plant.limits.rows, values, self._rows)
        columns = np.flatnonzero(np.isin(model.all_check_rows, self._rows))
        if self._multipliers is not None:
            widened = np.zeros((len(self._multipliers), len(columns)))
            widened[:, np.searchsorted(columns, self._columns)] = self._multipliers
            self._multipliers = widened
        self._columns = columns
        return len(self._rows) > count
