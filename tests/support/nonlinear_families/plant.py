"""A control problem in units in which its numbers are near one, written once for NumPy and for CasADi."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: The reference ends where the discount has fallen to exp(-9), which is about 1e-4.
DISCOUNT_EXPONENT = 9.0


@dataclass(frozen=True, kw_only=True)
class Plant:
    """In the functions, ``y`` and ``u`` are lists of components, and ``w`` is the value of the signal.

    ``xp`` is the module ``numpy`` or ``casadi``, which supplies the elementary functions.
    """

    #: (y, u, w, xp) -> the list of the time derivatives.
    rates: Callable
    #: (y, u, w, xp) -> the running cost.
    cost: Callable
    #: The lower and the upper bound of each control.
    bounds: list
    starts: np.ndarray
    dt: float
    horizon: float
    discount: float
    #: An array of times -> an array of values. Time enters the problem through this alone.
    signal: Callable | None = None
    period: float | None = None
    #: (y, xp) -> the cost at the final time. With it, the problem ends at the horizon.
    terminal_cost: Callable | None = None
    #: A time by which the optimal cost has died out. Without it, the discount must make it die out.
    settling_time: float | None = None
    #: The least and the greatest value of each component that optimal paths need, for dynamic programming.
    region: list | None = None

    @property
    def finite(self):
        return self.terminal_cost is not None

    @property
    def has_limited_law(self):
        """Whether the cost goes on after the horizon, but the law does not."""
        return self.signal is not None and self.period is None and not self.finite

    @property
    def reference_horizon(self):
        """The final time, or a time that is long enough to stand for the infinite horizon."""
        if self.finite:
            return self.horizon
        return self.settling_time or max(self.horizon, DISCOUNT_EXPONENT / self.discount)


def scattered(random, *states):
    """The states, with each component changed by up to 20%."""
    states = np.array(states, float)
    return states * random.uniform(0.8, 1.2, states.shape)
