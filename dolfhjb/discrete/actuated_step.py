"""A step through the actuators, with the checks of the limits along it.

The state ends in the last control w, if the actuators remember it. In each piece of the step, a control is w
until the new u arrives. The step then costs the move from w to u as well, and u takes the place of w.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import UNSPLIT, Partition
from dolfhjb.dynamics.actuators import Actuation, Piece
from dolfhjb.dynamics.limits import RowFunction


class Memory(NamedTuple):
    """The last control is offset + unit * (the last m entries of a state)."""

    offset: Array
    unit: Array

    def read(self, y: Array) -> Array:
        return self.offset + self.unit * y[:, -len(self.unit) :]

    def write(self, y: Array, u: Array) -> None:
        y[:, -len(self.unit) :] = (u - self.offset) / self.unit


class Surroundings(NamedTuple):
    """What a model's own dynamics are set in. ``memory`` is None for actuators without one."""

    actuation: Actuation
    memory: Memory | None
    limits: RowFunction | None
    discount: float
    #: How the rows of the limits are split over the ranks.
    of_rows: Partition = UNSPLIT

    @property
    def is_plain(self) -> bool:
        """Whether a step is just that of the dynamics."""
        return self.memory is None and self.limits is None


class TakenPiece(NamedTuple):
    """A piece, the states and the controls at its beginning, and its step, unless it is empty."""

    piece: Piece
    y: Array
    u: Array
    step: Any

    @property
    def end(self) -> Array:
        return self.y if self.step is None else self.step.end


class ActuatedStep:
    """A ``HeldStep`` that passes through the actuators, and also has the ``excesses`` of the limits.

    The step is cut into pieces at the times at which delayed controls arrive. The dynamics take each piece
    under a constant control, and the limits are checked at the end of each.

    Parameters
    ----------
    advance : callable
        ``advance(y, u, t, length)`` takes a step of the dynamics alone.
    around : Surroundings
        The actuators, the limits and the discount rate.
    y, u, t : arrays
        The states, the new controls and the times at the beginning, with a row for each run.
    length : float
        The length of the whole step.
    """

    def __init__(
        self, advance: Callable[..., Any], around: Surroundings, y: Array, u: Array, t: Array, length: float
    ) -> None:
        self._around = around
        self._t = t
        last = around.memory.read(y) if around.memory else u
        self.move = u - last
        self.pieces: list[TakenPiece] = []
        for piece in around.actuation.pieces(length):
            held = np.where(piece.has_arrived, u, last)
            step = advance(y, held, t + piece.offset, piece.length) if piece.length else None
            self.pieces.append(TakenPiece(piece, y, held, step))
            y = self.pieces[-1].end
        self.end = y.copy()
        if around.memory:
            around.memory.write(self.end, u)

    def cost(self) -> Array:
        total = self.move**2 @ self._around.actuation.move_weights
        for piece, _, _, step in self.pieces:
            if step is not None:
                total = total + self._discount(piece) * step.cost()
        return total

    @cached_property
    def excesses(self) -> Array:
        """The rows of the limits at each check, in the order of ``Rows.in_step``."""
        limits = self._around.limits
        assert limits
        parts = []
        for taken in self.pieces:
            start = self._t + taken.piece.offset
            parts.append(limits.values(taken.end, taken.u, start + taken.piece.length))
            if self._around.of_rows.any(limits.rows.jumps):
                parts.append(limits.values(taken.y, taken.u, start)[:, limits.rows.jumps])
        return np.hstack(parts)

    def gradient(self, costate: Array, multipliers: Array | None = None) -> Array:
        """The derivative of cost + costate . end + multipliers . excesses by (y, u)."""
        memory = self._around.memory
        size = costate.shape[1]
        m = self.move.shape[1]
        by_state = costate.copy()
        by_control = 2 * self.move * self._around.actuation.move_weights
        by_last = -by_control
        if memory:
            by_control = by_control + costate[:, -m:] / memory.unit
            by_state[:, -m:] = 0.0
        weights = (
            [None] * len(self.pieces) if multipliers is None else np.hsplit(multipliers, len(self.pieces))
        )
        for taken, of_piece in zip(self.pieces[::-1], weights[::-1], strict=True):
            derivative = self._piece_gradient(taken, by_state, of_piece)
            by_state = derivative[:, :size]
            by_held = derivative[:, size:]
            # A mask is used as a factor, so that a row that blew up stays NaN in all its entries.
            by_control = by_control + by_held * taken.piece.has_arrived
            by_last = by_last + by_held * ~taken.piece.has_arrived
        if memory:
            by_state[:, -m:] += by_last * memory.unit
        return np.hstack([by_state, by_control])

    def _piece_gradient(self, taken: TakenPiece, costate: Array, multipliers: Array | None) -> Array:
        """By the state at the beginning of a piece, and by the control that it holds."""
        limits: Any = self._around.limits
        size = costate.shape[1]
        start = self._t + taken.piece.offset
        total = np.zeros((len(costate), size + taken.u.shape[1]))
        if multipliers is not None and self._around.of_rows.any(multipliers != 0):
            at_end, at_start = np.hsplit(multipliers, [limits.rows.size])
            total = limits.pullback(taken.end, taken.u, start + taken.piece.length, at_end)
            costate = costate + total[:, :size]
            total[:, :size] = 0.0
            if self._around.of_rows.any(at_start != 0):
                weights = np.zeros(at_end.shape)
                weights[:, limits.rows.jumps] = at_start
                total += limits.pullback(taken.y, taken.u, start, weights)
        if taken.step is None:
            total[:, :size] += costate
            return total
        discount = self._discount(taken.piece)
        return total + discount * taken.step.gradient(costate / discount)

    def entries(self) -> int:
        """About how many numbers it keeps alive."""
        steps = [taken.step for taken in self.pieces if taken.step]
        return sum(len(self.end) * step.dynamics.size + step.entries() for step in steps)

    def _discount(self, piece: Piece) -> float:
        return math.exp(-self._around.discount * piece.offset)
