"""Calls whose arguments depend on time alone. They need no trace, since they can be made at each time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.systems.tracing.entry import Entry
from dolfhjb.systems.tracing.entry_array import EntryArray, holds_entries, leaves, replaced
from dolfhjb.systems.tracing.recorder import Recorder


def are_of_time(source: EntryArray, arguments: Any) -> bool:
    """Whether the arguments of a call depend on nothing but time. ``source`` is any array of the trace."""
    traced = filter(holds_entries, leaves(arguments))
    return all(source.recorder.is_of_time(source.operand(one)) for one in traced)


def tabulated(source: EntryArray, function: Callable[..., Any], arguments: tuple, options: dict) -> Any:
    """The result of a call with such arguments. Its shape must not depend on their values."""
    recorder = source.recorder
    prepared = replaced((arguments, options), lambda argument: _prepared(source, argument))

    def call(clock: Array) -> Array:
        values, named = replaced(prepared, lambda one: one.at(clock) if isinstance(one, _OfTime) else one)
        return np.asarray(function(*values, **named))

    first = call(recorder.clock.at(0.0))
    if holds_entries(first):
        recorder.refuse("a function of time gives objects")
    result = source.wrap(first)
    if not any(isinstance(one, _OfTime) and one.varies for one in leaves(prepared)):
        return result
    entries = recorder.of_time(lambda t, clock: call(clock).ravel(), first.size)
    return source.new(entries.reshape(first.shape), result.dtype)


def _prepared(source: EntryArray, argument: Any) -> Any:
    if holds_entries(argument):
        return _OfTime(source.wrap(argument))
    if callable(argument):
        _watch_closure(source.recorder, getattr(argument, "pyfunc", argument))  # np.vectorize holds it so
    # The user's code may write to its array after the call.
    return argument.copy() if isinstance(argument, np.ndarray) else argument


def _watch_closure(recorder: Recorder, function: Any) -> None:
    """The function will be called after the trace, and must then find its variables as they are now."""
    for cell in getattr(function, "__closure__", None) or ():
        if holds_entries(cell.cell_contents):
            recorder.refuse("a function of time reads a traced array")
        if not any(cell is known for known, _ in recorder.captured):
            recorder.captured.append((cell, cell.cell_contents))
            _watch_closure(recorder, cell.cell_contents)


class _OfTime:
    """An argument whose numbers follow from the values of the clock."""

    def __init__(self, array: EntryArray) -> None:
        recorder = array.recorder
        self.varies = any(isinstance(entry, Entry) for entry in array.entries.flat)
        self._matrix = recorder.clock.columns(recorder.rows(array.entries.flat))
        self._shape = array.shape
        self._dtype = array.dtype

    def at(self, clock: Array) -> Array:
        values = self._matrix @ clock[: self._matrix.shape[1]]
        return values.reshape(self._shape).astype(self._dtype, copy=False)
