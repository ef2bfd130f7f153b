"""The extended Kalman filter on a reduced model. ``kernels/kalman.h`` takes its steps."""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.kernels.library import Callback, Struct, kernels
from dolfhjb.runtime.reduced_map import ReducedMap

_DOUBLES = ctypes.POINTER(ctypes.c_double)


class Estimator(NamedTuple):
    """The state is origin + z @ vectors. Its last entries are the scaled parameters, as are those of z."""

    #: z' as a ReducedMap, or anything with its method ``at``. With no substeps, it is z after a step.
    dynamics: Any
    substeps: int
    dt: float
    sensors: ReducedMap
    #: The covariance that a step adds to z, and the variance of each reading.
    process: Array
    variances: Array
    #: What is known of z before the first reading.
    mean: Array
    covariance: Array
    vectors: Array
    origin: Array
    #: Takes (z, 1) to the coordinates of the controller.
    to_controller: Array

    def predict(self, z: Array, u: Array, t: float) -> tuple[Array, Array]:
        """The state a step later, and entry [j, i] of its derivative by z[j]."""
        end = np.array(z, float)
        transition = np.empty((len(z), len(z)))
        dynamics = self._dynamics_struct()
        kernels.advance_estimate(dynamics, end, u, t, transition)
        _raise_pending(dynamics)
        return end, transition

    def struct(self, parameters: int) -> Struct:
        """For a filter that treats the last entries of z as so many parameters."""
        n = len(self.vectors)
        first_entry = len(self.origin) - parameters
        return Struct(
            "kalman_filter",
            m=len(self.sensors.matrix) - n,
            dynamics=self._dynamics_struct(),
            sensors=self.sensors.struct(),
            process=self.process,
            variances=self.variances,
            parameter_offsets=self.origin[first_entry:],
            parameter_units=self.vectors[n - parameters :, first_entry:].diagonal(),
        )

    def _dynamics_struct(self) -> Struct:
        n = len(self.vectors)
        size = len(self.sensors.matrix)
        own_code: Callback | int = 0
        terms = self.dynamics
        if not isinstance(terms, ReducedMap):
            own_code = _callback(self.dynamics, size, n)
            terms = ReducedMap(np.zeros((size, n)), np.zeros((1, n)), np.array([0.0, 1.0, 0.0]))
        timing = {"dt": self.dt, "substeps": self.substeps}
        return Struct("filter_model", n=n, m=size - n, map=terms.struct(), own_code=own_code, **timing)


class KalmanFilter:
    """The estimate ``z`` and its covariance."""

    def __init__(self, estimator: Estimator, parameters: int) -> None:
        self._estimator = estimator
        self._first = len(estimator.mean) - parameters
        self._struct = estimator.struct(parameters)
        self.reset()

    def reset(self) -> None:
        self.z, self.covariance = self._estimator.mean.copy(), self._estimator.covariance.copy()

    @property
    def parameters(self) -> Array:
        fields = self._struct.fields
        return fields["parameter_offsets"] + fields["parameter_units"] * self.z[self._first :]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.z).all() and np.isfinite(self.covariance).all())

    def predict(self, u: Array, t: float) -> None:
        kernels.kalman_predict(self._struct, self.z, self.covariance, u, t)
        _raise_pending(self._struct.fields["dynamics"])

    def correct(self, readings: Array, told: Array, u: Array, t: float) -> None:
        """NaN marks a reading that is missing, and a scaled parameter that is not told."""
        kernels.kalman_correct(self._struct, self.z, self.covariance, readings, told, u, t)


def _callback(dynamics: Any, size: int, n: int) -> Callback:
    def evaluate(w: Any, t: float, with_jacobian: bool, value: Any, jacobian: Any) -> None:
        force, slopes = dynamics.at(np.array(w[:size]), t, with_jacobian)
        np.ctypeslib.as_array(value, (n,))[:] = force
        if with_jacobian:
            np.ctypeslib.as_array(jacobian, (size, n))[:] = slopes

    return Callback(evaluate, _DOUBLES, ctypes.c_double, ctypes.c_bool, _DOUBLES, _DOUBLES)


def _raise_pending(dynamics: Struct) -> None:
    if own_code := dynamics.fields["own_code"]:
        own_code.raise_pending()
