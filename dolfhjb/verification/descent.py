"""Lower the cost of runs on the full model, by descent along closed loops (Hauser's projection operator).

A change of one held control grows with a model's instability, which leaves plain shooting badly scaled. So
each trial run tracks the last one by a guide's gains K, with a change d of the controls:

    u = u_k + d_k + K_k (y - y_k).

The directions d are Polak and Ribiere's conjugate gradients, preconditioned by the guide's Hessians Q_uu. If
the guide is optimal, the first is Newton's. Every gain is measured by a run, so a wrong guide slows the
search down but cannot end it early.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.adjoint import Sensitivity
from dolfhjb.discrete.rollout import Outcome, Run, rollout
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.kernels.library import kernels
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.guide import Guide, LocalValue, Tracking, closed_loop_adjoint, total_cost

_MAX_TRIALS = 8  # of a line search
_MAX_FACTOR = 10.0  # by which one trial may change the step length
_LONGEST_STEP = 1e3  # times the one that the guide's Hessians ask for


class Ending(Enum):
    """Why a search ended. Its value completes the words "the search stopped short, as"."""

    CONVERGED = ""
    OUTRUN = "it was not on course to beat another start"
    ITERATIONS = "it still improved after its last iteration"
    LINE_SEARCH = "its line search failed short of a stationary point, as it does at a kink in the model"
    NO_GRADIENT = "the adjoint was not finite"


class Goal(NamedTuple):
    """When the search from one run ends.

    Attributes
    ----------
    end : LocalValue
        The cost that follows the run.
    resolution : float
        It has converged once a line search can gain no more than this,
    share : float
        or no more than this share of all that was gained before.
    to_beat : float
        It gives up once it is not on course to fall below this cost.
    """

    end: LocalValue
    resolution: float
    share: float = 0.0
    to_beat: float = np.inf


class Descent(NamedTuple):
    """The best run that was found, with its cost and with what follows it.

    ``saving`` is what the first run cost more, plus what the last line search foresaw beyond this run.
    ``snapshots`` are those of the first run.
    """

    run: Run
    total: float
    saving: float
    ending: Ending
    snapshots: Snapshots


def descend(
    model: FullModel,
    guide: Guide,
    runs: list[Run],
    goals: list[Goal],
    max_iterations: int,
    snapshots: int = 1,
) -> list[Descent]:
    """Search from each of the finite ``runs``, side by side. It communicates only if the model does."""
    searches = [_Search(model, run, goal, max_iterations) for run, goal in zip(runs, goals, strict=True)]
    while active := [search for search in searches if search.ending is None]:
        if moved := [search for search in active if search.needs_gradient]:
            ends = [search.goal.end for search in moved]
            found = closed_loop_adjoint(model, guide, [search.run for search in moved], ends, snapshots)
            for search, tracking, sensitivity in zip(moved, *found, strict=True):
                search.choose_direction(tracking, sensitivity)
        if active := [search for search in active if search.ending is None]:
            for search, trial in zip(active, _trial_runs(model, guide, active), strict=True):
                search.judge(trial)
    return [search.result() for search in searches]


def _trial_runs(model: FullModel, guide: Guide, searches: list["_Search"]) -> list[Run]:
    lengths = np.array([len(search.run.u) for search in searches])
    offsets = np.zeros((len(searches), lengths.max(), len(model.box)))
    gains = np.zeros((*offsets.shape, len(guide.projection)))
    for i, search in enumerate(searches):
        z, gain, _ = search.tracking
        gains[i, : lengths[i]] = gain
        offsets[i, : lengths[i]] = search.run.u + search.change() - (gain @ z[:-1, :, None])[..., 0]

    def law(k: int, runs: Array, y: Array, t: Array) -> Array:
        z = (y - guide.origin) @ guide.projection.T
        return model.box.clip(offsets[runs, k] + (gains[runs, k] @ z[:, :, None])[..., 0])

    starts = model.partition.whole(np.array([search.run.y[0] for search in searches]))
    firsts = np.array([search.run.first for search in searches])
    ceilings = np.array([search.ceiling for search in searches])
    return rollout(model, law, starts, lengths, firsts=firsts, ceilings=ceilings, keep_tape=True)


class _Search:
    """The conjugate gradient method from one run, with a line search by parabolas."""

    tracking: Tracking

    def __init__(self, model: FullModel, run: Run, goal: Goal, max_iterations: int) -> None:
        self._model = model
        self._weights = model.step_weights(run)[:, None]
        self._iterations_left = max_iterations
        self._trials_left = _MAX_TRIALS
        self._length = 1.0
        self._direction = np.zeros(run.u.shape)
        self._gradient = np.zeros(run.u.shape)
        self._newton_slope = np.inf
        self._foreseen = 0.0
        self._snapshots: Snapshots | None = None
        self.run = run
        self.goal = goal
        self.ending: Ending | None = None
        self.needs_gradient = True
        self._first_total = self._total = self._total_of(run)
        #: A trial that has cost this much is lost, and may be on its way to a slow blow-up.
        self.ceiling = 10 * (model.spent(run) + abs(self._total) + goal.resolution)

    def choose_direction(self, tracking: Tracking, sensitivity: Sensitivity) -> None:
        self.run = self.run._replace(tape=())
        self.tracking = tracking
        self.needs_gradient = False
        self._snapshots = self._snapshots or sensitivity.snapshots
        self._trials_left = _MAX_TRIALS
        if not np.isfinite(sensitivity.gradients).all():
            self.ending = Ending.NO_GRADIENT
            return
        newton = self._newton_step(sensitivity.gradients)
        gradient = self._weights * sensitivity.gradients
        conjugacy = max(np.vdot(gradient - self._gradient, newton) / self._newton_slope, 0.0)
        conjugate = self._model.box.clip(self.run.u + newton + conjugacy * self._direction) - self.run.u
        self._gradient = gradient
        self._newton_slope = float(np.vdot(gradient, newton))
        is_downhill = np.vdot(gradient, conjugate) <= self._newton_slope / 10
        self._direction = conjugate if is_downhill else newton
        slope = -float(np.vdot(gradient, self._direction))
        if slope <= 0:  # the gradient vanishes, or points out of the box at every step
            self.ending = Ending.CONVERGED
            return
        # Hessians that are too large ask for too short a step. One that promises a clear gain tests them.
        self._length = min(max(self._length, 2 * self._enough() / slope), _LONGEST_STEP)

    def change(self) -> Array:
        """Of the controls, for the next trial."""
        return self._model.box.clip(self.run.u + self._length * self._direction) - self.run.u

    def judge(self, trial: Run) -> None:
        """The parabola through the slope and the trial's cost gives the best gain along this line."""
        promised = max(-float(np.vdot(self._gradient, self.change())), 0.0)
        gain = self._total - self._total_of(trial)
        lost = promised - gain
        best_factor = promised / (2 * lost) if lost > 0 else np.inf
        factor = float(np.clip(best_factor, 1 / _MAX_FACTOR, _MAX_FACTOR))
        best_gain = max(
            gain, promised * min(best_factor, _MAX_FACTOR) / 2 if gain > -np.inf else promised / 4
        )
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
        elif gain > 0 and self._total - 2 * best_gain > self.goal.to_beat:
            self.ending = Ending.OUTRUN
        elif not self._iterations_left:
            self.ending = Ending.ITERATIONS
        elif gain <= 0 and not self._trials_left:
            self.ending = Ending.LINE_SEARCH

    def result(self) -> Descent:
        assert self.ending and self._snapshots
        saving = self._first_total - self._total + self._foreseen
        return Descent(self.run._replace(tape=()), self._total, saving, self.ending, self._snapshots)

    def _enough(self) -> float:
        return max(self.goal.resolution, self.goal.share * (self._first_total - self._total))

    def _total_of(self, run: Run) -> float:
        if run.outcome in (Outcome.BLOW_UP, Outcome.CEILING):
            return np.inf
        return total_cost(self._model, run, self.goal.end)

    def _newton_step(self, gradients: Array) -> Array:
        """The change of each control, within the box, that its own quadratic model asks for."""
        below = self._model.box.lower - self.run.u
        above = self._model.box.upper - self.run.u
        change = np.empty(gradients.shape)
        for k, hessian in enumerate(self.tracking.hessians):
            kernels.box_minimum(hessian, gradients[k], below[k], above[k], change[k])
        return change
