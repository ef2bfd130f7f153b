"""NumPy's other functions on traced arrays. Throughout, ``source`` is any array of the trace."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb.systems.tracing import contractions, kinks
from dolfhjb.systems.tracing.entry_array import EntryArray, each, holds_entries, leaves, replaced
from dolfhjb.systems.tracing.time_functions import are_of_time, tabulated
from dolfhjb.systems.tracing.ufuncs import type_of_result

_MOST_KNOTS = 200  # of a table of the state. Each takes a few instructions for each entry

# These only move entries about, so NumPy's own code does it, on the objects.
_MOVING = {
    *(np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack, np.block, np.append),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.delete, np.take, np.diagonal, np.copy),
    *(np.reshape, np.ravel, np.transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims),
    *(np.atleast_1d, np.atleast_2d, np.broadcast_to, np.roll, np.flip, np.fliplr, np.flipud),
    *(np.repeat, np.tile, np.pad),
}
# NumPy's code for these takes nothing but sums and products, which the objects know.
_POLYNOMIAL = {
    *(np.diff, np.cumsum, np.cumprod, np.prod, np.cross, np.outer, np.inner, np.tensordot, np.kron),
    *(np.trace, np.polyval),
}
# The shape of what these give does not depend on the values, so they may be called at each time.
_OF_TIME = {
    *(np.where, np.clip, np.interp, np.select, np.piecewise, np.searchsorted, np.digitize, np.choose),
    *(np.round, np.around, np.sinc, np.isclose, np.nan_to_num, np.polyval),
}


def call_function(source: EntryArray, function: Any, arguments: tuple, options: dict[str, Any]) -> Any:
    """``function(*arguments, **options)``, for a function of NumPy."""
    if function in (np.shape, np.ndim, np.size):
        return function(source.entries, *arguments[1:], **options)
    if options.get("out") is not None or options.get("copy") is False:
        source.recorder.refuse(f"{function.__name__} in place is not known")
    if function in _OF_TIME and are_of_time(source, (arguments, options)):
        return tabulated(source, function, arguments, options)
    if function.__name__ in _WRITTEN_OUT and function.__module__ in ("numpy", "numpy.linalg"):
        return _WRITTEN_OUT[function.__name__](source, *arguments, **options)
    if function in _MOVING or function in _POLYNOMIAL:
        return _on_objects(source, function, arguments, options)
    source.recorder.refuse(f"{function.__name__} is not known")


def _on_objects(source: EntryArray, function: Any, arguments: tuple, options: dict[str, Any]) -> Any:
    def with_zeros(one: Any) -> Any:
        return np.zeros(np.shape(one), source.wrap(one).dtype) if holds_entries(one) else one

    def with_objects(one: Any) -> Any:
        return one.entries if isinstance(one, EntryArray) else one

    def wrapped(entries: Any, real: Any) -> Any:
        if function in _POLYNOMIAL and real.dtype != float:
            source.recorder.refuse(f"{function.__name__} of {real.dtype} is not known")
        entries = np.asarray(entries, object)
        # Plain arrays among the arguments leave integers or booleans. A view has none, and stays a view.
        if any(isinstance(entry, int | np.generic) for entry in entries.flat):
            entries = each(lambda entry: entry if holds_entries(entry) else float(entry), entries)
        return source.new(entries, real.dtype)

    # The same call on zeros shows the type of the result.
    real = function(*replaced(arguments, with_zeros), **replaced(options, with_zeros))
    result = function(*replaced(arguments, with_objects), **replaced(options, with_objects))
    if isinstance(real, list | tuple):
        return [wrapped(*pair) for pair in zip(result, real, strict=True)]
    return wrapped(result, real)


def _axes(a: Any, axis: Any) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None else tuple(range(a.ndim)[one] for one in np.ravel(axis))


def _sum(source: EntryArray, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    axes = _axes(a, axis)
    total = contractions.contracted(source.recorder, np.ones(()), a.entries, axes)
    return source.new(np.expand_dims(total, axes) if keepdims else total, np.result_type(a.dtype, int))


def _mean(source: EntryArray, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(source, a, axis, keepdims=keepdims) / math.prod(a.shape[one] for one in _axes(a, axis))


def _folded(ufunc: Any, source: EntryArray, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    axes = _axes(a, axis)
    for one in sorted(axes, reverse=True):
        a = functools.reduce(ufunc, np.moveaxis(a, one, 0))
    return np.expand_dims(a, axes).copy() if keepdims else a.copy()


def _any(ufunc: Any, source: EntryArray, a: Any, *arguments: Any, **options: Any) -> Any:
    return _folded(ufunc, source, source.new(a.truths(), bool), *arguments, **options)


def _norm(source: EntryArray, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = x.astype(float)
    is_of_vectors = len(_axes(x, axis)) == 1
    if ord is None or (is_of_vectors and ord == 2):
        return np.sqrt((x * x).sum(axis, keepdims=keepdims))
    if is_of_vectors and ord in (1, np.inf):
        fold = abs(x).sum if ord == 1 else abs(x).max
        return fold(axis, keepdims=keepdims)
    source.recorder.refuse(f"the norm {ord} is not known")


def _dot(source: EntryArray, a: Any, b: Any) -> Any:
    if np.ndim(b) > 2:
        source.recorder.refuse("dot with three axes is not known")
    return np.matmul(a, b) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)


def _einsum(source: EntryArray, subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    dtype = type_of_result(lambda *ones: functools.reduce(np.multiply, ones), operands)
    if dtype == np.bool_:
        source.recorder.refuse("einsum of booleans is not known")
    before, _, after = subscripts.replace(" ", "").partition("->")
    if len(operands) == 1 and before.isalpha() and sorted(before) == sorted(after):  # NumPy gives a view
        return operands[0].transpose([before.index(letter) for letter in after])
    arrays = [source.operand(operand) for operand in operands]
    return source.new(contractions.einsum(source.recorder, subscripts, arrays), dtype)


def _where(source: EntryArray, condition: Any, a: Any, b: Any) -> Any:
    entries = each(kinks.where, source.wrap(condition).truths(), source.operand(a), source.operand(b))
    return source.new(entries, type_of_result(np.add, (a, b)))


def _select(source: EntryArray, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(source, condition, choice, default)
    return default


def _clip(source: EntryArray, a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    lower = named.pop("min", a_min)
    upper = named.pop("max", a_max)
    if named:
        source.recorder.refuse(f"clip with {', '.join(named)} is not known")
    a = source.wrap(a).copy()
    a = a if lower is None else np.maximum(a, lower)
    return a if upper is None else np.minimum(a, upper)


def _interp(source: EntryArray, x: Any, xp: Any, fp: Any) -> Any:
    """A table of the state is a sum of ramps, one for each interval."""
    knots = np.asarray(xp, float)
    values = np.asarray(fp, float)
    if not 1 < len(knots) <= _MOST_KNOTS or not (np.diff(knots) > 0).all():
        source.recorder.refuse(f"interp of the state needs from 2 to {_MOST_KNOTS} rising knots")
    ramps = np.clip(x[..., None], knots[:-1], knots[1:]) - knots[:-1]
    return values[0] + ramps @ (np.diff(values) / np.diff(knots))


def _gradient(source: EntryArray, f: Any, *spacing: Any, axis: int, edge_order: int = 1) -> Any:
    """A linear function of one axis shows its matrix on the identity."""
    matrix = np.gradient(np.eye(f.shape[axis]), *spacing, axis=1, edge_order=edge_order)  # type: ignore[call-overload]
    return (f.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)


def _solve(source: EntryArray, a: Any, b: Any) -> Any:
    if any(map(holds_entries, leaves(a))) or np.ndim(a) != 2:
        source.recorder.refuse("solve is known only for one constant matrix")
    return np.linalg.inv(a) @ b


def _full_like(source: EntryArray, a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    zeros = np.zeros(a.shape if shape is None else shape)
    result = source.new(zeros, a.dtype if dtype is None else dtype)
    result[...] = fill_value
    return result


def _filled(value: int, source: EntryArray, a: Any, *arguments: Any, **options: Any) -> Any:
    return _full_like(source, a, value, *arguments, **options)


# By name. An argument that one of these lacks raises TypeError, and so fails the trace.
_WRITTEN_OUT: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    **dict.fromkeys(("max", "amax"), functools.partial(_folded, np.maximum)),
    **dict.fromkeys(("min", "amin"), functools.partial(_folded, np.minimum)),
    "any": functools.partial(_any, np.logical_or),
    "all": functools.partial(_any, np.logical_and),
    "norm": _norm,
    "dot": _dot,
    "einsum": _einsum,
    "where": _where,
    "select": _select,
    "clip": _clip,
    "interp": _interp,
    "gradient": _gradient,
    "solve": _solve,
    "full_like": _full_like,
    **dict.fromkeys(("zeros_like", "empty_like"), functools.partial(_filled, 0)),
    "ones_like": functools.partial(_filled, 1),
}
