"""The one way in which Numba kernels are declared: those of the fractional operator, forms and the paper."""

import pickle
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

# Reordering lets loops vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (dolfhjb[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """``numba.njit``, cached on disk wherever a folder can be written."""
    function.__qualname__ += f"_{_sources_sum(Path(function.__code__.co_filename)):08x}"
    compiled = numba.njit(**{**_OPTIONS, **options})(function)
    with suppress(RuntimeError):  # neither the install folder nor the user's cache is writable
        compiled._cache = _ForgivingCache(function)
    return compiled


def in_place_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that neither allocates nor returns an array, and calls only inner kernels.

    It counts no references to its arrays. That counting is slow to compile, and in small problems it takes
    longer than the work.
    """
    return kernel(function, _nrt=False)


def inner_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that Python never calls. It counts no references either, and so must not allocate."""
    return numba.njit(**{**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, **options})(function)


class _CheckedEntries(caching.CompileResultCacheImpl):
    """Stores machine code with a checksum, since loading damaged code would end the process."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(result))
        return zlib.crc32(content), content

    def rebuild(self, context: Any, entry: tuple[int, bytes]) -> Any:
        checksum, content = entry
        if zlib.crc32(content) != checksum:
            raise ValueError("the cache entry is damaged")
        return super().rebuild(context, pickle.loads(content))


class _ForgivingCache(caching.FunctionCache):
    """A cache only saves time. So what cannot be read is compiled anew, and what cannot be saved is not."""

    _impl_class = _CheckedEntries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes may raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(signature, result)


@cache
def _sources_sum(module: Path) -> int:
    """A checksum of a module, and of all in the package that it imports, directly or not.

    Numba's cache looks at the kernel's own file alone. It would miss a change in a constant or a kernel that
    comes from another, so the names of kernels carry this sum.
    """
    found = {module}
    waiting = [module]
    while waiting:
        imported = _imported_files(waiting.pop()) - found
        found |= imported
        waiting += imported
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(found)))


@cache
def _imported_files(module: Path) -> set[Path]:
    candidates = []
    for source, names in _IMPORT.findall(module.read_text(encoding="utf-8")):
        place = _ROOT.joinpath(*source.split("."))
        candidates += [place.with_suffix(".py"), place / "__init__.py"]
        candidates += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return {path for path in candidates if path.is_file()}
