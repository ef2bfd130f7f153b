"""The one way in which Numba kernels are declared."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import intrinsic

# Reordering lets loops vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """``numba.njit``, cached on disk wherever a folder can be written."""
    function.__qualname__ += _sources_sum(Path(function.__code__.co_filename).parent)
    options = {**_OPTIONS, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the user's cache is writable
        return numba.njit(**options)(function)


def in_place_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that neither allocates nor returns an array, and calls only inner kernels.

    It counts no references to its arrays. That counting is slow to compile, and in small problems it takes
    longer than the work.
    """
    return kernel(function, _nrt=False)


def inner_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that Python never calls. It counts no references either, and so must not allocate."""
    return numba.njit(**{**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, **options})(function)


@intrinsic
def never_inline(context: Any) -> Any:
    """For a kernel that many others call.

    Copies of its vectorised loops would take most of the compile time.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.types.void(), generate


@cache
def _sources_sum(folder: Path) -> str:
    """Numba's cache misses changes in a kernel that is called from another file, so names carry a sum."""
    support = Path(__file__).parent
    layer = support.parent / folder.relative_to(support.parent).parts[0]
    roots = (layer, support, support.parent / "dynamics" / "compiled")
    sources = (path.read_bytes() for root in roots for path in sorted(root.rglob("*.py")))
    return f"_{zlib.crc32(b''.join(source for source in sources if b'kernel' in source)):08x}"
