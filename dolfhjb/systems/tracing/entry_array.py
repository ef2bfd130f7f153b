"""An array of entries, with the type of number that a real call would have in its place."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.systems.tracing.entry import Entry, Scalar
from dolfhjb.systems.tracing.kinks import not_equal
from dolfhjb.systems.tracing.recorder import Recorder, objects

_TYPES = {"b": bool, "i": int, "u": int, "f": float}


class EntryArray:
    """``entries`` is an array of objects: entries and floats. Booleans and integers are held as floats too.

    ``traced_array.Traced`` adds NumPy's interface. The methods here give arrays of the caller's own class.
    """

    def __init__(self, recorder: Recorder, entries: Any, dtype: Any = float) -> None:
        self.recorder = recorder
        self.entries = np.asarray(entries, object)
        self.dtype = np.dtype(dtype)
        self.shape = self.entries.shape
        self.ndim = self.entries.ndim
        self.size = self.entries.size
        if self.dtype not in (float, int, bool):
            recorder.refuse(f"the code computes in {self.dtype}")

    def new(self, entries: Any, dtype: Any = float) -> Any:
        """Another array of the same trace."""
        return type(self)(self.recorder, entries, dtype)

    def wrap(self, value: Any) -> Any:
        """A number, an array or a list, which may hold entries, as an array of the same trace."""
        if isinstance(value, EntryArray):
            return value
        array = self.operand(value)
        if array.dtype == object:
            return self.new(array)
        return self.new(array, _TYPES[np.asarray(value).dtype.kind])

    def operand(self, value: Any) -> Array:
        """The entries of ``value``. If it is made of plain numbers, they stay an array of floats."""
        if isinstance(value, EntryArray):
            return value.entries
        if isinstance(value, np.ma.MaskedArray | np.matrix):
            self.recorder.refuse(f"the arithmetic of a {type(value).__name__} is not known")
        array = np.asarray(value)
        if array.dtype == object:
            return objects([self._scalar(item) for item in array.flat]).reshape(array.shape)
        if array.dtype.kind not in _TYPES:
            self.recorder.refuse(f"the code computes in {array.dtype}")
        return array.astype(float, copy=False)

    def truths(self) -> Array:
        """The entries as NumPy reads them in a condition: 1 where they are not zero."""
        if self.dtype == np.bool_:
            return self.entries
        return each(lambda entry: not_equal(entry, 0.0), self.entries)

    def _scalar(self, item: Any) -> Scalar:
        if isinstance(item, EntryArray) and not item.ndim and item.dtype == float:
            return item.entries.item()
        if isinstance(item, bool) or not isinstance(item, Entry | float | int | np.floating | np.integer):
            self.recorder.refuse(f"an array holds a {type(item).__name__}")
        return item if isinstance(item, Entry) else float(item)


def each(function: Callable[..., Scalar], *entries: Array) -> Array:
    """A function of scalars, applied with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(entries), 1)(*entries), object)


def replaced(argument: Any, change: Callable[[Any], Any]) -> Any:
    """The argument of a call, with ``change`` applied to all that is not a list, a tuple or a dict."""
    if type(argument) in (list, tuple):
        return type(argument)(replaced(item, change) for item in argument)
    if type(argument) is dict:
        return {name: replaced(item, change) for name, item in argument.items()}
    return change(argument)


def holds_entries(value: Any) -> bool:
    """Whether it is a traced array, or one that has become a NumPy array of objects."""
    return isinstance(value, EntryArray | Entry) or (isinstance(value, np.ndarray) and value.dtype == object)


def leaves(argument: Any) -> list[Any]:
    """All that ``replaced`` would change."""
    found: list[Any] = []
    replaced(argument, found.append)
    return found
