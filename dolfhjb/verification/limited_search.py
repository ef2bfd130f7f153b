"""The search for a cheaper run under limits and actuators, by sequential quadratic programming.

Each change solves a quadratic program on the guide's model. But the values of the limits and the gradient of
the Lagrangian in it are the full model's own, so the search ends only at an optimum of the full model.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.excess import RETURN_SLACK, at_step_ends
from dolfhjb.discrete.rollout import Run
from dolfhjb.dynamics.limits import covering_rows
from dolfhjb.dynamics.system import Points
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.guide import Plan, Planner, Subproblems, Tracking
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
        self._multipliers: Array | None = None
        self._widen(run)

    def multipliers(self, tracking: Tracking) -> Array | None:
        model = self._model
        t = model.grid.times(self.run.first + np.arange(len(self.run.u)))
        known = None if self._multipliers is None else self._held(self._multipliers)
        points = Points(tracking.z, self.run.u, t)
        excesses = self._held(self.run.excesses)
        self._program = self._planner.around(points, self._rows, excesses, known, model.is_idle(t))
        if not model.around.limits:
            return None
        if self._multipliers is None:  # at first, those of the guide's model alone
            self._note_multipliers(self._program.solve(None, None))
        return self._multipliers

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
        known = None if self._multipliers is None else self._held(self._multipliers)
        plan = self._program.solve((gradients, tracking.gains), known)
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
            held = plan.multipliers[:, :count] if plan else np.zeros((len(self.run.u), count))
            self._multipliers = self._model.of_checks.placed(held, self._columns)

    def _held(self, of_checks: Array) -> Array:
        """The columns that the programs hold, from an array with one for each of this rank's checks."""
        return self._model.of_checks.picked(of_checks, self._columns)

    def _charge(self, run: Run) -> float:
        return self._program.charge(self._held(run.excesses), self._plan)

    def _is_foreseen(self, run: Run) -> bool:
        if not self._model.around.limits:
            return True
        planned = np.maximum(self._plan.excesses[:, : len(self._columns)], 0.0)
        tolerances = self._model.all_checks.tolerance[self._columns]
        unforeseen = np.maximum((self._held(run.excesses) - planned) / tolerances - _UNFORESEEN, 0.0)
        return bool(unforeseen.sum() <= _RETURN_ERROR * (planned / tolerances).sum())

    def _widen(self, run: Run) -> bool:
        """Take in the rows that a run needs. Return whether there were any."""
        model = self._model
        if not model.plant.limits:
            return False
        count = len(self._rows)
        self._rows = covering_rows(model.plant.limits.rows, at_step_ends(model, run), self._rows)
        self._columns = np.flatnonzero(np.isin(model.all_check_rows, self._rows))
        return len(self._rows) > count
