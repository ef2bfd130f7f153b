"""The data of a fractional diffusion problem as affine functions of its parameters, and such a reaction."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import accepts
from dolfhjb._support.parallel import Comm, shared_errors
from dolfhjb.dynamics.differences import difference_hessian, difference_jacobian
from dolfhjb.dynamics.parameters import Parameter, Parameters
from dolfhjb.errors import InputError
from dolfhjb.fem.interpolation import point_values
from dolfhjb.fem.quadrature import Quadrature

# That data are affine in the parameters is checked at these times, whose unit is not known, up to rounding.
_TIMES = (0.0, 0.0137, 0.61, 7.3, 311.0)
_ROUNDING = 1e-9
_LEAST_SIZE = 0.1  # of an input, for the steps of differences where it is zero


def at_middle(name: str, given: Any, parameters: Parameters, scaled: Array | None = None) -> Any:
    """``given`` without parameters: with these scaled values, or else with the middles of their ranges."""
    values = parameters.values(np.zeros(len(parameters)) if scaled is None else scaled)
    return values[name] if isinstance(given, Parameter) else parameters.bound(given, values)


def slopes_by_parameters(
    name: str, given: Any, parameters: Parameters, rule: Quadrature, comm: Comm
) -> Array:
    """The derivative of ``given`` by each scaled parameter, as a row over this rank's points. Collective."""
    count = len(parameters)
    if not (isinstance(given, Parameter) or parameters.named_by(given)):
        return np.zeros((count, len(rule.weights)))

    def values(scaled: Array, t: float) -> Array:
        f = at_middle(name, given, parameters, scaled)
        if callable(f) and not rule.x.size:  # a rank may have no cells
            f = 0.0
        elif callable(f):
            f = f(rule.x.copy(), t) if accepts(f, 2) else f(rule.x.copy())
        return point_values(name, f, rule.x)[0]

    with shared_errors(comm):
        middle = values(np.zeros(count), 0.0)
        slopes = np.array([values(unit, 0.0) - middle for unit in np.eye(count)])
        for t in _TIMES:
            scaled = np.random.default_rng(0).uniform(-0.9, -0.3, count)
            base = values(0 * scaled, t)
            moved = values(scaled, t)
            rounding = _ROUNDING * np.abs([base, moved]).max(initial=0)
            if not np.allclose(moved - base, scaled @ slopes, rtol=0, atol=rounding):
                raise InputError(
                    f"{name} must be f(x, t) plus each Parameter times a function of x alone. For any other "
                    "dependence, write a FormModel with fractional_order."
                )
    return slopes


class ParametricReaction:
    """An integrand on the nodes, whose inputs are the value there and the scaled parameters."""

    outputs = 1
    is_autonomous = True
    degree = np.inf

    def __init__(self, function: Callable[..., Any], parameters: Parameters) -> None:
        self._function = function
        self._parameters = parameters
        self.inputs = 1 + len(parameters)
        self._named = parameters.named_by(function)

    def _call(self, y: Any, scaled: Any, t: Any = None) -> Any:
        values = self._parameters.values([scaled[:, i] for i in range(self.inputs - 1)])
        return 0 * y[:, 0] + self._function(y[:, 0], **{name: values[name] for name in self._named})

    def _flat(self, x: Array) -> tuple[Any, ...]:
        """The arguments of ``difference_jacobian``, with the parameters in the place of the controls."""
        rows = x.reshape(-1, self.inputs)
        sizes = np.abs(rows).max(axis=0, initial=0) + _LEAST_SIZE
        return self._call, rows[:, :1], rows[:, 1:], np.zeros(len(rows)), sizes

    def value(self, x: Array, t: Array) -> Array:
        return self.traced(x, None)

    def first(self, x: Array, t: Array) -> Array:
        return difference_jacobian(*self._flat(x)).reshape(*x.shape[:2], 1, self.inputs)

    def pullback(self, x: Array, t: Array, weights: Array) -> Array:
        return weights * self.first(x, t)[:, :, 0]

    def second(self, x: Array, t: Array, weights: Array) -> Array:
        return weights[..., None] * difference_hessian(*self._flat(x)).reshape(*x.shape, self.inputs)

    def traced(self, x: Any, clock: Any) -> Any:
        rows = x.reshape(-1, self.inputs)
        return self._call(rows[:, :1], rows[:, 1:]).reshape(*x.shape[:-1], 1)

    def entries_in(self, side: str) -> bool:
        return True

    def take(self, elements: Array) -> "ParametricReaction":
        return self

    def gathered(self, comm: Comm) -> "ParametricReaction":
        return self
