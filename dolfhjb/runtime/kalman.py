"""The extended Kalman filter on a reduced model. ``kernels/monitor.h`` takes its steps."""

import ctypes
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.sensor_dynamics import SensorDynamics
from dolfhjb.kernels.library import Callback, Struct, kernels
from dolfhjb.runtime.reduced_map import ReducedMap

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_ROUNDING = 1e-9  # an effect below this share of a spread is none
_OTHER_AGES = 0.01  # the weight of a jump whose age is no sensor's delay
_GENERIC = 0.37  # standard deviations from the mean: a state at which no derivative vanishes by symmetry


class Health(Enum):
    """Of a sensor, as in ``kernels/sensor_health.h``."""

    SOUND, MISSING, STUCK, CONTRADICTING = range(4)


class Event(Enum):
    """What a correction has done to the estimate, as in ``kernels/monitor.h``."""

    KEPT, DISTURBED, LOST, DIVERGED = range(4)


class Estimator(NamedTuple):
    """The design of an extended Kalman filter. It does not change, and a ``KalmanFilter`` runs it.

    Its state x is the sensors' own, and then the reduced model's z, which ends in the scaled parameters.
    The plant's state is origin + x @ vectors.
    """

    #: z' as a ReducedMap, or anything with its method ``at``. With no substeps, it is z after a step.
    dynamics: Any
    substeps: int
    dt: float
    sensors: ReducedMap
    #: The covariance that a step adds to x, and the variance of each reading.
    process: Array
    variances: Array
    #: What is known of x before the first reading.
    mean: Array
    covariance: Array
    vectors: Array
    origin: Array
    #: Takes (x, 1) to the coordinates of the controller.
    to_controller: Array
    #: Takes x to the offsets that the plant is estimated to add to the controls.
    to_offsets: Array
    lagging: SensorDynamics
    #: Whether it watches its innovations. Those in files of version 2 do not, and so keep their answers.
    is_watched: bool = True

    def predict(self, z: Array, u: Array, t: float) -> tuple[Array, Array]:
        """The state a step later, and entry [j, i] of its derivative by z[j]."""
        end = np.array(z, float)
        transition = np.empty((len(z), len(z)))
        dynamics = self._dynamics_struct()
        kernels.advance_estimate(dynamics, end, u, t, transition)
        _raise_pending(dynamics)
        return end, transition

    def true_values(self, x: Array, u: Array, t: float) -> tuple[Array, Array]:
        """What the sensors would read without lag or delay, and entry [j, i] of its derivative by x[j]."""
        held = self.lagging.size
        values, slopes = self.sensors.at(np.append(x[held:], u), t)
        return values, np.pad(slopes[: len(x) - held], ((held, 0), (0, 0)))

    def is_affected_by(self, entry: int, u: Array) -> bool:
        """Whether an entry of x acts on a reading or on another entry, at a generic state."""
        spreads = np.sqrt(self.covariance.diagonal())
        x = self.mean + _GENERIC * spreads
        held = self.lagging.size
        transition = self.predict(x[held:], u, 0.0)[1][entry - held]
        slopes = self.true_values(x, u, 0.0)[1][entry]
        moves = np.abs(transition) * spreads[entry] > _ROUNDING * spreads[held:]
        is_read = np.abs(slopes) * spreads[entry] > _ROUNDING * np.sqrt(self.variances)
        return bool(np.delete(moves, entry - held).any() or is_read.any())

    def struct(self, parameters: int, idle: Array) -> Struct:
        """The struct ``kalman_filter``. The last entries of x are so many ``parameters``.

        ``idle`` is the control that is held before the first step.
        """
        n = len(self.vectors)
        first_entry = len(self.origin) - parameters
        slopes = self.true_values(self.mean, idle, 0.0)[1]
        reading_variances = np.abs((slopes * (self.covariance @ slopes)).sum(axis=0)) + self.variances
        return Struct(
            "kalman_filter",
            m=len(idle),
            is_watched=self.is_watched,
            dynamics=self._dynamics_struct(),
            sensors=self.sensors.struct(),
            **{name: getattr(self.lagging, name) for name in ("transition", "inflow", "outflow", "direct")},
            process=self.process,
            variances=self.variances,
            ranges=np.sqrt(reading_variances),
            prior_mean=self.mean,
            prior_covariance=self.covariance,
            upset=self._jump_covariance(slopes, idle),
            parameter_offsets=self.origin[first_entry:],
            parameter_units=self.vectors[n - parameters :, first_entry:].diagonal(),
        )

    def _jump_covariance(self, slopes: Array, idle: Array) -> Array:
        """The covariance of x after a jump of the plant that a reading has just begun to show.

        The jump is as large as the prior's spread, and as old as that sensor's delay. Jumps of other ages
        count a little, as the model is linearised here. ``slopes`` are those of the ``true_values``.
        """
        lagging = self.lagging
        held = lagging.size
        # An offset of a reading alone is no part of the plant. If it could jump, it would excuse any fault.
        can_jump = (self.vectors.any(axis=1) | self.to_offsets.any(axis=1))[held:]
        spread = self.covariance[held:, held:] * np.outer(can_jump, can_jump)
        if not held:
            return spread
        step = np.zeros(self.covariance.shape)
        step[:held, :held] = lagging.transition
        step[held:, :held] = slopes[held:] @ lagging.inflow
        step[held:, held:] = self.predict(self.mean[held:], idle, 0.0)[1]
        carried = np.eye(len(step))[held:]
        covariance = np.zeros(step.shape)
        delays = lagging.first_responses()
        for age in range(lagging.longest_delay + 2):
            weight = 1.0 if age in delays else _OTHER_AGES
            covariance += weight * carried.T @ spread @ carried
            carried = carried @ step
        return covariance

    def _dynamics_struct(self) -> Struct:
        n = len(self.vectors) - self.lagging.size
        size = len(self.sensors.matrix)
        own_code: Callback | int = 0
        terms = self.dynamics
        if not isinstance(terms, ReducedMap):  # the kernel calls back into Python, and ignores the map
            own_code = _callback(self.dynamics, size, n)
            terms = ReducedMap(np.zeros((size, n)), np.zeros((1, n)), timing=np.array([0.0, 1.0, 0.0]))
        timing = {"dt": self.dt, "substeps": self.substeps}
        return Struct("filter_model", n=n, m=size - n, map=terms.struct(), own_code=own_code, **timing)


class KalmanFilter:
    """A running extended Kalman filter, which watches its innovations for failed sensors and for jumps.

    Parameters
    ----------
    estimator : Estimator
    parameters : int
        How many of the last entries of x are parameters.
    idle : array of shape (m,)
        The control that is held before the first step.

    Attributes
    ----------
    memory, health : array
        All that it keeps, as in ``kernels/monitor.h``.
    x, covariance : array
        The estimate. Both are views of the memory.
    """

    def __init__(self, estimator: Estimator, parameters: int, idle: Array) -> None:
        n = len(estimator.mean)
        self.struct = estimator.struct(parameters, idle)
        self._estimator = estimator
        self._idle = idle
        self._first = n - parameters
        self.memory = np.empty(kernels.monitor_memory(self.struct))
        self.health = np.empty(len(estimator.variances), int)
        self.x = self.memory[:n]
        self.covariance = self.memory[n : n + n * n].reshape(n, n)
        self.reset()

    def reset(self, state: Array | None = None) -> None:
        """Begin with the prior, or with a known ``state`` of the plant, which is given without parameters."""
        kernels.monitor_begin(self.struct, self.memory, self.health)
        if state is None:
            return
        estimator = self._estimator
        vectors = estimator.vectors[: self._first, : len(state)]
        known = np.flatnonzero(vectors.any(axis=1))
        # Each entry counts by how far it ranges, so that units do not matter.
        sizes = np.sqrt(estimator.covariance.diagonal()[known] @ vectors[known] ** 2)
        sizes[sizes == 0] = 1.0
        moved = state - (estimator.origin + self.x @ estimator.vectors)[: len(state)]
        self.x[known] += np.linalg.lstsq((vectors[known] / sizes).T, moved / sizes, rcond=None)[0]
        lagging = estimator.lagging
        self.x[: lagging.size] = estimator.true_values(self.x, self._idle, 0.0)[0] @ lagging.steady
        known = np.append(np.arange(lagging.size), known)
        self.covariance[known] = 0.0
        self.covariance[:, known] = 0.0

    @property
    def parameters(self) -> Array:
        """The estimates of the scaled parameters."""
        fields = self.struct.fields
        return fields["parameter_offsets"] + fields["parameter_units"] * self.x[self._first :]

    def predict(self, before: Array, u: Array, t: float) -> None:
        """Advance the estimate over the step from t under the control ``u``, which follows ``before``."""
        kernels.monitor_predict(self.struct, self.memory, before, u, t)
        _raise_pending(self.struct.fields["dynamics"])

    def correct(self, readings: Array, told: Array, u: Array, t: float) -> Event:
        """Correct the estimate by the readings. NaN marks a missing one, and a parameter that is not told."""
        return Event(kernels.monitor_correct(self.struct, self.memory, self.health, readings, told, u, t))


def _callback(dynamics: Any, size: int, n: int) -> Callback:
    """Let the kernel evaluate dynamics that have no program. They take ``size`` entries, and give ``n``."""

    def evaluate(w: Any, t: float, with_jacobian: bool, value: Any, jacobian: Any) -> None:
        rhs, slopes = dynamics.at(np.array(w[:size]), t, with_jacobian)
        np.ctypeslib.as_array(value, (n,))[:] = rhs
        if with_jacobian:
            np.ctypeslib.as_array(jacobian, (size, n))[:] = slopes

    return Callback(evaluate, _DOUBLES, ctypes.c_double, ctypes.c_bool, _DOUBLES, _DOUBLES)


def _raise_pending(dynamics: Struct) -> None:
    """Raise any error of a callback, which cannot pass through the kernel."""
    own_code = dynamics.fields["own_code"]
    if own_code:
        own_code.raise_pending()
