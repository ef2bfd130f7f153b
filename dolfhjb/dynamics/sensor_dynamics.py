"""Sensors that lag and are late, as a linear system in discrete time."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb.errors import TooLargeError

_ROUNDING = 1e-6  # of a step
_MOST_ENTRIES = 400  # each step of a delay is an entry of the filter's state, whose covariance is dense


class SensorDynamics(NamedTuple):
    """The sensors' lags and delays, as a linear system in discrete time.

    With the true values h at a sample, and the sensors' own state e,

        readings = e @ outflow + h * direct,    the next e = e @ transition + h @ inflow.

    Between two samples, a true value and a lagged one are taken to change linearly.

    Attributes
    ----------
    steady : array of shape (k, size)
        If h has always been the same, e is h @ steady.
    longest_delay : int
        In steps, rounded up.
    """

    transition: Array
    inflow: Array
    outflow: Array
    direct: Array
    steady: Array
    longest_delay: int

    @staticmethod
    def of(lags: Array, delays: Array, dt: float) -> "SensorDynamics":
        """For sensors with lag * s' = h - s, which are read a delay later, every ``dt``."""
        if delays.sum() / dt > _MOST_ENTRIES:
            raise TooLargeError(
                f"The sensors' delays add up to {delays.sum() / dt:.0f} steps of dt, and may add up to "
                f"{_MOST_ENTRIES}. Raise dt, or use fewer sensors."
            )
        parts = [_one_sensor(lag / dt, delay / dt) for lag, delay in zip(lags, delays, strict=True)]
        transition, inflow, outflow, direct, steady = (
            scipy.linalg.block_diag(*blocks) for blocks in zip(*parts, strict=True)
        )
        return SensorDynamics(
            transition, inflow, outflow, direct.diagonal().copy(), steady, math.ceil(delays.max() / dt)
        )

    @property
    def size(self) -> int:
        return len(self.transition)

    def first_responses(self) -> list[int]:
        """For each sensor, after how many samples a jump of its true value first shows in its reading."""
        state = np.zeros(self.size)
        has_shown = []
        for _ in range(self.longest_delay + 2):
            readings, state = self.step(state, np.ones(len(self.direct)))
            has_shown.append(readings != 0)
        return np.argmax(has_shown, axis=0).tolist()

    def step(self, state: Array, values: Array) -> tuple[Array, Array]:
        """The readings now, and the sensors' state at the next sample."""
        return state @ self.outflow + values * self.direct, state @ self.transition + values @ self.inflow


def _one_sensor(lag: float, delay: float) -> tuple[Array, ...]:
    """The matrices of ``SensorDynamics`` for one sensor, whose lag and delay are counted in steps.

    Its state holds the part of the lagged value that is known a step ahead, and then the earlier such values.
    """
    kept = math.exp(-1 / lag) if lag else 0.0
    at_once = 1 - lag * (1 - kept)
    steps = math.floor(delay + _ROUNDING)
    fraction = delay - steps if delay - steps > _ROUNDING else 0.0
    earlier = steps + 1 if fraction else steps
    # Each column gives a signal from (h, the state): the lagged value now, a step ago, and so on.
    signals = np.eye(2 + earlier, 1 + earlier, k=-1)
    signals[0, 0] = at_once
    ahead = np.zeros(2 + earlier)
    ahead[:2] = (1 - kept) * (1 - at_once), kept
    update = np.column_stack([ahead, signals[:, :earlier]])
    reading = (1 - fraction) * signals[:, [steps]] + fraction * signals[:, [earlier]]
    steady = np.append(1 - at_once, np.ones(earlier))
    used = np.arange(0 if lag else 1, 1 + earlier)  # without a lag, the first entry is always zero
    return update[1 + used][:, used], update[:1, used], reading[1 + used], reading[:1], steady[None, used]
