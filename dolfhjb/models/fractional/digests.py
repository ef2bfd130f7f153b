"""Digests of the data of a fractional diffusion problem. A function is known by its values. All are local."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import accepts
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.fem.objects import Function
from dolfhjb.models.changes.description import digest

# They span many decades, as the unit of time and that of the state are not known.
_TIMES = (0.0, 0.0071, 0.061, 0.23, 0.57, 1.3, 3.7, 11.3, 73.0, 730.0)
_STATES = np.outer([-1.0, 1.0], np.append(0.0, np.geomspace(1e-6, 1e6, 200))).ravel()


def field_digest(given: Any, x: Array, parameters: Parameters) -> bytes:
    """The digest of a number, a group, a Function, a function of x or of (x, t), or a list of those."""
    if isinstance(given, list | tuple | np.ndarray) and np.ndim(np.asarray(given, object)):
        return digest([field_digest(part, x, parameters) for part in given])
    if isinstance(given, Function):
        return digest(given.x.array)
    if not callable(given):
        return digest(given)
    function = _with_parameters(given, parameters)
    if accepts(function, 2):
        return digest([_values(function, x.copy(), time) for time in _TIMES] + [_values(function, x.copy())])
    return digest(_values(function, x.copy()))


def reaction_digest(reaction: Any, parameters: Parameters) -> bytes:
    return digest(_values(_with_parameters(reaction, parameters), _STATES.copy()) if reaction else None)


def _with_parameters(function: Any, parameters: Parameters) -> Callable[..., Any]:
    """The function with its parameters inside their ranges, where no term vanishes by symmetry."""
    return parameters.bound(function, parameters.values(np.linspace(0.37, 0.71, len(parameters))))


def _values(function: Callable[..., Any], *arguments: Any) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(*arguments), float)
    except Exception:  # data need not exist at every time, and a true fault is named where it is met
        return None
