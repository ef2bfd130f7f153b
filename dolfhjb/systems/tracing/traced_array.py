"""An array that NumPy code can compute with, while a recorder notes what it does.

What it does not know raises an exception. A result is never trusted before it is compared with real calls.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.mixins import NDArrayOperatorsMixin

from dolfhjb._support.arguments import Array
from dolfhjb.systems.tracing.arithmetic import ELEMENTWISE, contracted, elementwise, mapped
from dolfhjb.systems.tracing.recorder import Recorder, is_recorded


class Traced(NDArrayOperatorsMixin):
    """``converts``: whether it may become a plain array of tags, as it does when assigned to a part of one.

    SciPy's sparse matrices hand a product over to it only if it may not.
    """

    dtype = np.dtype(float)

    def __init__(self, recorder: Recorder, entries: Any, converts: bool) -> None:
        self.recorder, self.entries, self._converts = recorder, np.asarray(entries, float), converts
        self.shape, self.ndim, self.size = self.entries.shape, self.entries.ndim, self.entries.size

    def like(self, entries: Any) -> "Traced":
        return Traced(self.recorder, entries, self._converts)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        # Foreign code, such as a SciPy table, would take the tags of the times for numbers.
        if self.recorder.holds_time(self.entries):
            raise TypeError("A traced function of time cannot become numbers.")
        if self._converts:
            return self.entries.copy()
        opaque = np.empty((), object)
        opaque[()] = object()
        return opaque

    def __len__(self) -> int:
        return len(self.entries)

    def __bool__(self) -> bool:
        raise TypeError("A traced array has no truth value.")

    def __getitem__(self, index: Any) -> "Traced":
        return self.like(self.entries[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.entries[index] = entries_of(value)

    def __getattr__(self, name: str) -> Any:
        if name == "T":
            return self.like(self.entries.T)
        if name in (
            "reshape",
            "ravel",
            "flatten",
            "transpose",
            "swapaxes",
            "squeeze",
            "repeat",
            "copy",
            "take",
        ):
            return lambda *arguments, **options: self.like(getattr(self.entries, name)(*arguments, **options))
        if name in ("sum", "mean", "cumsum", "dot", "clip"):
            return functools.partial(getattr(np, name), self)
        if name == "astype":
            return lambda kind, **options: {np.dtype(float): self}[np.dtype(kind)].copy()
        raise AttributeError(name)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, out: tuple = ()) -> Any:
        name = {"true_divide": "divide"}.get(ufunc.__name__, ufunc.__name__)
        if method != "__call__":
            return NotImplemented
        if name == "matmul":
            result = _matmul(self, *operands)
        elif name in ELEMENTWISE:
            result = self.like(elementwise(self.recorder, name, *map(entries_of, operands)))
        else:
            result = _COMPOSITE[name](*(self.like(entries_of(operand)) for operand in operands))
        if not out:
            return result
        out[0][...] = result.entries
        return out[0]

    def __array_function__(self, function: Any, types: Any, arguments: tuple, options: dict[str, Any]) -> Any:
        name = function.__name__
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](self, *arguments, **options)
        if name in ("diff", "cumsum", "gradient", "mean") and arguments[0] is self:
            return _along_axis(self, function, *arguments[1:], **options)
        if name in ("shape", "ndim", "size"):
            return function(self.entries, *arguments[1:])
        if name not in _REARRANGEMENTS:
            return NotImplemented
        result = function(*_unwrapped(arguments), **options)
        return self.like(result) if isinstance(result, np.ndarray) else [self.like(part) for part in result]


def entries_of(operand: Any) -> Array:
    return (
        operand.entries if isinstance(operand, Traced) else np.asarray(operand).astype(float, casting="safe")
    )


def _unwrapped(argument: Any) -> Any:
    if isinstance(argument, list | tuple):
        return type(argument)(map(_unwrapped, argument))
    return argument.entries if isinstance(argument, Traced) else argument


def _matmul(traced: Traced, a: Any, b: Any) -> Traced:
    if scipy.sparse.issparse(b):
        return _matmul(traced, b.T, a.T).T
    if scipy.sparse.issparse(a):
        columns = [mapped(traced.recorder, a, column) for column in b.entries.reshape(len(b), -1).T]
        return traced.like(np.transpose(columns).reshape(-1, *b.shape[1:]))
    a, b = entries_of(a), entries_of(b)
    if b.ndim == 1 or a.ndim == 1:
        return traced.like(
            contracted(traced.recorder, *((a, b, (-1,)) if b.ndim == 1 else (a[:, None], b, (-2,))))
        )
    return traced.like(contracted(traced.recorder, a[..., None], b[..., None, :, :], (-2,)))


def _sum(traced: Traced, a: Traced, axis: Any = None, keepdims: bool = False) -> Traced:
    axes = tuple(range(a.ndim) if axis is None else np.ravel(axis))
    total = contracted(traced.recorder, a.entries, np.ones(()), axes)
    return traced.like(np.expand_dims(total, axes) if keepdims else total)


def _along_axis(a: Traced, function: Any, *arguments: Any, axis: int = -1, **options: Any) -> Traced:
    """A linear function of one axis shows its matrix on the identity."""
    if function is np.mean:
        total = _sum(a, a, *arguments, **options) if arguments else _sum(a, a, axis, **options)
        return total * (total.size / a.size)
    matrix = function(np.eye(a.shape[axis]), *arguments, axis=1, **options)
    return (a.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)


def _einsum(traced: Traced, subscripts: str, *operands: Any, optimize: Any = False) -> Traced:
    """The operands are multiplied in turn, and each index is summed as soon as no later one has it."""
    inputs, output = subscripts.replace(" ", "").split("->")
    terms = inputs.split(",")
    letters, total = list(dict.fromkeys(output + "".join(terms))), np.ones(())
    for i, (term, operand) in enumerate(zip(terms, operands, strict=True)):
        aligned = np.einsum(f"{term}->{''.join(c for c in letters if c in term)}", entries_of(operand))
        aligned = np.expand_dims(aligned, tuple(axis for axis, c in enumerate(letters) if c not in term))
        done = tuple(axis for axis, c in enumerate(letters) if c not in output + "".join(terms[i + 1 :]))
        total = np.expand_dims(contracted(traced.recorder, total, aligned, done), done)
    return traced.like(total.reshape(total.shape[: len(output)]))


def _where(traced: Traced, condition: Any, a: Any, b: Any) -> Traced:
    condition = traced.like(entries_of(condition))
    if not is_recorded(condition.entries).any():
        return traced.like(np.where(condition.entries, entries_of(a), entries_of(b)))
    chosen, other = (
        traced.like(elementwise(traced.recorder, "select", entries_of(value), when.entries))
        for value, when in ((a, condition), (b, 1 - condition))
    )
    return chosen + other


def _clip(traced: Traced, a: Any, a_min: Any = None, a_max: Any = None) -> Traced:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


def _arctan2(a: Any, b: Any) -> Traced:
    return np.arctan(a / b) + np.where(b < 0, np.where(a < 0, -np.pi, np.pi), 0.0)  # type: ignore[return-value]


_COMPOSITE: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a.copy(),
    "conjugate": lambda a: a.copy(),
    "negative": lambda a: -1 * a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "float_power": np.power,
    "fabs": np.abs,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "expm1": lambda a: np.exp(a) - 1,
    "log1p": lambda a: np.log(1 + a),
    "log10": lambda a: np.log(a) / np.log(10),
    "expit": lambda a: (1 + np.tanh(a / 2)) / 2,
    "tan": lambda a: np.sin(a) / np.cos(a),
    "sinh": lambda a: (np.exp(a) - np.exp(-a)) / 2,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "arcsin": lambda a: np.arctan(a / np.sqrt(1 - a * a)),
    "arccos": lambda a: np.pi / 2 - np.arcsin(a),
    "arctan2": _arctan2,
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "equal": lambda a, b: (a <= b) * (b <= a),
    "not_equal": lambda a, b: (a < b) + (b < a),
    "sign": lambda a: (a > 0) - (a < 0),
    "maximum": lambda a, b: np.where(a < b, b, a),
    "minimum": lambda a, b: np.where(b < a, b, a),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: a * b),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: a + b - a * b),
    **dict.fromkeys(("logical_not", "invert"), lambda a: 1 - a),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "dot": _matmul,
    "einsum": _einsum,
    "where": _where,
    "clip": _clip,
    "norm": lambda traced, a, axis=None, keepdims=False: np.sqrt(_sum(traced, a * a, axis, keepdims)),
    "empty_like": lambda traced, a, *arguments, **options: np.zeros_like(a, *arguments, **options),
}
# These only move entries about.
_REARRANGEMENTS = {
    *(
        "concatenate",
        "stack",
        "hstack",
        "vstack",
        "column_stack",
        "block",
        "append",
        "split",
        "hsplit",
        "pad",
    ),
    *("reshape", "ravel", "transpose", "swapaxes", "moveaxis", "squeeze", "expand_dims", "atleast_1d"),
    *("atleast_2d", "broadcast_to", "roll", "flip", "repeat", "tile", "take", "copy"),
    *("zeros_like", "ones_like", "full_like"),
}
