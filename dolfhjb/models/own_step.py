"""A user's own ``step`` in the place of our time stepping."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.stepping import inside
from dolfhjb.dynamics.differences import difference_jacobian
from dolfhjb.dynamics.system import Points
from dolfhjb.systems.array_system import ArraySystem


class OwnStep:
    """Two half steps of the user's, with Simpson's rule for the cost and differences for the derivatives."""

    def __init__(self, system: ArraySystem, start: Points, length: float) -> None:
        self._system = system
        self.start = start
        self.length = length
        both = self._end_and_cost(*start)
        self.end = both[:, :-1]
        self._cost = both[:, -1]

    def cost(self) -> Array:
        """The cost of each row, discounted to the beginning of the step."""
        return self._cost

    def gradient(self, costate: Array) -> Array:
        """The derivative of cost + costate . end by (y, u), of shape (n, d + m)."""
        y, u, t = self.start
        weights = np.column_stack([costate, np.ones(len(y))])
        sizes = self._system.scales.around(y, u)
        blocks = (
            difference_jacobian(self._end_and_cost, y, u, t, sizes, part)
            for part in self._system.blocks(y, u)
        )
        return np.hstack([(block @ weights[:, :, None])[..., 0] for block in blocks])

    def _end_and_cost(self, y: Array, u: Array, t: Array) -> Array:
        """The state after the step, with the step's cost as one more column."""
        system = self._system
        dt = self.length
        decay = np.exp(-system.problem.discount * dt / 2)
        with np.errstate(all="ignore"):
            middle = system.checked("step", system.model.step(y, u, t, dt / 2), y.shape)
            end = system.checked("step", system.model.step(middle, u, t + dt / 2, dt / 2), y.shape)
            first = system.cost(y, u, t + inside(0.0, dt))
            second = system.cost(middle, u, t + inside(dt / 2, dt))
            third = system.cost(end, u, t + inside(dt, dt))
            cost = dt / 6 * (first + 4 * decay * second + decay**2 * third)
        return np.column_stack([end, np.where(np.isfinite(end).all(axis=1), cost, np.nan)])
