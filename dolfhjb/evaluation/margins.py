"""The gain and delay margins of a sampled loop, from the eigenvalues of its linearisation."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.sensor_dynamics import SensorDynamics
from dolfhjb.evaluation.linearization import StateSpace

#: Factors on the controls are tried down to one over this, and up to this.
LARGEST_FACTOR = 1e3
#: Delays are tried up to so many steps.
LONGEST_DELAY = 300
# A margin is bracketed by values that grow by this ratio, and the bracket is then halved so many times.
_SCAN_RATIO = 1.25
_HALVINGS = 12
_FIRST_DELAY = 0.05  # of a step
_NEUTRAL = 1e-6  # a mode that grows by less in a step is one that the law leaves alone


class SampledLoop:
    """A plant in continuous time, its sensors, and a law in discrete time whose control is held for ``dt``.

    The loop is stable if the matrix of one step has no eigenvalue outside the unit circle.

    Parameters
    ----------
    plant : StateSpace
        From the controls to the true values of the readings.
    sensors : SensorDynamics
        Their lags and delays.
    law : StateSpace
        From the readings to the controls that are sent, with the next state in place of x'.
    delays : array of shape (m,)
        Those of the actuators.
    dt : float
    """

    def __init__(
        self, plant: StateSpace, sensors: SensorDynamics, law: StateSpace, delays: Array, dt: float
    ) -> None:
        self._plant = plant
        self._sensors = sensors
        self._law = law
        self._delays = delays
        self._dt = dt

    def gain_margin(self) -> tuple[float, float]:
        """The least and the greatest factor on all controls between which the loop is stable."""
        count = math.ceil(math.log(LARGEST_FACTOR, _SCAN_RATIO))
        factors = _SCAN_RATIO ** np.arange(count + 1)

        def is_stable(factor: float) -> bool:
            return self.is_stable(factor=factor)

        return _last_stable(is_stable, 1 / factors, 0.0), _last_stable(is_stable, factors, math.inf)

    def delay_margin(self) -> float:
        """The longest further delay of all controls up to which the loop is stable."""
        count = math.ceil(math.log(LONGEST_DELAY / _FIRST_DELAY, _SCAN_RATIO))
        delays = self._dt * np.append(0.0, np.geomspace(_FIRST_DELAY, LONGEST_DELAY, count))
        return _last_stable(lambda delay: self.is_stable(delay=delay), delays, math.inf)

    def is_stable(self, factor: float = 1.0, delay: float = 0.0) -> bool:
        """Whether the loop is stable with this factor on all controls, and this further delay."""
        return bool(np.abs(np.linalg.eigvals(self._transition(factor, delay))).max() < 1 + _NEUTRAL)

    def _transition(self, factor: float, delay: float) -> Array:
        """The matrix of one step, for the states of the plant, the sensors and the law, and past controls.

        A delay that is no whole number of steps splits the step: an earlier control acts until the later one
        arrives.
        """
        plant = self._plant
        sensors = self._sensors
        law = self._law
        m = len(self._delays)
        delay_steps, fractions = np.divmod((self._delays + delay) / self._dt, 1.0)
        delay_steps = delay_steps.astype(int)
        arriving = m * delay_steps + np.arange(m)
        sizes = [len(plant.A), sensors.size, len(law.A), m * (delay_steps.max() + 1)]
        # Each signal is a matrix that takes the loop's state to it.
        state, lagged, kept, sent = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        earlier = factor * sent[arriving]
        values = plant.C @ state + plant.D @ earlier
        readings = sensors.outflow.T @ lagged + sensors.direct[:, None] * values
        sent = np.vstack([law.C @ kept + law.D @ readings, sent])
        later = factor * sent[arriving]

        flow, of_step = self._held(self._dt)
        of_later = np.column_stack(
            [self._held((1 - share) * self._dt)[1][:, a] for a, share in enumerate(fractions)]
        )
        return np.vstack(
            [
                flow @ state + of_later @ later + (of_step - of_later) @ earlier,
                sensors.transition.T @ lagged + sensors.inflow.T @ values,
                law.A @ kept + law.B @ readings,
                sent[:-m],
            ]
        )

    def _held(self, duration: float) -> list[Array]:
        """The two matrices that take the plant's state and a held control to the state after this time."""
        a, b = self._plant[:2]
        generator = np.pad(np.hstack([a, b]), ((0, b.shape[1]), (0, 0)))
        return np.hsplit(scipy.linalg.expm(duration * generator)[: len(a)], [len(a)])


def _last_stable(is_stable: Callable[[float], bool], values: Array, beyond: float) -> float:
    """Where stability ends along the ``values``, by bisection. It is ``beyond`` if it never does."""
    first = next((i for i, value in enumerate(values) if not is_stable(value)), None)
    if first is None:
        return beyond
    if first == 0:
        return float(values[0])
    stable = values[first - 1]
    unstable = values[first]
    for _ in range(_HALVINGS):
        middle = (stable + unstable) / 2
        if is_stable(middle):
            stable = middle
        else:
            unstable = middle
    return float(stable)
