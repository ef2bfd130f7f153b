"""NumPy's elementwise functions, written in the few operations that a program has.

The formulas keep their relative accuracy near zero and in the tails, as NumPy's own do.
"""

import math
import operator
from collections.abc import Callable
from functools import partial

from dolfhjb.dynamics.compiled import instructions
from dolfhjb.systems.tracing import kinks
from dolfhjb.systems.tracing.entry import Scalar, divide, operate, power
from dolfhjb.systems.tracing.kinks import absolute, less, less_equal, not_equal, side, square_root, where

_SERIES_BELOW = 1e-3  # where six terms of the series of log1p are exact to rounding

_exp = partial(operate, instructions.EXP)
_log = partial(operate, instructions.LOG)
_sin = partial(operate, instructions.SIN)
_cos = partial(operate, instructions.COS)
_tanh = partial(operate, instructions.TANH)
_arctan = partial(operate, instructions.ARCTAN)


def _cosh(a: Scalar) -> Scalar:
    return (_exp(a) + _exp(-a)) / 2


def _log1p(a: Scalar) -> Scalar:
    series: Scalar = 0.0
    for k in range(6, 0, -1):
        series = a * (1 / k - series)
    return where(less(absolute(a), _SERIES_BELOW), series, _log(1 + a))


def _expit(a: Scalar) -> Scalar:
    small = _exp(-side(a) * a)
    return divide(where(less(a, 0.0), small, 1.0), 1 + small)


def _logaddexp(a: Scalar, b: Scalar) -> Scalar:
    return where(less(a - b, 0.0), b, a) + _log1p(_exp(-side(a - b) * (a - b)))


def _arcsinh(a: Scalar) -> Scalar:
    return side(a) * _log1p(side(a) * a + divide(a * a, 1 + square_root(1 + a * a)))


def _arctan2(a: Scalar, b: Scalar) -> Scalar:
    """From the quotient of the smaller by the larger, which is finite on both axes."""
    is_steep = less(absolute(b), absolute(a))
    larger = where(is_steep, a, b)
    quotient = divide(where(is_steep, -b, a), where(not_equal(larger, 0.0), larger, 1.0))
    return _arctan(quotient) + side(a) * where(is_steep, math.pi / 2, math.pi * less(b, 0.0))


def _arcsin(a: Scalar) -> Scalar:
    return _arctan(divide(a, square_root((1 - a) * (1 + a))))


def _heaviside(a: Scalar, at_zero: Scalar) -> Scalar:
    return where(not_equal(a, 0.0), less(0.0, a), at_zero)


#: By the name of the ufunc. Each takes scalars and gives one.
OF_NUMBERS: dict[str, Callable[..., Scalar]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": divide,
    "power": power,
    "float_power": power,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "negative": operator.neg,
    "square": lambda a: a * a,
    "reciprocal": lambda a: divide(1.0, a),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "absolute": absolute,
    "fabs": absolute,
    "sign": kinks.sign,
    "maximum": kinks.maximum,
    "minimum": kinks.minimum,
    "heaviside": _heaviside,
    "sqrt": square_root,
    "hypot": lambda a, b: square_root(a * a + b * b),
    "exp": _exp,
    "exp2": lambda a: power(2.0, a),
    "expm1": lambda a: _tanh(a / 2) * (_exp(a) + 1),
    "expit": _expit,
    "log": _log,
    "log2": lambda a: _log(a) / math.log(2),
    "log10": lambda a: _log(a) / math.log(10),
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda a: divide(_sin(a), _cos(a)),
    "sinh": lambda a: _tanh(a) * _cosh(a),
    "cosh": _cosh,
    "tanh": _tanh,
    "arcsin": _arcsin,
    "arccos": lambda a: _arctan2(square_root((1 - a) * (1 + a)), a),
    "arctan": _arctan,
    "arctan2": _arctan2,
    "arcsinh": _arcsinh,
    "arctanh": lambda a: (_log1p(a) - _log1p(-a)) / 2,
    "erf": partial(operate, instructions.ERF),
}

#: These give truth values, as 1 or 0.
COMPARISONS: dict[str, Callable[..., Scalar]] = {
    "less": less,
    "less_equal": less_equal,
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: less_equal(b, a),
    "equal": lambda a, b: 1 - not_equal(a, b),
    "not_equal": not_equal,
}

#: These take truth values and give them. NumPy's sum of two booleans is one of them.
OF_TRUTHS: dict[str, Callable[..., Scalar]] = {
    **dict.fromkeys(("logical_and", "bitwise_and", "multiply", "minimum"), operator.mul),
    **dict.fromkeys(("logical_or", "bitwise_or", "add", "maximum"), lambda a, b: a + b - a * b),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), not_equal),
    **dict.fromkeys(("logical_not", "invert"), lambda a: 1 - a),
}
