"""The terms of a system that is known to be linear-quadratic, from its values.

Differences with long steps are exact for such a system. Nothing here tests that it is one.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.differences import Batched
from dolfhjb.dynamics.system import ReducedSystem
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable

_STEP = 0.1  # of each entry's typical size. Any step is exact, and a long one loses little to rounding


def linear_quadratic_terms(system: ReducedSystem) -> tuple[Terms, Terms]:
    """The force and the cost. They go on calling ``system``, for their data at each new time."""
    steps = _STEP * system.sizes
    axes = np.diag(steps)
    zero = np.zeros((1, len(steps)))

    def values(function: Batched, w: Array, t: float = 0.0) -> Array:
        return function(w[:, : system.size], w[:, system.size :], np.full(len(w), t))

    def slopes(function: Batched, t: float) -> Array:
        change = values(function, axes, t) - values(function, -axes, t)
        return (change.T / (2 * steps)).T

    def cost_data(t: float) -> Array:
        return np.append(slopes(system.cost, t), values(system.cost, zero, t))

    at_zero = values(system.cost, zero)
    on_axes = values(system.cost, axes)
    hessian = np.empty(axes.shape)
    for i, axis in enumerate(axes):
        mixed = values(system.cost, axis + axes[i:]) - on_axes[i] - on_axes[i:] + at_zero
        hessian[i, i:] = hessian[i:, i] = mixed / (steps[i] * steps[i:])
    varies = system.problem.time_dependent
    source = TimeTable(lambda t: values(system.force, zero, t)[0], varies)
    return Terms(slopes(system.force, 0.0), source), Terms(hessian, TimeTable(cost_data, varies))
