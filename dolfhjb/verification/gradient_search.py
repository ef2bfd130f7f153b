"""The search for a cheaper run where only the box bounds the controls.

Its directions d are Polak and Ribiere's conjugate gradients, preconditioned by the guide's Hessians Q_uu. If
the guide is optimal, the first is Newton's. Every gain is measured by a run, so a wrong guide slows the
search down but cannot end it early.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.rollout import Run
from dolfhjb.kernels.library import kernels
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.guide import Tracking
from dolfhjb.verification.search import OPTIMISM, Ending, Goal, Search

_MAX_FACTOR = 10.0  # by which one trial may change the step length
_LONGEST_STEP = 1e3  # times the one that the guide's Hessians ask for
_LEAST_SLOPE = 10  # a conjugate direction must descend at least one part in so many as steeply as Newton's


class GradientSearch(Search):
    """The conjugate gradient method, with a line search by parabolas."""

    _tracking: Tracking

    def __init__(self, model: FullModel, run: Run, goal: Goal, max_iterations: int) -> None:
        super().__init__(model, run, goal, max_iterations)
        self._weights = model.step_weights(run)[:, None]
        self._length = 1.0
        self._direction = np.zeros(run.u.shape)
        self._gradient = np.zeros(run.u.shape)
        self._newton_slope = np.inf

    def trial_law(self) -> tuple[Array, Array]:
        z, gains, _ = self._tracking
        return self.run.u + self._change() - (gains @ z[:-1, :, None])[..., 0], gains

    def judge(self, trial: Run) -> None:
        """The parabola through the slope and the trial's cost gives the best gain along this line."""
        promised = max(-float(np.vdot(self._gradient, self._change())), 0.0)
        gain = self._total - self._total_of(trial)
        lost = promised - gain
        best_factor = promised / (2 * lost) if lost > 0 else np.inf
        factor = float(np.clip(best_factor, 1 / _MAX_FACTOR, _MAX_FACTOR))
        # A trial that blew up gives no parabola. A shorter step may still gain a part of what was promised.
        foreseen = promised * min(best_factor, _MAX_FACTOR) / 2 if gain > -np.inf else promised / 4
        best_gain = max(gain, foreseen)
        is_enough = best_gain <= self._enough()
        self._foreseen = best_gain - max(gain, 0.0)
        self._length *= factor
        self._trials_left -= 1
        if gain > 0:
            self.run = trial
            self.needs_gradient = True
            self._total -= gain
            self._iterations_left -= 1
        if is_enough:
            self.ending = Ending.CONVERGED
        elif gain > 0 and self._total - OPTIMISM * best_gain > self.goal.to_beat:
            self.ending = Ending.OUTRUN
        elif not self._iterations_left:
            self.ending = Ending.ITERATIONS
        elif gain <= 0 and not self._trials_left:
            self.ending = Ending.LINE_SEARCH

    def _choose_direction(self, tracking: Tracking, gradients: Array) -> None:
        self._tracking = tracking
        newton = self._newton_step(gradients)
        gradient = self._weights * gradients
        conjugacy = max(np.vdot(gradient - self._gradient, newton) / self._newton_slope, 0.0)
        conjugate = self._model.box.clip(self.run.u + newton + conjugacy * self._direction) - self.run.u
        self._gradient = gradient
        self._newton_slope = float(np.vdot(gradient, newton))
        is_downhill = np.vdot(gradient, conjugate) <= self._newton_slope / _LEAST_SLOPE
        self._direction = conjugate if is_downhill else newton
        slope = -float(np.vdot(gradient, self._direction))
        if slope <= 0:  # the gradient vanishes, or points out of the box at every step
            self.ending = Ending.CONVERGED
            return
        # Hessians that are too large ask for too short a step. One that promises a clear gain tests them.
        self._length = min(max(self._length, 2 * self._enough() / slope), _LONGEST_STEP)

    def _change(self) -> Array:
        """Of the controls, for the next trial."""
        return self._model.box.clip(self.run.u + self._length * self._direction) - self.run.u

    def _newton_step(self, gradients: Array) -> Array:
        """The change of each control, within the box, that its own quadratic model asks for."""
        below = self._model.box.lower - self.run.u
        above = self._model.box.upper - self.run.u
        change = np.empty(gradients.shape)
        for k, hessian in enumerate(self._tracking.hessians):
            kernels.box_minimum(hessian, gradients[k], below[k], above[k], change[k])
        return change
