"""Limits as users declare them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import MethodType
from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import accepts, require_arguments
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.errors import InputError


@dataclass(frozen=True, eq=False)
class Limit:
    """A method with bounds on its result. On a model it can be called as the method itself."""

    function: Callable[..., Any]
    lower: Array
    upper: Array
    tolerance: Array | None
    where: Any

    def __get__(self, model: Any, owner: Any = None) -> Any:
        return self if model is None else MethodType(self.function, model)

    def method(self, name: str, model: Any) -> Callable[..., Any]:
        """The limit's function of (y, u, t) and of the parameters that it names, bound to this model."""
        parameters = Parameters.of(model)
        values = dict.fromkeys(parameters.names)
        # One that is set on the model itself need not take the model.
        is_plain = name in vars(model) and accepts(parameters.bound(self.function, values), 3)
        method = self.function if is_plain else MethodType(self.function, model)
        require_arguments(f"{type(model).__name__}.{name}", parameters.bound(method, values), "y", "u", "t")
        return method


def limit(
    lower: Any = None, upper: Any = None, *, tolerance: Any = None, where: Any = None
) -> Callable[[Callable[..., Any]], Limit]:
    r"""Mark a method of a model as a quantity that must stay within bounds.

    .. math:: \mathrm{lower} \le q(y, u, t) \le \mathrm{upper}

    The bounds hold at the end of every step. Where they cannot be met, the law returns to them as fast as it
    can, and gives a ``LimitWarning``.

    The method takes ``(y, u, t)``, and any ``Parameter`` by its name. On arrays it returns shape (n,) or
    (n, k). In a ``FormModel`` it returns a functional, or a UFL scalar that must hold at every node of the
    mesh.

    Parameters
    ----------
    lower, upper : float or array of shape (k,)
        At least one is needed. For a bound that moves, subtract it in the method.
    tolerance : float or array of shape (k,), optional
        The overshoot that the verdict allows, in the quantity's unit. By default it is 0.1% of the quantity's
        range: the largest distance between the bound and its values at the starts.
    where : ufl.Measure, or a function of the model that gives one, optional
        The part of the mesh on which a UFL scalar must hold, such as ``ds(1)``.

    Examples
    --------
    >>> class Oven(dolfhjb.FormModel):
    ...     @dolfhjb.limit(upper=900.0, tolerance=1.0)
    ...     def hot_spot(self, y, u, t):
    ...         return y
    """
    if callable(lower) or (lower is None and upper is None):
        raise InputError("limit needs a bound, as in @dolfhjb.limit(upper=900.0).")
    low = _bound("lower", -np.inf if lower is None else lower)
    high = _bound("upper", np.inf if upper is None else upper)
    if low.size != high.size and 1 not in (low.size, high.size):
        raise InputError(f"limit has {low.size} lower and {high.size} upper bounds. Give as many of each.")
    if not (low < high).all():
        raise InputError(f"limit needs lower < upper, but has {low.tolist()} and {high.tolist()}.")
    if not (np.isfinite(low).any() or np.isfinite(high).any()):
        raise InputError("All bounds of this limit are infinite. Give a finite one, or leave the limit out.")
    if tolerance is not None:
        tolerance = _bound("tolerance", tolerance)
        if not (np.isfinite(tolerance) & (tolerance > 0)).all():
            raise InputError(f"limit's tolerance must be greater than zero, but is {tolerance.tolist()}.")

    def decorate(function: Callable[..., Any]) -> Limit:
        if not callable(function):
            raise InputError(
                f"limit must decorate a method of (y, u, t), but got {type(function).__name__}. One limit "
                "takes both bounds."
            )
        return Limit(function, low, high, tolerance, where)

    return decorate


def declared_limits(model: Any) -> dict[str, Limit]:
    """A model's limits, in the order of their names. A plain method that overrides one keeps its bounds."""
    limits: dict[str, Limit] = {}
    for holder in (*type(model).__mro__[::-1], model):
        for name, member in vars(holder).items():
            if isinstance(member, staticmethod | classmethod) and isinstance(member.__func__, Limit):
                raise InputError(f"The limit {name} must be a plain method of (self, y, u, t).")
            if isinstance(member, Limit):
                limits[name] = member
            elif name in limits and callable(member):
                limits[name] = replace(limits[name], function=member)
            else:
                limits.pop(name, None)
    return dict(sorted(limits.items()))


def _bound(name: str, given: Any) -> Array:
    if not np.isscalar(given) and not isinstance(given, list | tuple | np.ndarray):
        raise InputError(
            f"limit's {name} must be a number, but is {given!r:.60}. For a bound that moves or is a "
            "Parameter, subtract it in the method and bound the difference."
        )
    values = arguments.real_array(f"limit's {name}", given)
    if values.ndim > 1 or not values.size or np.isnan(values).any():
        raise InputError(f"limit's {name} must be a number or a flat list of numbers, without NaN.")
    return values
