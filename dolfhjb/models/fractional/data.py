"""The data of a fractional diffusion problem, as users give them, turned into values at quadrature points."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import accepts, first_call, require_arguments
from dolfhjb._support.parallel import shared_errors
from dolfhjb.errors import InputError
from dolfhjb.fem.interpolation import AT_MANY_POINTS, point_values
from dolfhjb.fem.objects import Function, Mesh
from dolfhjb.fem.quadrature import Quadrature

_GENERIC_TIME = 0.7391  # no round number, at which a periodic function would repeat its first values


def is_group(given: Any) -> bool:
    return isinstance(given, str | numbers.Integral) and not isinstance(given, bool)


def group_cells(name: str, group: Any, domain: Any) -> Array:
    """The cells of a physical group of a mesh from ``read_mesh``."""
    if not hasattr(domain, "region"):
        raise InputError(
            f"{name} is {group!r}, which names a physical group, but the mesh has no groups. "
            "Pass the whole result of read_mesh as the mesh, or give a function of x."
        )
    return domain.region(group)


def steady_values(name: str, given: Any, mesh: Mesh, rule: Quadrature) -> Array:
    """A function of x, a Function or a constant, at this rank's points. Collective."""
    with shared_errors(mesh.comm):
        if isinstance(given, Function):
            if given.function_space.mesh.ufl_domain() != mesh.ufl_domain() or given.ufl_shape:
                raise InputError(f"{name} must be a scalar Function on the model's mesh.")
            result = given.eval(rule.x.T, rule.cells).ravel() if len(rule.cells) else 0.0
        elif callable(given):
            require_arguments(name, given, "x")
            with first_call(name, AT_MANY_POINTS):
                result = given(rule.x.copy()) if len(rule.cells) else 0.0
        elif np.ndim(given) == 0 and not isinstance(given, str):
            result = given
        else:
            raise InputError(f"{name} must be a function, a dolfinx Function or a number: not {given!r:.60}.")
        return point_values(name, result, rule.x)[0]


def split_by_time(name: str, given: Any, mesh: Mesh, x: Array) -> tuple[Any, bool]:
    """``given`` and True if it is a function of (x, t) that reads t. If not, its steady form and False.

    No number of trial times could rule out a source that switches on late, so the test is whether the
    function can do without the value of t.
    """
    if not callable(given) or isinstance(given, Function):
        return given, False
    if not accepts(given, 2) and accepts(given, 1):
        return given, False
    require_arguments(name, given, "x", "t")
    with shared_errors(mesh.comm):
        reads_time = x.size > 0 and _reads_time(name, given, x)
    if any(mesh.comm.allgather(reads_time)):
        return given, True
    return lambda x: given(x, 0.0), False


def values_in_time(name: str, given: Any, x: Array) -> Callable[[float], Array]:
    """The checked values of a function of (x, t) at these points, as a function of t."""

    def values(t: float) -> Array:
        result = given(x.copy(), t)
        is_usual = type(result) is np.ndarray and result.shape == x.shape[1:] and result.dtype == np.float64
        if is_usual and math.isfinite(result @ result):  # this runs at every stage, so the check is short
            return result
        return point_values(f"{name} at t = {t:g}", result, x)[0]

    return values


class _UnknownTime:
    """Stands for t, and fails on any use."""

    def _fail(self, *others: Any) -> NoReturn:
        raise TypeError("the time was read")

    __eq__ = __ne__ = __bool__ = __hash__ = __array__ = __repr__ = _fail


def _reads_time(name: str, given: Any, x: Array) -> bool:
    values = values_in_time(name, given, x)
    with first_call(name, AT_MANY_POINTS):
        start = values(0.0)
    try:
        blind = point_values(name, given(x.copy(), _UnknownTime()), x)[0]
    except Exception:
        return True
    return not (np.array_equal(blind, start) and np.array_equal(values(_GENERIC_TIME), start))
