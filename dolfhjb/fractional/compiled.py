"""How the kernels of this folder are compiled."""

from collections.abc import Callable
from typing import Any

from dolfhjb._support.jit import inner_kernel

LANES = 8  # loops run over whole SIMD registers, since a scalar step costs as much as a full one


def padded_length(count: int) -> int:
    """The least multiple of ``LANES`` that holds ``count`` entries."""
    return count + -count % LANES


def inlined_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """An inner kernel that is copied into its callers, whose loops can then vectorise."""
    return inner_kernel(function, forceinline=True, **options)


def ordered_kernel(function: Callable[..., Any]) -> Any:
    """An inlined kernel whose sums are taken in the order in which they are written."""
    return inlined_kernel(function, fastmath={"contract"})
