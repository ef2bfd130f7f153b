"""What a run of the full model shows of each limit."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.excess import avoidable, breach, overshoots
from dolfhjb.discrete.rollout import Run
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.hot_spots import at_step_ends, hot_spots

_KEPT_STEPS = 16  # the worst for each limit, from which the solver learns which rows it lacks


class Overshoot(NamedTuple):
    """With an entry for each limit.

    Attributes
    ----------
    excesses, tolerances : array
        The worst excess of the run and the tolerance beside it, in the limit's own unit.
    is_avoidable : bool
        Whether it breaks a limit, and nothing shows that it had to.
    rests_on : array of bool
        Whether the run lies on the limit throughout its last quarter.
    worst_rows : array of shape (n, rows)
        The values of all rows at its worst steps.
    """

    excesses: Array = np.zeros(0)
    tolerances: Array = np.zeros(0)
    is_avoidable: bool = False
    rests_on: Array = np.zeros(0, bool)
    worst_rows: Array = np.zeros((0, 0))

    @property
    def holds(self) -> bool:
        return bool((self.excesses <= self.tolerances).all())

    @property
    def needless(self) -> float:
        """The worst excess as a multiple of its tolerance, or zero if it had to be."""
        worst = float((self.excesses / self.tolerances).max(initial=0.0))
        return worst if self.is_avoidable or worst <= 1 else 0.0


def overshoot_of(model: FullModel, run: Run, least_breach: float, lead_in: Run | None) -> Overshoot:
    """``least_breach`` is that of the best other run from its state. No control acts in ``lead_in``."""
    if not (model.around.limits and len(run.u)):
        return Overshoot()
    found = [hot_spots(model, part) for part in (lead_in, run) if part]
    checks = np.vstack([one.checks for one in found])
    excesses = np.vstack([one.excesses for one in found])
    worst_steps = (excesses / model.all_checks.tolerance[checks]).argmax(axis=0)
    limits = np.arange(model.limit_count)
    worst = model.all_checks.take(checks[worst_steps, limits])
    each_step = overshoots(model, run)
    return Overshoot(
        excesses=excesses[worst_steps, limits] * worst.unit,
        tolerances=worst.tolerance * worst.unit,
        is_avoidable=bool(avoidable(breach(model, run, allowed=1.0), least_breach) > 0),
        rests_on=(each_step[-max(1, len(run.u) // 4) :] > -1).all(axis=0),
        worst_rows=at_step_ends(model, run, np.argsort(-each_step, axis=0)[:_KEPT_STEPS].ravel()),
    )
