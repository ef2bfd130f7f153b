"""An array that NumPy code can compute with, while a recorder notes what it does.

It holds Python objects, and so has no numbers to give away. Whatever it does not know fails the trace.
"""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dolfhjb._support.arguments import Array
from dolfhjb.systems.tracing.array_functions import call_function
from dolfhjb.systems.tracing.entry import NEEDS_NUMBERS
from dolfhjb.systems.tracing.entry_array import EntryArray, holds_entries, leaves
from dolfhjb.systems.tracing.time_functions import are_of_time, tabulated
from dolfhjb.systems.tracing.ufuncs import call_ufunc

# Methods that NumPy has as functions too, and those that only move entries about.
_AS_FUNCTIONS = {"sum", "mean", "prod", "max", "min", "any", "all", "cumsum", "dot", "clip", "round"}
_MOVING = {"reshape", "ravel", "flatten", "transpose", "swapaxes", "squeeze", "repeat", "copy", "take"}


class _LikeNdarray(np.ndarray):
    """What a traced array claims to be, so that ``isinstance`` takes the same branch as in a real call."""


class Traced(EntryArray, NDArrayOperatorsMixin):
    __class__ = property(lambda self: _LikeNdarray)  # type: ignore[assignment]

    @property
    def T(self) -> "Traced":
        return self.new(self.entries.T, self.dtype)

    @property
    def real(self) -> "Traced":
        return self

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        if self.dtype == dtype and not copy:
            return self
        if np.can_cast(self.dtype, dtype):
            return self.new(self.entries.copy(), dtype)
        if are_of_time(self, self):
            return tabulated(self, lambda values: values.astype(dtype), (self,), {})
        if np.dtype(dtype) != np.bool_:
            self.recorder.refuse(f"the code rounds a traced array to {np.dtype(dtype)}")
        return self.new(self.truths(), bool)

    def __copy__(self) -> "Traced":
        return self.copy()

    def __deepcopy__(self, memo: dict) -> "Traced":
        return self.copy()

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Traced":
        part = self.entries[self._plain(index)]
        if isinstance(part, np.ndarray) and not part.ndim:
            self.recorder.refuse("the code takes a view of a single entry")
        return self.new(part, self.dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        value = self.wrap(value).astype(self.dtype, copy=False)
        is_mask = isinstance(index, Traced) and index.dtype == np.bool_ and index.shape == self.shape
        if is_mask and not value.ndim:
            self.entries[...] = call_function(self, np.where, (index, value, self), {}).entries
        else:
            self.entries[self._plain(index)] = value.entries if value.ndim else value.entries.item()

    def __getattr__(self, name: str) -> Any:
        if name in _MOVING:
            return partial(self._moved, name)
        if name in _AS_FUNCTIONS:
            return partial(getattr(np, name), self)
        if hasattr(np.ndarray, name) and not name.startswith("_"):
            self.recorder.refuse(f"the attribute {name} of an array is not known")
        raise AttributeError(name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """The objects themselves, with which NumPy can do plain arithmetic, as in ``np.array([x, v]).T``."""
        if sys._getframe(1).f_globals.get("__name__") == "scipy.sparse._base":
            return np.empty((), object)  # only on seeing this does a sparse matrix hand its product over
        if self.dtype != float or (dtype is not None and np.dtype(dtype) != np.object_):
            self._refuse()
        return self.entries.copy() if copy else self.entries

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options.keys() - {"out", "where"}:
            self.recorder.refuse(f"this use of {ufunc.__name__} is not known")
        return call_ufunc(self, ufunc, operands, **options)

    def __array_function__(self, function: Any, types: Any, arguments: tuple, options: dict[str, Any]) -> Any:
        return call_function(self, function, arguments, options)

    def _refuse(self, *others: Any) -> NoReturn:
        self.recorder.refuse(NEEDS_NUMBERS)

    __bool__ = __float__ = __int__ = __index__ = __complex__ = _refuse

    def _moved(self, method: str, *arguments: Any, **options: Any) -> "Traced":
        return self.new(getattr(self.entries, method)(*arguments, **options), self.dtype)

    def _plain(self, index: Any) -> Any:
        if any(map(holds_entries, leaves(index))):
            self.recorder.refuse("the code takes a traced array as an index")
        return index
