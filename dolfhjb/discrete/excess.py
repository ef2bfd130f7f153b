"""How far a run breaks its limits, and what an optimiser charges for that."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import summed
from dolfhjb.discrete.checkpoints import summary
from dolfhjb.discrete.model import DiscreteModel
from dolfhjb.discrete.rollout import Run
from dolfhjb.dynamics.limits import Rows

#: A solver takes notice of an excess beyond this share of its tolerance.
NOTICED = 0.5
#: Where the limits cannot be met, a run may break them by this share more than the best one does.
RETURN_SLACK = 0.1
# At its full price, a row gives way by this share of its unit. That keeps the optimiser well conditioned.
_GIVE = 1e-4
# The prices of rows that read the control, and of the bounds on its rate, beside those of the state. Such a
# row can be met whatever the state is, so it must not be traded for one that cannot.
_CONTROL_PRIORITY = 1e2
_RATE_PRIORITY = 1e3


def overshoots(model: DiscreteModel, run: Run) -> Array:
    """For each step and each limit, its worst excess as a multiple of its tolerance."""
    if not model.around.limits:
        return np.zeros((len(run.u), 0))
    return model.around.of_rows.over_ranks(own_peaks(model, run)[0])


def own_peaks(model: DiscreteModel, run: Run) -> tuple[Array, Array]:
    """The ``overshoots`` among this rank's checks alone, and the check at which each lies."""
    checks = model.checks

    def of_steps(excesses: Array) -> Array:
        # ``summary`` takes one array, so it holds the overshoots at [:, 0] and their checks at [:, 1].
        peaks = np.full((len(excesses), 2, model.limit_count), -np.inf)
        for limit in np.unique(checks.limit):
            own = np.flatnonzero(checks.limit == limit)
            shares = excesses[:, own] / checks.tolerance[own]
            peaks[:, 0, limit] = shares.max(axis=1)
            peaks[:, 1, limit] = own[shares.argmax(axis=1)]
        return peaks

    peaks = summary(run.excesses, "peaks", of_steps)
    places = peaks[:, 1].clip(0).astype(int)  # zero for a limit of which this rank has no check
    return peaks[:, 0], places


def breach(model: DiscreteModel, run: Run, allowed: float = NOTICED) -> float:
    """The sum, over the steps and the limits, of what the ``overshoots`` have beyond ``allowed``."""
    return float(np.maximum(overshoots(model, run) - allowed, 0.0).sum())


def avoidable(breaches: Array | float, least: Array | float) -> Array:
    """The part of the ``breaches`` that runs with the ``least`` show to be needless."""
    return np.maximum(breaches - (1 + RETURN_SLACK) * least, 0.0)


class Penalty(NamedTuple):
    """An exact penalty: each step pays ``price`` times the positive part of each row.

    Once the price is above all multipliers, the cheapest run meets the limits wherever that can be done.
    Where it cannot, that run returns to them as fast as it can.

    Attributes
    ----------
    cost : float
        The size of a typical run's cost.
    """

    cost: float
    price: float

    @property
    def softness(self) -> float:
        """A row with the multiplier l may be exceeded by softness * l for free."""
        return _GIVE / self.price

    def prices(self, checks: Rows | None, rate_rows: int) -> Array:
        """The prices of a step's checks, followed by those of the bounds on the rate."""
        priorities = np.where(checks.reads_control, _CONTROL_PRIORITY, 1.0) if checks else np.zeros(0)
        return self.price * np.append(priorities, np.full(rate_rows, _RATE_PRIORITY))

    def of_run(self, model: DiscreteModel, run: Run) -> float:
        """What a run pays, at the full prices, for each excess that is ``NOTICED``."""
        if not (model.around.limits and run.is_finite):
            return 0.0
        prices = self.prices(model.checks, 0)

        def of_steps(excesses: Array) -> Array:
            return np.maximum(excesses - NOTICED * model.checks.tolerance, 0.0) @ prices

        return summed(model.around.of_rows.comm, float(summary(run.excesses, self, of_steps).sum()))

    def charges(self, excesses: Array, prices: Array, multipliers: Array) -> Array:
        """For each step, the penalty in the merit function of a line search.

        Any price above the ``multipliers`` is exact. The full one would reject all but tiny steps.
        """
        lowered = np.minimum(prices, 2 * multipliers.max(initial=0.0) + self.cost / max(len(excesses), 1))
        return np.maximum(excesses - self.softness * lowered, 0.0) @ lowered
