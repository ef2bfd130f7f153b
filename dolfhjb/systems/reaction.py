"""A user's elementwise reaction F(y), as an integrand on the nodes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from dolfhjb._support.arguments import Array, real_array
from dolfhjb._support.callbacks import first_call, require_arguments
from dolfhjb._support.parallel import Comm
from dolfhjb.errors import InputError
from dolfhjb.kernels.library import kernels
from dolfhjb.systems.tracing.recorder import TraceError
from dolfhjb.systems.tracing.structure import polynomial
from dolfhjb.systems.tracing.trace import entries_of, trace

# The first call takes these. F must be finite at the first two.
_TRIAL_VALUES = np.array([0.0, 1e-3, 0.2, 0.7, 1.0, 3.0, 40.0, -1e-3, -0.4, -1.0, -2.5, -40.0])
# The steps of central differences, relative to abs(y) + _LEAST_SIZE. They are near the cube root and the
# fourth root of the rounding error, which balances it against the error of truncation.
_SLOPE_STEP = 1e-6
_CURVATURE_STEP = 2e-4
_LEAST_SIZE = 0.1


class Reaction:
    """The function F as an ``Integrand`` whose elements are the nodes.

    If a trace shows that F is a polynomial, it gets Horner's rule and exact derivatives. Any other F is
    called as it is, and its derivatives are central differences.
    """

    inputs = outputs = 1
    is_autonomous = True
    degree = np.inf  # nodes are few enough, and need no tensor

    def __init__(self, function: Callable[[Array], Any]) -> None:
        require_arguments("reaction", function, "y")
        self._function = function
        advice = "It gets an array. Use NumPy's functions, such as numpy.maximum and numpy.where."
        with first_call("reaction", advice), np.errstate(all="ignore"):
            values = self._call(_TRIAL_VALUES.copy())
        if not np.isfinite(values[:2]).all():
            raise InputError(
                "reaction gave NaN or infinity near y = 0, which every state meets at the boundary."
            )
        polynomial = _traced_polynomial(function)
        self._derivatives = [] if polynomial is None else [polynomial.deriv(k).coef for k in range(3)]
        self.at_zero = float(values[0])
        #: The slope of an affine F. None for any other.
        self.slope = self._derivatives[1][0] if polynomial is not None and polynomial.degree() < 2 else None

    def value(self, x: Array, t: Array) -> Array:
        return self._polynomial(0, x) if self._derivatives else self._call(x)

    def first(self, x: Array, t: Array) -> Array:
        if self._derivatives:
            return self._polynomial(1, x)[..., None]
        step = _SLOPE_STEP * (np.abs(x) + _LEAST_SIZE)
        return ((self._around(x, step) - self._around(x, -step)) / (2 * step))[..., None]

    def pullback(self, x: Array, t: Array, weights: Array) -> Array:
        return weights * self.first(x, t)[..., 0]

    def second(self, x: Array, t: Array, weights: Array) -> Array:
        if self._derivatives:
            return (weights * self._polynomial(2, x))[..., None]
        step = _CURVATURE_STEP * (np.abs(x) + _LEAST_SIZE)
        second_difference = self._around(x, step) + self._around(x, -step) - 2 * self._call(x.copy())
        return (weights * second_difference / step**2)[..., None]

    def traced(self, x: Any, clock: Callable[..., Any]) -> Any:
        return (0 * x.ravel() + self._function(x.ravel())).reshape(x.shape)

    def entries_in(self, side: str) -> bool:
        return True

    def take(self, elements: Array) -> "Reaction":
        return self

    def gathered(self, comm: Comm) -> "Reaction":
        return self

    def _polynomial(self, derivative: int, x: Array) -> Array:
        values = np.empty(x.size)
        kernels.horner(self._derivatives[derivative], x.ravel(), values)
        return values.reshape(x.shape)

    def _around(self, x: Array, step: Array) -> Array:
        """F(x + step), or F(x) where that leaves the domain of F, as for a root near zero."""
        with np.errstate(invalid="ignore"):
            values = self._call(x + step)
        outside = np.isnan(values)
        return np.where(outside, self._call(x.copy()), values) if outside.any() else values

    def _call(self, x: Array) -> Array:
        if not x.size:
            return x
        values = real_array("The result of reaction", self._function(x.ravel()))
        if values.shape not in ((), (x.size,)):
            raise InputError(
                f"reaction gave shape {values.shape} for y of shape {(x.size,)}. It must act on each entry."
            )
        return np.broadcast_to(values, x.size).reshape(x.shape)


def _traced_polynomial(function: Callable[[Any], Any]) -> Polynomial | None:
    try:
        recorder, entries = trace(lambda w, clock: entries_of(w, function(w[0]), (1,)), 1)
    except TraceError:  # it fails again in the reduced model, which logs the cause
        return None
    return polynomial(recorder, entries[0])
