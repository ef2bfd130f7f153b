"""One step of M y' = force, with a fixed matrix W treated implicitly or exactly and the rest explicitly.

Both schemes keep their order whatever W is, and are linear in the state and the stage forces. So the same
``advance`` carries states and their perturbations, and ``adjoint`` is its transpose.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.blas import daxpy

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.krogstad import BASES, TERMS, krogstad_matrices
from dolfhjb.dynamics.scales import balanced
from dolfhjb.dynamics.system import Dynamics, LinearPart

StageMap = Callable[[int, Array], Array]


class Attempt(NamedTuple):
    """The stages and the new state.

    ``error(weights, allowed)`` estimates each row's error, relative to ``weights``, and ``explicit_error``
    the part of it that a better W would remove. ``frozen(weights)`` tests whether W is too stiff.
    """

    stages: list[Array]
    end: Array
    error: Callable[[Array, float], Array]
    explicit_error: Callable[[Array], Array]
    frozen: Callable[[Array], Array]


class Scheme(Protocol):
    #: Times of the stages and their weights in the cost, as fractions of the step.
    times: tuple[float, ...]
    weights: tuple[float, ...]
    #: The times at which the stages' forces read their data.
    force_times: tuple[float, ...]
    #: Relative size of the error estimate up to which a step stands, and beyond which W is renewed.
    tolerance: float
    unstable: float

    def advance(self, force: StageMap, y: Array) -> Attempt:
        """Step from ``y``, where ``force(i, stage)`` is the force at stage i."""

    def adjoint(self, pullback: StageMap, costate: Array, loads: list[Array]) -> Array:
        """The derivative by y of costate . end + sum of loads[i] . stages[i]."""


def row_size(rows: Array) -> Array:
    return np.abs(rows).max(axis=1)


def relative_size(rows: Array, weights: Array) -> Array:
    """``row_size(rows / weights)``, with fewer passes over long rows."""
    if weights.shape[1] == 1:
        return np.maximum(rows.max(axis=1), -rows.min(axis=1)) / weights[:, 0]
    shares = rows / weights
    return np.abs(shares, out=shares).max(axis=1)


def _sum(factors: tuple[float, ...], terms: tuple[Array, ...]) -> Array:
    """Of the terms times their factors, by BLAS, which needs no temporary arrays."""
    total = (factors[0] * terms[0]).ravel()
    for factor, term in zip(factors[1:], terms[1:], strict=True):
        total = daxpy(term.ravel(), total, a=factor) if total.size else total
    return total.reshape(terms[0].shape)


# A force should have died away if W expects it to change by the first share of itself. It has not if it
# changed by less than the second share of that. The third is a move of the state that is more than rounding.
EXPECTED_SHARE, CHANGED_SHARE, LEAST_MOVE = 0.8, 0.3, 1e-11


def _too_stiff(
    move: Callable[[], Array], force: Array, change: Array, expected: Array, weights: Array, masses: Array
) -> Array:
    """Rows whose force, by W, should have died away over the move to a stage, and hardly changed.

    Such a W freezes the state, and damps the error estimate with it.
    """
    force_weights = weights * masses
    size = relative_size(expected, force_weights)
    suspect = relative_size(change, force_weights) < CHANGED_SHARE * size
    if not suspect.any():
        return suspect
    suspect &= size > EXPECTED_SHARE * relative_size(force, force_weights)
    return suspect & (relative_size(move(), weights) > LEAST_MOVE)


class ExponentialScheme:
    """Krogstad's fourth-order exponential Runge-Kutta scheme, with dense matrices."""

    times: tuple[float, ...] = (0.0, 0.5, 0.5, 1.0)
    force_times = times
    weights: tuple[float, ...] = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
    tolerance = 1e-3  # the estimate is that of a second-order step, so the error is far smaller
    unstable = 0.3

    def __init__(self, dynamics: Dynamics, linear: LinearPart, h: float) -> None:
        identity = np.eye(dynamics.size)
        self._linear = linear.apply(identity)  # transposed, as states are rows
        inverse_mass = dynamics.solve_mass(identity)
        self._masses, generator = 1 / np.abs(inverse_mass.diagonal()), self._linear @ inverse_mass
        scaled, units = balanced(generator)
        self._stiff = h / 2 * np.abs(scaled).sum(axis=0).max() > 1
        self._matrices = inverse_mass @ krogstad_matrices(generator, float(h), 1 / units)[:-1]

    def advance(self, force: StageMap, y: Array) -> Attempt:
        stages, remainders, linear = [y], [force(0, y)], []
        for i, base in enumerate(BASES):
            if i:
                linear.append((stages[i] - y) @ self._linear)
                remainders.append(force(i, stages[i]) - remainders[0] - linear[-1])
            stages.append(sum((remainders[j] @ matrix for j, matrix in self._terms(i)), stages[base]))

        def frozen(weights: Array) -> Array:
            if not self._stiff:
                return np.zeros(len(y), bool)
            change = remainders[1] + linear[0]
            return _too_stiff(lambda: stages[1] - y, remainders[0], change, linear[0], weights, self._masses)

        def error(weights: Array, allowed: float = 0.0) -> Array:
            return relative_size(stages[4] - stages[3], weights)

        return Attempt(stages[:4], stages[4], error, error, frozen)

    def adjoint(self, pullback: StageMap, costate: Array, loads: list[Array]) -> Array:
        stages, remainders = np.array([*loads, costate]), np.zeros((4, *costate.shape))
        for i in reversed(range(4)):
            stages[BASES[i]] += stages[i + 1]
            for j, matrix in self._terms(i):
                remainders[j] += stages[i + 1] @ matrix.T
            stages[i] += pullback(i, remainders[i])
            if i:
                linear = remainders[i] @ self._linear.T
                remainders[0] -= remainders[i]
                stages[i] -= linear
                stages[0] += linear
        return stages[0]

    def _terms(self, i: int) -> list[tuple[int, Array]]:
        return [(j, self._matrices[n]) for n, (stage, j) in enumerate(TERMS) if stage == i]


_GAMMA = 1 - math.sqrt(0.5)


class ImplicitScheme:
    """The L-stable second-order scheme (2, 2, 2) of Ascher, Ruuth and Spiteri: two sparse solves a step."""

    times: tuple[float, ...] = (0.0, _GAMMA, 1.0)
    weights: tuple[float, ...] = (0.0, 1 - _GAMMA, _GAMMA)
    # With these, data that are linear in time act as in the implicit half. At the stages' own times, a stiff
    # source such as a moving boundary value would lag, and cost an order.
    force_times: tuple[float, ...] = (_GAMMA, 2 * _GAMMA * (1 - _GAMMA))
    tolerance = 5e-3  # the estimate is that of a first-order step
    unstable = 0.1

    def __init__(self, dynamics: Dynamics, linear: LinearPart, h: float) -> None:
        self._h, self._mass, self._solve = h, dynamics.mass, linear.solver(_GAMMA * h)
        self._masses, self._symmetric = dynamics.mass_diagonal(), linear.is_symmetric(dynamics.size)

    def advance(self, force: StageMap, y: Array) -> Attempt:
        h, first = self._h, force(0, y)
        slope = self._solve(first, False)
        stage, linear_force = _sum((1.0, _GAMMA * h), (y, slope)), self._mass(slope)
        second, share = force(1, stage), 1 / (2 * _GAMMA)
        load = _sum((_GAMMA, 1 - _GAMMA - share, share), (first, linear_force, second))
        end = _sum((1.0, h), (y, self._solve(load, False)))

        def explicit_error(weights: Array, rows: Array | slice = slice(None)) -> Array:
            correction = h * share * (second[rows] - linear_force[rows])
            return relative_size(self._solve(correction, False), weights[rows])

        def error(weights: Array, allowed: float) -> Array:
            rough = _sum((1.0, -1.0, -h), (end, y, slope))
            estimate = relative_size(rough, weights)
            doubtful = np.isfinite(estimate) & (estimate > allowed)
            # A solve filters out stiff transients, which are damped and need no resolving. The errors of a
            # symmetric W all die with their modes, whereas those in the phase of a wave add up.
            if doubtful.any() and self._symmetric:
                estimate[doubtful] = explicit_error(weights, doubtful)
            elif doubtful.any():
                filtered = self._solve(self._mass(rough[doubtful]), False)
                estimate[doubtful] = relative_size(filtered, weights[doubtful])
            return estimate

        def frozen(weights: Array) -> Array:
            changes = second - first, linear_force - first
            return _too_stiff(lambda: stage - y, first, *changes, weights, self._masses)

        return Attempt([y, stage, end], end, error, explicit_error, frozen)

    def adjoint(self, pullback: StageMap, costate: Array, loads: list[Array]) -> Array:
        h, at_end = self._h, costate + loads[2]
        combined = h * self._solve(at_end, True)
        at_stage = loads[1] + pullback(1, combined / (2 * _GAMMA))
        at_slope = _GAMMA * h * at_stage + (1 - _GAMMA - 1 / (2 * _GAMMA)) * self._mass(combined)
        return at_end + at_stage + loads[0] + pullback(0, _GAMMA * combined + self._solve(at_slope, True))
