"""The set of admissible controls."""

import itertools
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array, real_array
from dolfhjb.errors import InputError


class Box:
    """Controls with ``lower <= u <= upper``. ``len`` gives their number.

    Parameters
    ----------
    lower, upper : float or array of shape (m,)
        A bound may be infinite.
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        low = real_array("Box's lower bound", lower)
        high = real_array("Box's upper bound", upper)
        if not ((low < np.inf).all() and (high > -np.inf).all()):
            raise InputError(
                "Box's bounds hold NaN, or an infinity of the wrong sign. Give numbers, or -inf and inf."
            )
        if max(low.ndim, high.ndim) > 1 or 0 in (low.size, high.size):
            raise InputError("Box's lower and upper bounds must each be a number or a flat list of numbers.")
        if low.ndim == high.ndim == 1 and low.size != high.size:
            raise InputError(
                f"Box has {low.size} lower and {high.size} upper bounds. Give one of each for every control."
            )
        self.lower, self.upper = (np.array(bound, ndmin=1) for bound in np.broadcast_arrays(low, high))
        if (self.lower > self.upper).any():
            raise InputError(f"{self!r} has a lower bound above its upper bound. Swap them.")
        self.lower.flags.writeable = self.upper.flags.writeable = False

    def __len__(self) -> int:
        return len(self.lower)

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    def clip(self, u: Any) -> Array:
        """The admissible control nearest to ``u``."""
        return np.clip(u, self.lower, self.upper)


def idle_control(box: Box) -> Array:
    """The admissible control nearest to zero."""
    return box.clip(np.zeros(len(box)))


def bounded(box: Box, reach: Any) -> Box:
    """The box, with each infinite bound ``reach`` away from the idle control."""
    idle = idle_control(box)
    return Box(
        np.where(np.isinf(box.lower), idle - reach, box.lower),
        np.where(np.isinf(box.upper), idle + reach, box.upper),
    )


def lattice(box: Box, per_axis: int) -> Array:
    """Equally spaced controls, one a row. A control with equal bounds takes its one value."""
    axes = [
        np.unique(np.linspace(low, high, per_axis)) for low, high in zip(box.lower, box.upper, strict=True)
    ]
    return np.array(list(itertools.product(*axes)))


def controls_across(box: Box, reach: Any) -> Array:
    """A few controls from all over the box, one a row. An infinite bound counts as in ``bounded``.

    For one or two controls they are a lattice of three values each. For more they are the middle, the middle
    of each face, and the lowest and the highest corner.
    """
    box = bounded(box, reach)
    if len(box) <= 2:
        return lattice(box, 3)
    middle = (box.lower + box.upper) / 2
    radii = np.diag(box.upper - middle)
    return np.unique(np.vstack([middle, middle - radii, middle + radii, box.lower, box.upper]), axis=0)
