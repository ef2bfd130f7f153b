"""The exact law of a linear-quadratic problem with a box (Scokaert and Rawlings, 1998).

Without bounds, the optimal controls of the next N steps are U = U_ref + F dz, where dz is the departure from
one optimal trajectory. Any other controls u cost (u - U)' S^-1 (u - U) / 2 more. The law is the first step of
the u in the box that makes this least. Step k is scaled by the root of its discount, which keeps S well
conditioned.
"""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import Box
from dolfhjb.runtime.active_set import nearest_in_box


class FreeOptimum(NamedTuple):
    """The solution without bounds. A step takes (z, u) to (z, u) @ jacobian, and du = gain dz is optimal.

    The first three follow one optimal trajectory over the time levels, and its controls for N - 1 steps more.
    """

    state: Array
    value: Array
    costate: Array
    control: Array
    jacobian: Array
    gain: Array
    hessian: Array
    control_hessian: Array


class _Plan(NamedTuple):
    level: int
    departure: Array
    #: The scaled controls without bounds and with them, the entries at a bound, and their multipliers.
    free: Array
    controls: Array
    active: Array
    multipliers: Array


class ConstrainedLqr:
    """Time levels are ``dt`` apart, and repeat after ``cycle`` unless that is zero."""

    def __init__(self, free: FreeOptimum, box: Box, decay: float, dt: float, cycle: int) -> None:
        self.free, self._dt, self._cycle, self._box = free, dt, cycle, box
        (m, r), self._steps = free.gain.shape, len(free.control) - len(free.state) + 1
        self._scale = np.repeat(np.sqrt(decay) ** np.arange(self._steps), m)
        self._bounds = [np.tile(bound, self._steps) * self._scale for bound in (box.lower, box.upper)]
        push = np.sqrt(decay) * free.jacobian[r:].T
        loop, gains = np.sqrt(decay) * free.jacobian[:r].T + push @ free.gain, [free.gain]
        for _ in range(self._steps - 1):
            gains.append(gains[-1] @ loop)
        self._gains = np.vstack(gains)
        # How all controls answer a change of one, which is the same at every step.
        answer = np.vstack([np.eye(m), self._gains[:-m] @ push]) @ np.linalg.cholesky(
            np.linalg.inv(free.control_hessian)
        )
        self._compliance = answer @ answer.T
        for k in range(m, len(answer), m):
            self._compliance[k : k + m, m:] += self._compliance[k - m : k, :-m]

    def arrays(self) -> dict[str, Array]:
        """All that ``controls`` reads, by its names in ``c/controller.c``."""
        parts = self.free.state, self.free.control, self._scale, self._gains, *self._bounds
        names = ("states", "controls", "scales", "gains", "lower", "upper")
        return {"compliance": self._compliance} | {
            f"plan_{n}": part for n, part in zip(names, parts, strict=True)
        }

    def controls(self, z: Array, t: Array) -> Array:
        m, u = len(self._box), np.zeros((len(z), len(self._box)))
        for row, (state, time) in enumerate(zip(z, t, strict=True)):
            for level, share in self._levels(time):
                u[row] += share * self._plan(state, level).controls[:m]
        return self._box.clip(u)

    def values(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The value and the costate."""
        free, values, costates = self.free, np.zeros(len(z)), np.zeros(z.shape)
        for row, (state, time) in enumerate(zip(z, t, strict=True)):
            for level, share in self._levels(time):
                plan = self._plan(state, level)
                change = free.hessian @ plan.departure
                loss = plan.multipliers @ (plan.free - plan.controls)[plan.active] / 2
                values[row] += share * (
                    free.value[level] + (free.costate[level] + change / 2) @ plan.departure + loss
                )
                costates[row] += share * (
                    free.costate[level] + change + plan.multipliers @ self._gains[plan.active]
                )
        return values, costates

    def hessian(self, z: Array, t: float) -> Array:
        """The value's, while the same bounds bind."""
        active = self._plan(z, self._levels(t)[0][0]).active
        gains = self._gains[active]
        return self.free.hessian + gains.T @ np.linalg.solve(self._compliance[np.ix_(active, active)], gains)

    def control_models(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The Hessian by the first step's control and its coupling to z, while the same later bounds bind."""
        m, compliance, hessians, couplings = len(self._box), self._compliance, [], []
        for state, time in zip(z, t, strict=True):
            active = self._plan(state, self._levels(time)[0][0]).active
            later = active[active >= m]
            relief = np.linalg.solve(compliance[np.ix_(later, later)], compliance[later, :m]).T
            hessians.append(np.linalg.inv(compliance[:m, :m] - relief @ compliance[later, :m]))
            couplings.append(-hessians[-1] @ (self._gains[:m] - relief @ self._gains[later]))
        return np.reshape(hessians, (len(z), m, m)), np.reshape(couplings, (len(z), *self.free.gain.shape))

    def _levels(self, t: float) -> list[tuple[int, float]]:
        """The time levels around ``t``, with their shares."""
        count = len(self.free.state)
        position = (
            0.0 if count == 1 else t / self._dt % self._cycle if self._cycle else max(t / self._dt, 0.0)
        )
        earlier = int(position + 1e-6)
        shares = [1.0] if position - earlier <= 1e-6 else [1 + earlier - position, position - earlier]
        return [
            ((earlier + i) % count if self._cycle else min(earlier + i, count - 1), share)
            for i, share in enumerate(shares)
        ]

    def _plan(self, z: Array, level: int) -> _Plan:
        departure = z - self.free.state[level]
        free = self.free.control[level : level + self._steps].ravel() * self._scale + self._gains @ departure
        return _Plan(level, departure, free, *nearest_in_box(self._compliance, free, *self._bounds))
