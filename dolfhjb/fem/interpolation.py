"""Users' functions of x, checked, and their interpolants in any function space."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import dolfinx
import numpy as np

from dolfhjb._support.arguments import Array, real_array
from dolfhjb._support.callbacks import first_call, require_arguments
from dolfhjb._support.parallel import shared_errors
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_points import collapsed, fields
from dolfhjb.fem.objects import Function, FunctionSpace
from dolfhjb.fem.point_values import values_at
from dolfhjb.fem.surface_elements import evaluated, interpolate_on_surface, is_surface_field

AT_MANY_POINTS = "It gets many points at once, as x of shape (3, n). In place of `if`, use numpy.where."


def point_values(name: str, result: Any, x: Array, components: int = 1) -> Array:
    """What a callback gave at the points ``x``, as a finite (components, n) array. Constants are spread."""
    count = x.shape[1]
    if components > 1 and isinstance(result, list | tuple) and len(result) == components:
        return np.vstack([point_values(name, part, x) for part in result])
    values = real_array(f"The result of {name}", result)
    if values.size == 1 or values.shape in ((components,), (components, 1)):
        values = np.broadcast_to(values.reshape(-1, 1), (components, count))
    elif values.shape[-1] != count or values.size != components * count:
        wanted = "(n,)" if components == 1 else f"({components}, n)"
        raise InputError(
            f"{name} gave shape {values.shape} for x of shape (3, n) with n = {count}. "
            f"It must give shape {wanted}, or a constant. The coordinates are x[0], x[1] and x[2]."
        )
    values = values.reshape(components, count)
    if not np.isfinite(values).all():
        where = x[:, np.flatnonzero(~np.isfinite(values).all(axis=0))[0]]
        raise InputError(
            f"{name} gave NaN or infinity at x = {where.tolist()}. It must be finite on the mesh."
        )
    return values


def interpolant(name: str, space: FunctionSpace, given: Any) -> Function:
    """``given`` as a Function on ``space``: a function of x, a constant or a Function. Collective."""
    result = dolfinx.fem.Function(space)
    parts = list(fields(space))
    if isinstance(given, dolfinx.fem.Function):
        sources: list[Any] = _fields_of(name, given, space, [field for field, _ in parts])
    else:
        if callable(given):
            require_arguments(name, given, "x")
        sources = field_sources(name, given, [field for field, _ in parts])
    for (field, dofs), source in zip(parts, sources, strict=True):
        part = dolfinx.fem.Function(field)
        interpolate(part, source)
        result.x.array[dofs] = part.x.array
    return result


def interpolate(target: Function, source: Any) -> None:
    """``target.interpolate(source)`` on an unmixed space, which also works on surfaces. Collective."""
    field = target.function_space
    is_function = isinstance(source, dolfinx.fem.Function)
    if is_surface_field(field):
        cellwise = partial(evaluated, source) if is_function else lambda points, _: source(points.T).T
        interpolate_on_surface(target, cellwise)
        return
    if is_function and is_surface_field(source.function_space):
        source = dolfinx.fem.Expression(source, compat.interpolation_points(field))
    with shared_errors(field.mesh.comm):
        if len(target.x.array):
            target.interpolate(source)


def component_count(field: FunctionSpace) -> int:
    return math.prod(dolfinx.fem.Function(field).ufl_shape)


def field_sources(name: str, given: Any, spaces: list[FunctionSpace]) -> list[Callable[[Array], Array]]:
    """Split a constant or a function of x, which gives the components of all spaces, into one for each."""
    ends = np.cumsum([0, *map(component_count, spaces)])
    return [rows_of(name, given, slice(first, last), ends[-1]) for first, last in pairwise(ends)]


def rows_of(name: str, given: Any, rows: slice, components: int) -> Callable[[Array], Array]:
    """Some of the components of a constant or of a function of x, as a function of x."""

    def values(x: Array) -> Array:
        with first_call(name, AT_MANY_POINTS):
            result = given(x) if callable(given) else given
        return np.array(point_values(name, result, x, components)[rows], order="C")

    return values


def _fields_of(name: str, function: Function, space: FunctionSpace, wanted: list[Any]) -> list[Any]:
    own, in_function = collapsed(function.function_space)  # it may be a view of one part of a mixed function
    parts = []
    for field, dofs in fields(own):
        parts.append(dolfinx.fem.Function(field))
        parts[-1].x.array[:] = function.x.array[in_function[dofs]]
    counts = [component_count(part.function_space) for part in parts]
    if counts != [component_count(field) for field in wanted]:
        raise InputError(f"{name} is a Function with other components than the model's space has.")
    if function.function_space.mesh.topology.dim != space.mesh.topology.dim:
        raise InputError(f"{name} is a Function on a mesh of another dimension than the model's.")
    if function.function_space.mesh.ufl_domain() == space.mesh.ufl_domain():
        return parts
    return [_from_other_mesh(name, part, field) for part, field in zip(parts, wanted, strict=True)]


def _from_other_mesh(name: str, function: Function, space: FunctionSpace) -> Callable[[Array], Array]:
    """The function as one of x, for the points at which ``space`` interpolates on this rank. Collective."""
    comm = space.mesh.comm
    components = component_count(space)
    asked = [np.zeros((0, 3))]

    def note_points(x: Array) -> Array:
        asked[0] = x.T.copy()
        return np.zeros((components, x.shape[1]))

    interpolate(dolfinx.fem.Function(space), note_points)
    every = comm.allgather(asked[0])
    first = sum(map(len, every[: comm.rank]))
    values = values_at(name, function, np.vstack(every))[first : first + len(asked[0])]
    return lambda x: np.array(values.T, order="C")
