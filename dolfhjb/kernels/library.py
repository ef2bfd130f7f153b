"""The compiled kernels, as functions of NumPy arrays.

``kernels.name(...)`` takes the arguments that the header declares, in their order, but for the workspaces and
the sizes that the arrays show. It checks types and shapes, and releases the GIL while it runs.
"""

import ctypes
import fcntl
import importlib.machinery
import importlib.util
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from scipy.linalg import cython_blas

from dolfhjb.kernels.binding.build import SOURCES, VARIANTS, BuildError, build, library_name


class Struct:
    """An instance of a public struct, which keeps its arrays alive. Raises ValueError if they do not fit.

    Parameters
    ----------
    type_name : str
        As in the header.
    **fields
        All but the workspaces and the sizes that the arrays show. The attribute ``fields`` has those too.
    """

    def __init__(self, type_name: str, /, **fields: Any) -> None:
        self.type_name = type_name
        self.fields = fields
        self.handle = getattr(kernels, type_name)(fields)

    def replaced(self, **changes: Any) -> "Struct":
        return Struct(self.type_name, **(self.fields | changes))

    def __getstate__(self) -> tuple[str, dict[str, Any]]:
        return self.type_name, self.fields

    def __setstate__(self, state: tuple[str, dict[str, Any]]) -> None:
        Struct.__init__(self, state[0], **state[1])


class Callback:
    """A Python function for a struct's field whose type ends in ``_callback``.

    An exception cannot pass through C. So the kernel gets false from this and all later calls, and the
    exception waits for ``raise_pending``.
    """

    def __init__(self, function: Callable[..., None], *argument_types: Any) -> None:
        errors: list[BaseException] = []

        def guarded(*arguments: Any) -> bool:
            try:
                if not errors:
                    function(*arguments)
            except BaseException as error:
                errors.append(error)
            return not errors

        self._errors = errors
        self._pointer = ctypes.CFUNCTYPE(ctypes.c_bool, *argument_types)(guarded)

    def __index__(self) -> int:
        return ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        if self._errors:
            raise self._errors.pop()


def _best_variant() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line.split() for line in lines if line.startswith("flags")), [])
        if "avx2" in VARIANTS and "avx2" in features and "fma" in features:
            return "avx2"
    return "portable"


def _current_library() -> Path:
    """The library that matches the sources. It is built if there is none, as in an edited checkout."""
    variant = _best_variant()
    library = SOURCES / library_name(variant)
    if library.exists():
        return library
    try:
        with open(SOURCES / ".lock", "w") as lock:
            with suppress(OSError):  # without locks, each rank builds the same file
                fcntl.flock(lock, fcntl.LOCK_EX)
            return library if library.exists() else build(SOURCES, variant)
    except OSError as error:
        raise BuildError(
            f"The kernels in {SOURCES} are not built, or have changed since, and cannot be built there: "
            f"{error.strerror}. Import dolfhjb once as a user who may write there, or install it anew."
        ) from error


def _load(library: Path) -> Any:
    loader = importlib.machinery.ExtensionFileLoader("kernels", str(library))
    module = importlib.util.module_from_spec(
        importlib.machinery.ModuleSpec("kernels", loader, origin=loader.path)
    )
    dgemm = cython_blas.__pyx_capi__["dgemm"]
    if "(char *, char *, int *" in repr(dgemm):  # a BLAS with wider integers is left unused
        module.use_blas(dgemm)
    return module


# The variable names another build, such as one with sanitizers.
kernels = _load(Path(os.environ.get("DOLFHJB_KERNELS") or _current_library()))
