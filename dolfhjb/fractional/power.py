"""Powers of a distance in SIMD instructions, to which the ``pow`` of the C library does not compile.

A squared distance x < 2 is a mantissa times a product of factors 2**-(2**k), one for each clear bit k of
its exponent. So a power of x is a polynomial in the mantissa, followed by one multiply-add for each bit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from dolfhjb._support.arguments import Array

PowerTable = tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...], bool]

_MANTISSA_BITS = 52
_BITS_OF_ONE = 0x3FF0000000000000


class Precision(NamedTuple):
    terms: int  # of the polynomial, each of which gains a factor of 5.8
    bits: int  # of the exponent

    @property
    def shortest_distance(self) -> float:
        return 2.0 ** (1 - 2 ** (self.bits - 1))


FULL, COARSE = Precision(20, 8), Precision(13, 6)


def power_table(
    exponent: float, factor: float, precision: Precision, *, minus_one: bool = False, squared: bool = False
) -> PowerTable:
    """Describes ``factor * r**exponent``, for r from ``precision.shortest_distance`` to 1.

    ``minus_one`` puts ``r**exponent - 1`` for the power, with the accuracy of ``expm1``, and ``squared``
    multiplies the result by ``r**2``.
    """
    grow = np.expm1 if minus_one else np.exp
    terms = factor * fitted_terms(
        lambda t: grow(exponent / 2 * np.log(1.5 + t)), precision.terms, (-0.5, 0.5)
    )
    octaves = -exponent * 2.0 ** np.arange(-1, precision.bits - 1)
    shifts = factor * np.expm1(octaves * np.log(2)) if minus_one else np.zeros(len(octaves))
    return tuple(terms.tolist()), tuple((2**octaves).tolist()), tuple(shifts.tolist()), squared


def fitted_terms(function: Callable[[Array], Array], count: int, interval: tuple[float, float]) -> Array:
    """The coefficients of Chebyshev's interpolant, from the constant up."""
    terms = Chebyshev.interpolate(function, count - 1, interval).convert(kind=Polynomial).coef
    return np.pad(np.array(terms, float), (0, count - len(terms)))


@intrinsic
def power(typing_context: Any, table: Any, squared_distance: Any) -> Any:
    """In a kernel, ``power(table, r**2)`` is the function of r that ``table`` describes."""
    return types.float64(table, types.float64), _emit_power


def _emit_power(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table, x = arguments
    real = x.type
    integer = ir.IntType(64)
    *numbers, squared = unpack_tuple(builder, table, 4)
    terms, scales, shifts = (unpack_tuple(builder, part) for part in numbers)
    fused = builder.module.declare_intrinsic("llvm.fmuladd", [real], ir.FunctionType(real, [real] * 3))
    multiply_add = partial(builder.call, fused)

    bits = builder.bitcast(x, integer)
    mantissa = builder.or_(builder.and_(bits, integer(2**_MANTISSA_BITS - 1)), integer(_BITS_OF_ONE))
    t = builder.fsub(builder.bitcast(mantissa, real), real(1.5))
    while len(terms) > 1:  # Estrin's scheme, whose steps do not wait for each other as Horner's do
        pairs = [terms[k : k + 2] for k in range(0, len(terms), 2)]
        terms = [multiply_add([pair[1], t, pair[0]]) if len(pair) == 2 else pair[0] for pair in pairs]
        t = builder.fmul(t, t)

    value = terms[0]
    for k, (scale, shift) in enumerate(zip(scales, shifts, strict=True)):
        bit = builder.and_(bits, integer(2 ** (_MANTISSA_BITS + k)))
        clear = builder.icmp_unsigned("==", bit, integer(0))
        value = builder.select(clear, multiply_add([value, scale, shift]), value)
    return builder.select(squared, builder.fmul(value, x), value)
