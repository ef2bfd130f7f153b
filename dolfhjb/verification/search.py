"""What every search for a cheaper run on the full model offers to the loop of ``descent``."""

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.adjoint import Multipliers, Sensitivity
from dolfhjb.discrete.rollout import Outcome, Run
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.guide import LocalValue, Tracking, total_cost

MAX_TRIALS = 8  # of a line search
#: A search is outrun if it could not win even by gaining this multiple of what it foresees.
OPTIMISM = 2
_LOST_TRIAL = 10  # times the size of the first run's cost, at which a trial is cut off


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


class Search(ABC):
    """From one run. In turn, it gets the gradient at its run and the result of each of its trials.

    Attributes
    ----------
    ceiling : float
        A trial that has cost this much is lost, and may be on its way to a slow blow-up.
    """

    def __init__(self, model: FullModel, run: Run, goal: Goal, max_iterations: int) -> None:
        self._model = model
        self._iterations_left = max_iterations
        self._trials_left = MAX_TRIALS
        self._foreseen = 0.0
        self._snapshots: Snapshots | None = None
        self.run = run
        self.goal = goal
        self.ending: Ending | None = None
        self.needs_gradient = True
        self._first_total = self._total = self._total_of(run)
        self.ceiling = _LOST_TRIAL * (model.spent(run) + abs(self._total) + goal.resolution)

    def multipliers(self, tracking: Tracking) -> Multipliers | None:
        """Those of the run's excesses, for the gradient that it needs."""
        return None

    def take_gradient(self, tracking: Tracking, sensitivity: Sensitivity) -> None:
        self.run = self.run._replace(tape=())
        self.needs_gradient = False
        self._snapshots = self._snapshots or sensitivity.snapshots
        self._trials_left = MAX_TRIALS
        if np.isfinite(sensitivity.gradients).all():
            self._choose_direction(tracking, sensitivity.gradients)
        else:
            self.ending = Ending.NO_GRADIENT

    @abstractmethod
    def trial_law(self) -> tuple[Array, Array]:
        """The offsets (n, m) and the gains (n, m, r) of u = offsets + gains z, for the next trial."""

    @abstractmethod
    def judge(self, trial: Run) -> None:
        """Move to the trial if it is better, and end the search if it is time to."""

    def result(self) -> Descent:
        assert self.ending and self._snapshots
        saving = self._first_total - self._total + self._foreseen
        return Descent(self.run._replace(tape=()), self._total, saving, self.ending, self._snapshots)

    @abstractmethod
    def _choose_direction(self, tracking: Tracking, gradients: Array) -> None:
        """From the ``gradients`` of ``Sensitivity``."""

    def _enough(self) -> float:
        """The gain below which the search has converged."""
        return max(self.goal.resolution, self.goal.share * (self._first_total - self._total))

    def _total_of(self, run: Run) -> float:
        if run.outcome in (Outcome.BLOW_UP, Outcome.CEILING):
            return np.inf
        return total_cost(self._model, run, self.goal.end)
