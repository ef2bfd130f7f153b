"""The expansion of steps that pass through actuators and check limits, by the chain rule over their pieces.

``discrete/actuated_step.py`` describes such a step. Derivatives are by x = (z, u) at its beginning.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.expansion import Expansion
from dolfhjb.discrete.actuated_step import ActuatedStep, Surroundings
from dolfhjb.dynamics.limits import RowFunction
from dolfhjb.dynamics.system import Points


class SmoothRows(RowFunction, Protocol):
    """The limits of a reduced model."""

    is_affine: bool

    def derivatives(self, points: Points, multipliers: Array | None) -> tuple[Array, Array | None]:
        """The Jacobians by (z, u), shaped (n, r + m, rows), and Hessians of ``multipliers . values``."""


class LinearRows(NamedTuple):
    """In step k, row i is values[k, i] + slopes[k, i] . x. The rate's bounds follow the checks."""

    values: Array
    slopes: Array


def expand_actuated(
    step: ActuatedStep,
    around: Surroundings,
    t: Array,
    expand_piece: Callable[[Points, float], Expansion],
    multipliers: Array | None,
) -> tuple[Expansion, LinearRows]:
    """The expansion of the steps and their linearised rows. No two steps share a matrix.

    Parameters
    ----------
    step : ActuatedStep
        All steps of a path as one batch, from the dynamics' times ``t`` on.
    expand_piece : callable
        ``expand_piece(points, length)`` expands the dynamics alone.
    multipliers : array of shape (n, rows), optional
        They weigh the curvature of the limits, which is added to the cost's.
    """
    chain = _Chain(around, len(t), step.end.shape[1], len(around.actuation.moves), multipliers)
    for taken in step.pieces:
        start = t + taken.piece.offset
        chain.hold(taken.piece.has_arrived)
        before = chain.carry.copy()
        own = expand_piece(Points(taken.y, taken.u, start), taken.piece.length)
        chain.add_piece(own, math.exp(-around.discount * taken.piece.offset))
        if around.limits:
            chain.add_checks(Points(taken.end, taken.u, start + taken.piece.length), chain.carry, slice(None))
            if around.limits.rows.jumps.any():
                chain.add_checks(Points(taken.y, taken.u, start), before, around.limits.rows.jumps)
    values = [step.excesses] if around.limits else [np.zeros((len(t), 0))]
    if around.memory:
        values += chain.add_moves(step.move)
    return chain.expansion(), LinearRows(np.hstack(values), np.concatenate(chain.slopes, axis=1))


class _Chain:
    """The expansion of n steps in the making.

    Entry [k, j, i] of ``carry`` is the derivative by x[j] of entry i of the present state and the held
    control.
    """

    def __init__(self, around: Surroundings, n: int, r: int, m: int, multipliers: Array | None) -> None:
        self._around = around
        self._r = r
        self._multipliers = multipliers
        self._controls = np.arange(r, r + m)
        self.carry = np.tile(np.eye(r + m), (n, 1, 1))
        self.slopes = [np.zeros((n, 0, r + m))]
        self._costs = np.zeros(n)
        self._gradients = np.zeros((n, r + m))
        self._hessians = np.zeros(self.carry.shape)
        self._curvatures: Array | None = None

    def hold(self, has_arrived: Array) -> None:
        controls = self._controls
        self.carry[:, controls, controls] = has_arrived
        memory = self._around.memory
        if memory:
            self.carry[:, controls - len(controls), controls] = np.where(has_arrived, 0.0, memory.unit)

    def add_piece(self, own: Expansion, weight: float) -> None:
        self._costs += weight * own.costs
        self._gradients += weight * (self.carry @ own.gradients[:, :, None])[..., 0]
        self._hessians += weight * _carried(self.carry, own.hessians)
        if own.curvatures is not None:
            curvatures = weight * _carried(self.carry, own.curvatures)
            self._curvatures = curvatures if self._curvatures is None else self._curvatures + curvatures
        self.carry[:, :, : self._r] = self.carry @ _for_each_step(own.jacobians, len(self.carry))

    def add_checks(self, points: Points, carry: Array, chosen: Array | slice) -> None:
        limits: SmoothRows = self._around.limits  # type: ignore[assignment]
        weights = None
        if self._multipliers is not None and not limits.is_affine:
            first = sum(part.shape[1] for part in self.slopes)
            weights = np.zeros((len(carry), limits.rows.size))
            weights[:, chosen] = self._multipliers[:, first : first + weights[:, chosen].shape[1]]
        jacobians, curvatures = limits.derivatives(points, weights)
        self.slopes.append((carry @ jacobians[:, :, chosen]).swapaxes(1, 2))
        if curvatures is not None:
            self._hessians += _carried(carry, curvatures)

    def add_moves(self, moves: Array) -> list[Array]:
        """Charge them, and let each control replace the last. Return the values of the rate's rows."""
        actuation = self._around.actuation
        memory = self._around.memory
        assert memory
        controls = self._controls
        last = controls - len(controls)
        by_x = np.zeros((len(controls), self.carry.shape[1]))
        by_x[:, controls] = np.eye(len(controls))
        by_x[:, last] = -np.diag(memory.unit)
        self._costs += moves**2 @ actuation.move_weights
        self._gradients += 2 * (moves * actuation.move_weights) @ by_x
        self._hessians += 2 * by_x.T * actuation.move_weights @ by_x
        self.carry[:, :, last] = 0.0
        self.carry[:, controls, last] = 1 / memory.unit
        if not actuation.has_rate:
            return []
        slopes = by_x / actuation.moves[:, None]
        self.slopes.append(np.tile(np.vstack([-slopes, slopes]), (len(moves), 1, 1)))
        return [-moves / actuation.moves - 1, moves / actuation.moves - 1]

    def expansion(self) -> Expansion:
        jacobians = np.ascontiguousarray(self.carry[:, :, : self._r])
        return Expansion(self._costs, self._gradients, jacobians, self._hessians, self._curvatures)


def _for_each_step(shared: Array, steps: int) -> Array:
    """From matrices that each serve an equal stretch of the steps."""
    return shared if len(shared) in (1, steps) else shared[np.arange(steps) * len(shared) // steps]


def _carried(carry: Array, seconds: Array) -> Array:
    return carry @ _for_each_step(seconds, len(carry)) @ carry.swapaxes(1, 2)
