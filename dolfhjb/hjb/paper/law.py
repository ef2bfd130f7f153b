"""Feedback from values on a grid: the control whose step, plus the value at its foot, costs least."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import Box, lattice
from dolfhjb.errors import BlowUpError
from dolfhjb.hjb.paper.feet import ControlResponse
from dolfhjb.hjb.paper.interpolation import Interpolation
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.verification.guide import LocalValue

_CONTROLS_AT_ONCE = 81  # about the size of each lattice in the search
_DIFFERENCE_STEP = 1e-6  # for the gradient of the value, in units of the supports' radius


class Choice(NamedTuple):
    """The best control at a state, its value, and whether its foot point lacks support."""

    u: Array
    value: float
    unsupported: bool


class ShepardLaw:
    """The feedback u(y, t) = argmin over u of [cost of a step + decay * S[V](its foot point)].

    Parameters
    ----------
    request : SolveRequest
        It gives the plant and the step.
    interpolation : Interpolation
        Shepard's average S.
    values : array
        V at the nodes.
    levels : int
        The number of evenly spaced values that each control may take.
    """

    def __init__(
        self, request: SolveRequest, interpolation: Interpolation, values: Array, levels: int
    ) -> None:
        self.interpolation = interpolation
        self.values = values
        self.levels = levels
        self._plant = request.plant
        self._dt = request.dt
        self._response = ControlResponse(request.plant, request.dt)

    def controls(self, y: Array, t: Array) -> Array:
        return np.array([self.minimise(state, time).u for state, time in zip(y, t, strict=True)])

    def interpolated(self, y: Array, t: Array) -> Array:
        return self.interpolation.weights(y, t)[0] @ self.values

    def local_value(self, y: Array, t: float) -> LocalValue:
        step = _DIFFERENCE_STEP * self.interpolation.shape.radius
        offsets = step * np.vstack([np.zeros(len(y)), np.eye(len(y)), -np.eye(len(y))])

        def local(state: Array) -> tuple[float, Array]:
            values = self.interpolated(state + offsets, np.full(len(offsets), t))
            return values[0], (values[1 : len(y) + 1] - values[len(y) + 1 :]) / (2 * step)

        return local

    def minimise(self, y: Array, t: float) -> Choice:
        """Compare the controls of a coarse lattice, then of ever finer ones around the best."""
        box = self._plant.problem.controls
        decay = np.exp(-self._plant.problem.discount * self._dt)
        last = self.levels - 1
        low = np.zeros(len(box))
        high = np.where(box.upper > box.lower, last, 0)
        per_axis = max(3, round(_CONTROLS_AT_ONCE ** (1 / max(1, int(np.count_nonzero(high))))))
        start = y[None], np.array([t])
        samples = self._response.samples(*start, _CONTROLS_AT_ONCE)
        while True:
            indices = _integer_lattice(tuple(low), tuple(high), per_axis)
            controls = box.clip(box.lower + indices / last * (box.upper - box.lower))
            feet = self._response.feet(*start, controls, samples)
            weights, unsupported = self.interpolation.weights(feet.y, feet.t, len(controls))
            options = feet.cost[0] + decay * (weights @ self.values)
            best = options.argmin()
            if np.isinf(options[best]):
                raise BlowUpError(
                    f"Every control blows this state up within dt, at t = {t:g}. Start nearer rest."
                )
            spacing = (high - low).max() / (per_axis - 1)
            if spacing <= 1:
                return Choice(controls[best], options[best], unsupported[best])
            reach = max(1, min(np.ceil(spacing), ((high - low).max() - 1) // 2))
            low, high = np.maximum(low, indices[best] - reach), np.minimum(high, indices[best] + reach)


@lru_cache(maxsize=1024)
def _integer_lattice(low: tuple[float, ...], high: tuple[float, ...], per_axis: int) -> Array:
    return np.unique(np.rint(lattice(Box(low, high), per_axis)), axis=0)
