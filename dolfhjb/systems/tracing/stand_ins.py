"""Stand-ins for the calls that NumPy does not hand over to a traced array.

``np.zeros`` takes no array, so its result cannot know that it will be filled with entries. And a SciPy table
asks for numbers at once. A trace that fails is therefore tried again with stand-ins for these. They replace
names in the modules that the failure passed through, for the length of the trace and for its thread alone.
"""

import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

import numpy as np

from dolfhjb.systems.tracing.entry_array import holds_entries, leaves, replaced
from dolfhjb.systems.tracing.time_functions import are_of_time, tabulated
from dolfhjb.systems.tracing.traced_array import Traced

_MAKERS = ("zeros", "ones", "empty", "full", "tile")
_CONVERTERS = ("array", "asarray", "asanyarray", "ascontiguousarray")
# The classes of these modules are functions whose result has a shape that the values do not change.
_TABLES = ("scipy.interpolate", "numpy.polynomial", "numpy.poly1d", "numpy.vectorize")


class StandIns:
    """The places where the failures so far call for stand-ins."""

    def __init__(self) -> None:
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._tables: set[type] = set()

    def extend(self, error: BaseException) -> bool:
        """Take in the places that an error passed through. Return whether any of them is new."""
        known = len(self._namespaces) + len(self._tables)
        for frame in user_frames(error):
            self._namespaces[id(frame.f_globals)] = frame.f_globals
        for frame, _ in traceback.walk_tb(error.__traceback__):
            kind = type(frame.f_locals.get("self"))
            is_table = f"{kind.__module__}.{kind.__name__}".startswith(_TABLES)
            if is_table and frame.f_code.co_name == "__call__":
                self._tables.add(next(base for base in kind.__mro__ if "__call__" in vars(base)))
                break
        return len(self._namespaces) + len(self._tables) > known

    @contextmanager
    def installed(self, source: Traced) -> Iterator[None]:
        """``source`` is any array of the trace."""
        numpy = _Numpy(source)
        by_identity = {id(getattr(np, name)): getattr(numpy, name) for name in _MAKERS + _CONVERTERS}
        by_identity[id(np)] = numpy
        with ExitStack() as undo:
            for namespace in self._namespaces.values():
                for name, value in list(namespace.items()):
                    if id(value) in by_identity:
                        undo.callback(namespace.__setitem__, name, value)
                        namespace[name] = by_identity[id(value)]
            for kind in self._tables:
                call = vars(kind)["__call__"]
                undo.callback(setattr, kind, "__call__", call)
                kind.__call__ = _table_call(source, call)  # type: ignore[method-assign]
            undo.callback(numpy.retire)
            yield


def user_frames(error: BaseException) -> list[FrameType]:
    """The frames that an error passed through, but for ours and those of installed libraries."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__) if _package(frame) != "dolfhjb"]
    return [
        frame
        for frame in frames
        if _package(frame) not in ("numpy", "scipy")
        and (_package(frame) == _package(frames[0]) or "-packages" not in frame.f_code.co_filename)
    ]


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


class _Numpy:
    """NumPy, but that it makes traced arrays where it would make arrays of floats or of entries."""

    def __init__(self, source: Traced) -> None:
        self._source = source
        self._thread: int | None = threading.get_ident()

    def retire(self) -> None:
        """From now on it is plain NumPy, for any code that has kept it."""
        self._thread = None

    def __getattr__(self, name: str) -> Any:
        real = getattr(np, name)
        if name not in _MAKERS + _CONVERTERS:
            return real

        def stand_in(*arguments: Any, **options: Any) -> Any:
            if threading.get_ident() != self._thread:
                return real(*arguments, **options)
            make = self._made if name in _MAKERS else self._converted
            return make(real, *arguments, **options)

        return stand_in

    def _made(self, real: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if real is np.full and holds_entries(arguments[-1]) and len(arguments) == 2 and not options:
            return np.full_like(arguments[1], arguments[1], shape=arguments[0])
        array = (np.zeros if real is np.empty else real)(*arguments, **options)
        return self._source.wrap(array) if array.dtype == float and array.ndim else array

    def _converted(self, real: Callable[..., Any], value: Any, dtype: Any = None, **options: Any) -> Any:
        if options or not any(map(holds_entries, leaves(value))):
            return real(value, dtype, **options)
        if not isinstance(value, Traced):
            value = _stacked(replaced(value, self._source.wrap))
        return value.astype(value.dtype if dtype is None else dtype, copy=real is np.array)


def _stacked(nested: Any) -> Any:
    return nested if isinstance(nested, Traced) else np.stack([_stacked(part) for part in nested])


def _table_call(source: Traced, call: Callable[..., Any]) -> Callable[..., Any]:
    def stand_in(*arguments: Any, **options: Any) -> Any:
        given = (arguments, options)
        is_traced = any(isinstance(one, Traced) and one.recorder is source.recorder for one in leaves(given))
        if is_traced and are_of_time(source, given):
            result = tabulated(source, call, arguments, options)
            # A function that gives the integer 0 at first may give 0.5 later.
            return result.astype(float) if result.dtype == np.int_ else result
        return call(*arguments, **options)

    return stand_in
