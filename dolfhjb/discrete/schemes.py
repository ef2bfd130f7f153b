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
from dolfhjb._support.partition import UNSPLIT, Partition
from dolfhjb.discrete.krogstad import BASES, TERMS, krogstad_matrices
from dolfhjb.dynamics.scales import balanced
from dolfhjb.dynamics.system import Dynamics, LinearPart

StageMap = Callable[[int, Array], Array]

# Beyond a jump a force is constant, to within this share of the jump.
CHATTER = 0.1
# W damps an entry if it takes away more than this share of its force by stage 1.
DAMPED = 0.5
# The gap between stages 1 and 2 of a damped entry counts as an error, with this factor.
GAP_FACTOR = 0.01


class FirstStage(NamedTuple):
    """What happened between the start of an attempt and its stage 1."""

    move: Array
    #: The force at the start, its change, and the change that W predicts.
    force: Array
    change: Array
    expected: Array
    #: The diagonal of the mass matrix.
    masses: Array

    def is_damped(self) -> Array:
        return np.abs(self.expected) > DAMPED * np.abs(self.force)


class Attempt(NamedTuple):
    """The stages and the new state, with what is needed to judge them."""

    stages: list[Array]
    end: Array
    #: (weights, allowed error) -> an estimate of each row's error, relative to the weights
    error: Callable[[Array, float], Array]
    #: weights -> the part of that error which a better W would remove
    explicit_error: Callable[[Array], Array]
    #: None if W is too soft to damp anything.
    first_stage: Callable[[], FirstStage | None]
    #: Of the entries that turn back after stage 1, those that only crossed a jump of the force.
    chatters: Callable[[], Array]


class Scheme(Protocol):
    #: Times of the stages and their weights in the cost, as fractions of the step.
    times: tuple[float, ...]
    weights: tuple[float, ...]
    #: The times at which the stages' forces read their data.
    force_times: tuple[float, ...]
    #: Relative size of the error estimate up to which a step stands, and beyond which W is renewed.
    tolerance: float
    unstable: float
    #: W is tested in the fields where it takes away more than this share of the force by stage 1.
    damped_share: float

    def advance(self, force: StageMap, y: Array) -> Attempt:
        """Step from ``y``, where ``force(i, stage)`` is the force at stage i. It may adjust the stage."""

    def adjoint(self, pullback: StageMap, costate: Array, loads: list[Array]) -> Array:
        """The derivative by y of costate . end + sum of loads[i] . stages[i]."""


def relative_size(rows: Array, weights: Array, layout: Partition = UNSPLIT) -> Array:
    """The largest entry of each row of ``abs(rows / weights)``."""
    shares = rows / weights
    return layout.largest(np.abs(shares, out=shares))


def _sum(factors: tuple[float, ...], terms: tuple[Array, ...]) -> Array:
    """Of the terms times their factors, by BLAS, which needs no temporary arrays."""
    total = (factors[0] * terms[0]).ravel()
    for factor, term in zip(factors[1:], terms[1:], strict=True):
        total = daxpy(term.ravel(), total, a=factor) if total.size else total
    return total.reshape(terms[0].shape)


class ExponentialScheme:
    """Krogstad's fourth-order exponential Runge-Kutta scheme, with dense matrices.

    It integrates the part W y of the right-hand side exactly, and the remainder explicitly. The module
    ``krogstad`` gives its coefficients.

    Parameters
    ----------
    dynamics : Dynamics
        The system, of which the scheme reads the mass matrix M.
    linear : LinearPart
        The matrix W.
    h : float
        The length of a step.
    """

    times: tuple[float, ...] = (0.0, 0.5, 0.5, 1.0)
    force_times = times
    weights: tuple[float, ...] = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
    tolerance = 1e-3  # the estimate is that of a second-order step, so the error is far smaller
    unstable = 0.3
    damped_share = 0.8
    _has_stiff_remainder = False

    def __init__(self, dynamics: Dynamics, linear: LinearPart, h: float) -> None:
        identity = np.eye(dynamics.size)
        self._linear = linear.apply(identity)  # transposed, as states are rows
        inverse_mass = dynamics.solve_mass(identity)
        self._masses = 1 / np.abs(inverse_mass.diagonal())
        generator = self._linear @ inverse_mass
        scaled, units = balanced(generator)
        self._stiff = h / 2 * np.abs(scaled).sum(axis=0).max() > 1
        self._has_stiff_remainder = self._stiff and not (dynamics.affine or dynamics.has_multipliers)
        self._matrices = inverse_mass @ krogstad_matrices(generator, float(h), 1 / units)[:-1]

    def advance(self, force: StageMap, y: Array) -> Attempt:
        stages = [y]
        remainders = [force(0, y)]
        linear = []
        for i, base in enumerate(BASES):
            if i:
                change = force(i, stages[i]) - remainders[0]
                linear.append((stages[i] - y) @ self._linear)
                remainders.append(change - linear[-1])
            increments = (remainders[j] @ matrix for j, matrix in self._terms(i))
            stages.append(sum(increments, start=stages[base]))

        def first_stage() -> FirstStage | None:
            if not self._stiff:
                return None
            move = remainders[0] @ self._matrices[0]  # the stage may have lost it in rounding
            change = remainders[1] + linear[0]
            return FirstStage(move, remainders[0], change, move @ self._linear, self._masses)

        def error(weights: Array, allowed: float = 0.0) -> Array:
            estimate = relative_size(stages[4] - stages[3], weights)
            if self._has_stiff_remainder:
                # When a fast second-order reaction overshoots, stage 3 happens to do so by as much.
                gap = GAP_FACTOR * (stages[2] - stages[1])
                is_large = (relative_size(gap, weights) > allowed).any()
                first = first_stage() if is_large else None
                if first:
                    damped_gap = np.where(first.is_damped(), gap, 0.0)
                    return np.maximum(estimate, relative_size(damped_gap, weights))
            return estimate

        def chatters() -> Array:
            # Stage 2 is back on the side of the start, so its force is that of the start again.
            move = stages[1] - y
            return np.abs(stages[3] - y - 2 * move) <= CHATTER * np.abs(move)

        return Attempt(stages[:4], stages[4], error, error, first_stage, chatters)

    def adjoint(self, pullback: StageMap, costate: Array, loads: list[Array]) -> Array:
        stages = np.array([*loads, costate])
        remainders = np.zeros((4, *costate.shape))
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
    """The L-stable second-order scheme (2, 2, 2) of Ascher, Ruuth and Spiteri, for sparse systems.

    It treats the part W y of the right-hand side implicitly, and the remainder explicitly. A step takes two
    solves with M - gamma h W, where gamma = 1 - sqrt(1/2). The arguments are those of ``ExponentialScheme``.
    """

    times: tuple[float, ...] = (0.0, _GAMMA, 1.0)
    weights: tuple[float, ...] = (0.0, 1 - _GAMMA, _GAMMA)
    # With these, data that are linear in time act as in the implicit half. At the stages' own times, a stiff
    # source such as a moving boundary value would lag, and cost an order.
    force_times: tuple[float, ...] = (_GAMMA, 2 * _GAMMA * (1 - _GAMMA))
    tolerance = 5e-3  # the estimate is that of a first-order step
    unstable = 0.1
    damped_share = 0.4
    _has_stiff_remainder = False

    def __init__(self, dynamics: Dynamics, linear: LinearPart, h: float) -> None:
        self._h = h
        self._mass = dynamics.mass
        self._solve = linear.solver(_GAMMA * h)
        self._layout = dynamics.layout
        self._masses = dynamics.mass_diagonal()
        self._symmetric = linear.is_symmetric(dynamics.size)
        self._has_stiff_remainder = not (dynamics.affine or dynamics.has_multipliers)

    def advance(self, force: StageMap, y: Array) -> Attempt:
        h = self._h
        first = force(0, y)
        slope = self._solve(first, False)
        stage = _sum((1.0, _GAMMA * h), (y, slope))
        linear_force = self._mass(slope)
        second = force(1, stage)
        share = 1 / (2 * _GAMMA)
        load = _sum((_GAMMA, 1 - _GAMMA - share, share), (first, linear_force, second))
        end = _sum((1.0, h), (y, self._solve(load, False)))

        def explicit_error(weights: Array, rows: Array | slice = slice(None)) -> Array:
            correction = h * share * (second[rows] - linear_force[rows])
            return relative_size(self._solve(correction, False), weights[rows], self._layout)

        def error(weights: Array, allowed: float) -> Array:
            rough = _sum((1.0, -1.0, -h), (end, y, slope))
            estimate = relative_size(rough, weights, self._layout)
            doubtful = np.isfinite(estimate) & (estimate > allowed)
            # A solve filters out stiff transients, which are damped and need no resolving. The errors of a
            # symmetric W all die with their modes, whereas those in the phase of a wave add up.
            if doubtful.any() and self._symmetric:
                estimate[doubtful] = explicit_error(weights, doubtful)
            elif doubtful.any():
                filtered = self._solve(self._mass(rough[doubtful]), False)
                estimate[doubtful] = relative_size(filtered, weights[doubtful], self._layout)
                if self._has_stiff_remainder:  # the filter would also hide that a fast reaction overshoots
                    estimate[doubtful] = np.maximum(estimate[doubtful], explicit_error(weights, doubtful))
            return estimate

        def first_stage() -> FirstStage:
            return FirstStage(_GAMMA * h * slope, first, second - first, linear_force - first, self._masses)

        def chatters() -> Array:
            return np.abs(force(1, 2 * stage - y) - second) <= CHATTER * np.abs(second - first)

        return Attempt([y, stage, end], end, error, explicit_error, first_stage, chatters)

    @staticmethod
    def first_order_gap(stages: list[Array]) -> Array:
        """The end of a step, less that of a first-order step. It is several times the step's own error."""
        y, stage, end = stages
        return _sum((1.0, 1 / _GAMMA - 1, -1 / _GAMMA), (end, y, stage))

    def adjoint(self, pullback: StageMap, costate: Array, loads: list[Array]) -> Array:
        h = self._h
        at_end = costate + loads[2]
        combined = h * self._solve(at_end, True)
        at_stage = loads[1] + pullback(1, combined / (2 * _GAMMA))
        at_slope = _GAMMA * h * at_stage + (1 - _GAMMA - 1 / (2 * _GAMMA)) * self._mass(combined)
        return at_end + at_stage + loads[0] + pullback(0, _GAMMA * combined + self._solve(at_slope, True))
