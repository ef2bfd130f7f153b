"""The extended Kalman filter on a reduced model. ``c/controller.c`` takes the same steps.

A nonlinear model moves by the exponential Rosenbrock scheme exprb32 (Hochbruck, Ostermann and Schweitzer,
2009), with phi_1(h J) replaced by an L-stable polynomial in S = (1 - gamma h J)^-1 of third order. Readings
are taken in one at a time, in Joseph's form, so a missing one is just left out. A quadratic reading gets the
terms of the Gaussian second-order filter.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.runtime.reduced_map import ReducedMap

GAMMA = 0.435866521508459
_CUBIC = 0.5 / GAMMA + GAMMA - 2
_SQUARE = 1 - GAMMA - _CUBIC
#: A scaled parameter is never estimated beyond this, as a coefficient might then lose its sign.
FARTHEST_PARAMETER = 1.2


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
        n, identity = len(z), np.eye(len(z))
        if not self.substeps:
            end, jacobian = self.dynamics.at(np.append(z, u), t)
            return end, jacobian[:n]
        h, transition = self.dt / self.substeps, identity
        for middle in t + h * (np.arange(self.substeps) + 0.5):
            force, jacobian = self.dynamics.at(np.append(z, u), middle)
            if not np.isfinite(jacobian).all():
                return z * np.nan, transition
            inverse = np.linalg.inv(identity - GAMMA * h * jacobian[:n])
            factor = GAMMA * identity + inverse @ (_SQUARE * identity + _CUBIC * inverse)
            move = h * force @ inverse @ factor
            remainder = (
                self.dynamics.at(np.append(z + move, u), middle, False)[0] - force - move @ jacobian[:n]
            )
            z = z + move + h / 3 * remainder @ inverse
            transition = transition @ (identity + (inverse - identity) @ factor / GAMMA)
        return z, transition


class KalmanFilter:
    """The estimate ``z`` and its covariance."""

    def __init__(self, estimator: Estimator, parameters: int) -> None:
        self._estimator, self._first = estimator, len(estimator.mean) - parameters
        entries = slice(len(estimator.origin) - parameters, None)
        self._offsets = estimator.origin[entries]
        self._units = estimator.vectors[self._first :, entries].diagonal()
        self.reset()

    def reset(self) -> None:
        self.z, self.covariance = self._estimator.mean.copy(), self._estimator.covariance.copy()

    @property
    def parameters(self) -> Array:
        return self._offsets + self._units * self.z[self._first :]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.z).all() and np.isfinite(self.covariance).all())

    def predict(self, u: Array, t: float) -> None:
        self.z, transition = self._estimator.predict(self.z, u, t)
        spread = transition.T @ self.covariance @ transition
        self.covariance = (spread + spread.T) / 2 + self._estimator.process

    def correct(self, readings: Array, told: Array, u: Array, t: float) -> None:
        """NaN marks a reading that is missing, and a scaled parameter that is not told."""
        z, covariance, known = self.z, self.covariance, self._first + np.flatnonzero(~np.isnan(told))
        z[known] = ((told - self._offsets) / self._units)[known - self._first]
        covariance[known], covariance[:, known] = 0.0, 0.0
        before, (expected, slopes) = z.copy(), self._estimator.sensors.at(np.append(z, u), t)
        variances = self._estimator.variances
        hessians = self._estimator.sensors.hessians
        if hessians.size:  # the mean and the variance of the quadratic part
            bent = np.moveaxis(hessians[: len(z), : len(z)], 2, 0) @ covariance
            expected = expected + np.einsum("kii->k", bent) / 2
            variances = variances + np.einsum("kij,kji->k", bent, bent) / 2
        for i in np.flatnonzero(~np.isnan(readings)).tolist():
            row = slopes[: len(z), i]
            shared = covariance @ row
            variance = row @ shared + variances[i]
            gain = shared / variance
            z += gain * (readings[i] - expected[i] - row @ (z - before))
            cross = np.outer(gain, shared)
            covariance += variance * np.outer(gain, gain) - (cross + cross.T)
        if len(told):
            within = np.where(
                np.isnan(told), self.parameters.clip(-FARTHEST_PARAMETER, FARTHEST_PARAMETER), told
            )
            z[self._first :] = (within - self._offsets) / self._units
