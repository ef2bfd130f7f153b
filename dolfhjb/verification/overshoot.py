"""What a run of the full model shows of each limit."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.excess import at_step_ends, avoidable, breach, overshoots
from dolfhjb.discrete.rollout import Run
from dolfhjb.models.full_model import FullModel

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
    checks = model.all_checks
    maxima = [part.excesses.max(axis=0) for part in (lead_in, run) if part]
    worst = model.of_checks.whole(np.max(maxima, axis=0))
    shares = worst / checks.tolerance
    limits = range(model.limit_count)
    columns = [np.where(checks.limit == i, shares, -np.inf).argmax() for i in limits]
    each_step = overshoots(model, run)
    return Overshoot(
        excesses=(worst * checks.unit)[columns],
        tolerances=(checks.tolerance * checks.unit)[columns],
        is_avoidable=bool(avoidable(breach(model, run, allowed=1.0), least_breach) > 0),
        rests_on=(each_step[-max(1, len(run.u) // 4) :] > -1).all(axis=0),
        worst_rows=at_step_ends(model, run, np.argsort(-each_step, axis=0)[:_KEPT_STEPS].ravel()),
    )
