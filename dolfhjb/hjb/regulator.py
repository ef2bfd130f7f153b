"""The linear-quadratic regulator of a linearised system, clipped to the box."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.quadratic import Quadratic
from dolfhjb.dynamics.differences import difference_jacobian
from dolfhjb.dynamics.scales import Scales, balanced
from dolfhjb.dynamics.system import Dynamics, Points, ReducedSystem, System
from dolfhjb.errors import InputError

_WIDER_DIFFERENCES = 100  # times the usual step, as the Hessian takes differences of differences


class Gains(NamedTuple):
    """K and R^-1, and for the feedforward the rows of W = (discount - A + B K)^-1 B and of P W."""

    gain: Array
    weight: Array
    push: Array
    value_push: Array
    #: P itself, if it was formed.
    riccati: Array = np.empty(0)


class Regulator:
    """u = u0 - R^-1 (B' P + S') (y - y0), where P solves the continuous Riccati equation with the discount.

    A source, a target, or a point that is no equilibrium adds a feedforward term, which takes the present
    data as lasting. It communicates only if the system does.
    """

    def __init__(self, system: Dynamics, at: Points, gains: Gains) -> None:
        self._system = system
        self._y = at.y
        self._u = at.u
        self._gains = gains
        self._gain = gains.gain
        self._constant = None if system.problem.time_dependent else self._feedforward(at.t)

    @property
    def value(self) -> Quadratic:
        """The cost from a state on, if the point is a cheapest equilibrium and no bound binds."""
        return Quadratic(self._y[0], 0.0, 0 * self._y[0], self._gains.riccati)

    def __call__(self, y: Array, t: Array) -> Array:
        base = self._feedforward(t) if self._constant is None else self._constant
        return self._system.problem.controls.clip(base - (y - self._y) @ self._gain.T)

    def affine_form(self, t: Array) -> tuple[Array, Array]:
        """The offsets at these times and the gain of u = offset + gain y: the law before clipping."""
        base = self._feedforward(t) if self._constant is None else self._constant.repeat(len(t), axis=0)
        return base + self._y @ self._gain.T, -self._gain

    def _feedforward(self, t: Array) -> Array:
        system = self._system
        gains = self._gains
        d = system.size
        y = self._y.repeat(len(t), 0)
        u = self._u.repeat(len(t), 0)
        drift = system.solve_mass(system.force(y, u, t))
        slope = system.cost_gradient(y, u, t)
        load = (slope[:, :d] - slope[:, d:] @ gains.gain) @ gains.push.T + drift @ gains.value_push.T
        return u - (slope[:, d:] + load) @ gains.weight


def dense_gains(system: System | ReducedSystem, at: Points, scales: Scales) -> Gains:
    """The regulator's gains about the point ``at``. Raises InputError if no stabilising ones exist."""
    d = system.size
    sizes = scales.around(at.y, at.u)
    with np.errstate(all="ignore"):
        slopes, hessian = linearisation(system, at, sizes)
    a = slopes[:, :d]
    b = slopes[:, d:]
    cross = hessian[:d, d:]
    r = hessian[d:, d:]
    rate = system.problem.discount * np.eye(d)
    try:
        riccati = _riccati_solution(a - rate / 2, b, hessian, sizes)
        gain = np.linalg.solve(r, b.T @ riccati + cross.T)
        if np.linalg.eigvals(a - rate / 2 - b @ gain).real.max() >= 0:
            raise ValueError("the closed loop is unstable")
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(
            f"The Riccati equation has no solution at this state ({error}). LQR needs a cost on every "
            "control, and controls that can stabilise the linearised model."
        ) from error
    push = np.linalg.solve(rate - a + b @ gain, b).T
    return Gains(gain, np.linalg.inv(r), push, push @ riccati, riccati)


def regulator_if_any(system: System | ReducedSystem, at: Points, scales: Scales) -> Regulator | None:
    try:
        return Regulator(system, at, dense_gains(system, at, scales))
    except InputError as error:
        if error.__cause__ is None:  # the user's callback is at fault, and not the Riccati equation
            raise
        return None


def linearisation(system: System | ReducedSystem, at: Points, sizes: Array) -> tuple[Array, Array]:
    """The derivative of y' by (y, u), and the cost's Hessian."""
    if isinstance(system, ReducedSystem):
        return system.jacobian(*at)[0].T, system.cost_hessian(*at)[0]
    d = system.size
    slopes = system.force_pullback(*Points(*(part.repeat(d, 0) for part in at)), system.solve_mass(np.eye(d)))
    hessian = difference_jacobian(system.cost_gradient, *at, _WIDER_DIFFERENCES * sizes)[0]
    if system.has_constraints:  # what is inconsistent is made to decay, unseen by the cost and the controls
        keep = scipy.linalg.block_diag(system.consistent(np.eye(d)).T, np.eye(len(hessian) - d))
        slopes = slopes @ keep
        hessian = keep.T @ hessian @ keep
        slopes[:, :d] -= np.abs(slopes.diagonal()).max() * (np.eye(d) - keep[:d, :d])
    return slopes, (hessian + hessian.T) / 2


def _riccati_solution(a: Array, b: Array, hessian: Array, sizes: Array) -> Array:
    """From the stable subspace of the Hamiltonian matrix (Laub, 1979), in units of the states' scales.

    SciPy's solver takes a pencil of twice the order, and ten times as long.
    """
    d = len(a)
    state = sizes[:d, None]
    a = a * state.T / state
    b = b * sizes[d:] / state
    hessian = hessian * np.outer(sizes, sizes)
    q = hessian[:d, :d]
    cross = hessian[:d, d:]
    r = hessian[d:, d:]
    np.linalg.cholesky(r)  # raises unless every control has a cost
    a = a - b @ np.linalg.solve(r, cross.T)
    q = q - cross @ np.linalg.solve(r, cross.T)
    gain = b @ np.linalg.solve(r, b.T)
    # Balancing one row at a time cannot find the unit of the cost.
    cost = np.sqrt(np.abs(q).max() / np.abs(gain).max()) if q.any() and gain.any() else 1.0
    q = q / cost
    gain = gain * cost
    hamiltonian, units = balanced(np.block([[a, -gain], [-q, -a.T]]))
    _, vectors, stable = scipy.linalg.schur(hamiltonian, sort="lhp")
    if stable != d:
        raise ValueError("a mode neither grows nor decays, and the controls or the cost do not reach it")
    states, costates = np.split(units[:, None] * vectors[:, :d], 2)
    solution = np.linalg.solve(states.T, costates.T)
    return cost * (solution + solution.T) / (2 * state * state.T)
