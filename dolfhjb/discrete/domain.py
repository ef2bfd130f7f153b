"""Keep the stages of a step inside the domain of a model's roots and logarithms.

Outside that domain the force or the cost is not finite, and the step is halved. That alone never gets past
the moment at which a tank runs empty, as every step from there on overshoots. So entries that have all but
stopped are held where they are.
"""

import math
from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.schemes import Attempt, Scheme
from dolfhjb.dynamics.scales import NEGLIGIBLE, Scales
from dolfhjb.dynamics.system import Dynamics, Points

#: The number of a stage and its states -> those states with their controls and times
StagePoints = Callable[[int, Array], Points]


class Domain:
    """The states at which the force and the cost of ``dynamics`` are finite."""

    def __init__(self, dynamics: Dynamics, scales: Scales) -> None:
        self._dynamics = dynamics
        self._scales = scales
        self._layout = scales.layout
        # The entries that the model has not yet accepted with a negative value.
        self._unsigned = np.ones(len(scales.state), bool)
        self._has_unsigned = True

    def is_left_by(self, attempt: Attempt, at: StagePoints) -> bool:
        """Whether some row of an attempt has left the domain.

        The scheme has evaluated neither the cost nor the force at the end. To do so in each step would slow
        down every model, so it is done where an entry is negative for the first time.
        """
        if self._layout.any(not math.isfinite(attempt.end.sum())):
            return True
        if not self._has_unsigned:
            return False
        is_negative = np.minimum(attempt.end, attempt.stages[-1]).min(axis=0, initial=0.0) < 0
        if not self._layout.any(is_negative & self._unsigned):
            return False
        for states in (attempt.stages[-1], attempt.end):
            if self._layout.any(np.isnan(self._force_inside(at(-1, states)))):
                return True
        for field in self._scales.fields or ():
            is_negative[field] = self._layout.any(is_negative[field])
        self._unsigned &= ~is_negative
        self._has_unsigned = bool(self._layout.any(self._unsigned))
        return False

    def advance(self, scheme: Scheme, y: Array, at: StagePoints, length: float, dt: float) -> Attempt:
        """Like ``scheme.advance``, but a row either stays inside the domain or ends in NaN.

        The attempt covers ``length`` of a step of ``dt``. Where a stage lies outside, those of its entries
        are put back to ``y`` that would move by a negligible share of their scale in all of ``dt``.
        """
        first_force = self._dynamics.force(*at(0, y))
        slowest = NEGLIGIBLE * self._scales.state / dt
        has_stopped = np.abs(first_force) <= slowest * self._dynamics.mass_diagonal()

        def force(i: int, stage: Array) -> Array:
            if i == 0:
                return first_force
            result = self._force_inside(at(i, stage))
            is_outside = np.isnan(result[:, :1])
            is_held = is_outside & has_stopped & (np.abs(stage - y) <= slowest * length)
            if not self._layout.any(is_held):
                return result
            stage[is_held] = y[is_held]
            return self._force_inside(at(i, stage))

        attempt = scheme.advance(force, y)
        attempt.end[np.isnan(force(-1, attempt.end))] = np.nan
        return attempt

    def _force_inside(self, points: Points) -> Array:
        """The force, with rows of NaN for the points outside the domain."""
        force = self._dynamics.force(*points)
        is_inside = self._layout.are_finite(force) & np.isfinite(self._dynamics.cost(*points))
        return np.where(is_inside[:, None], force, np.nan)
