"""The entries of a traced array, and their arithmetic.

An entry is a linear combination of *atoms*: the number 1, the variables, functions of time, and the results
of nonlinear operations. So all that is affine is worked out at once, and only the rest becomes instructions.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn, Protocol, TypeAlias

import numpy as np
import scipy.special

from dolfhjb.dynamics.compiled import instructions

#: The atom that stands for the number 1.
ONE = 0
NEEDS_NUMBERS = "the code needs the numbers in a traced array, as a branch or compiled code does"

_LARGEST_PRODUCT = 8  # the highest power that is multiplied out

# What each instruction gives for plain numbers.
_ON_NUMBERS: dict[int, Callable[..., Any]] = {
    instructions.MULTIPLY: np.multiply,
    instructions.DIVIDE: np.divide,
    instructions.POWER: np.power,
    instructions.SELECT: lambda a, weight: a * weight if weight else 0.0,
    instructions.LESS: np.less,
    instructions.LESS_EQUAL: np.less_equal,
    instructions.ABS: np.abs,
    instructions.SQRT: np.sqrt,
    instructions.EXP: np.exp,
    instructions.LOG: np.log,
    instructions.SIN: np.sin,
    instructions.COS: np.cos,
    instructions.TANH: np.tanh,
    instructions.ARCTAN: np.arctan,
    instructions.ERF: scipy.special.erf,
}


class Record(Protocol):
    """What entries need of their ``recorder.Recorder``."""

    operations: dict[int, Any]
    product_rules: dict[int, Callable[["Entry"], "Scalar | None"]]

    def refuse(self, cause: str) -> NoReturn: ...

    def terms_of(self, a: "Scalar") -> dict[int, float]: ...

    def operate(self, code: int, a: "Scalar", b: "Scalar" = 0.0) -> "Entry": ...

    def known_result(self, code: int, a: "Scalar", b: "Scalar" = 0.0) -> "Entry | None": ...


def _operator(function: Callable[[Any, Any], Any]) -> Any:
    """A binary operator of ``Entry``, which leaves arrays to NumPy."""

    def method(entry: "Entry", other: Any) -> Any:
        if isinstance(other, Entry):
            return function(entry, other)
        if isinstance(other, float | numbers.Real):
            return function(entry, float(other))
        return NotImplemented

    return method


class Entry:
    """A value that is not known yet: the sum of factor * atom over ``terms``. It is never changed.

    It is no number. Whatever asks for its value, as a branch or compiled code does, fails the trace.
    """

    __slots__ = ("_key", "recorder", "terms")

    def __init__(self, recorder: Record, terms: dict[int, float]) -> None:
        self.recorder = recorder
        self.terms = terms
        self._key: tuple | None = None

    __add__ = __radd__ = _operator(lambda entry, other: add(entry, other))
    __sub__ = _operator(lambda entry, other: add(entry, -other))
    __rsub__ = _operator(lambda entry, other: add(-entry, other))
    __mul__ = __rmul__ = _operator(lambda entry, other: multiply(entry, other))
    __truediv__ = _operator(lambda entry, other: divide(entry, other))
    __rtruediv__ = _operator(lambda entry, other: divide(other, entry))
    __pow__ = _operator(lambda entry, other: power(entry, other))
    __rpow__ = _operator(lambda entry, other: power(other, entry))

    def __neg__(self) -> "Scalar":
        return _scaled(self, -1.0)

    def _refuse(self, *others: Any) -> NoReturn:
        self.recorder.refuse(NEEDS_NUMBERS)

    __bool__ = __float__ = __int__ = __index__ = __complex__ = __hash__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


Scalar: TypeAlias = Entry | float


def key_of(a: Scalar) -> Any:
    """A hashable object that only equal scalars share, as do those that were computed alike."""
    if not isinstance(a, Entry):
        return a
    if a._key is None:
        a._key = (*a.terms, *a.terms.values())
    return a._key


def combination(recorder: Record, terms: dict[int, float]) -> Scalar:
    """The sum of factor * atom, as a plain number if it is one. No factor may be zero."""
    if len(terms) > 1 or (terms and ONE not in terms):
        return Entry(recorder, terms)
    return terms.get(ONE, 0.0)


def lone_atom(a: Scalar) -> tuple[int, float] | None:
    """The atom and its factor, if ``a`` is a multiple of one atom."""
    if isinstance(a, Entry) and len(a.terms) == 1:
        return next(iter(a.terms.items()))
    return None


def is_zero(a: Scalar) -> bool:
    return not isinstance(a, Entry) and a == 0


def operate(operation: int, *operands: Scalar) -> Scalar:
    """The result of an operation of ``instructions`` on one operand or two."""
    for operand in operands:
        if isinstance(operand, Entry):
            return operand.recorder.operate(operation, *operands)
    return float(_ON_NUMBERS[operation](*operands))


def add(a: Entry, b: Scalar) -> Scalar:
    terms = a.terms.copy()
    for atom, factor in a.recorder.terms_of(b).items():
        total = terms.get(atom, 0.0) + factor
        if total:
            terms[atom] = total
        else:
            terms.pop(atom, None)
    return combination(a.recorder, terms)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    if not isinstance(a, Entry):
        return _scaled(b, a) if isinstance(b, Entry) else a * b
    if not isinstance(b, Entry):
        return _scaled(a, b)
    for one, other in ((a, b), (b, a)):
        lone = lone_atom(one)
        if lone is None:
            continue
        atom, factor = lone
        rule = a.recorder.product_rules.get(atom)
        product = None if rule is None else rule(other)
        if product is not None:
            return factor * product
    return operate(instructions.MULTIPLY, a, b)


def divide(a: Scalar, b: Scalar) -> Scalar:
    if isinstance(a, Entry) and not isinstance(b, Entry) and b != 0:
        return _scaled(a, 1 / b)
    if is_zero(a) and isinstance(b, Entry):
        return 0.0
    return operate(instructions.DIVIDE, a, b)


def power(a: Scalar, b: Scalar) -> Scalar:
    """Small whole powers become products, whose derivatives are right at zero and whose degree shows."""
    if not isinstance(a, Entry) or isinstance(b, Entry):
        return operate(instructions.POWER, a, b)
    if b == 0.5:
        return operate(instructions.SQRT, a)
    if abs(b) not in range(_LARGEST_PRODUCT + 1):
        return operate(instructions.POWER, a, b)
    if b < 0:
        return divide(1.0, power(a, -b))
    if b < 2:
        return a if b == 1 else 1.0
    even_part = power(a * a, b // 2)
    return even_part * a if b % 2 else even_part


def _scaled(a: Entry, factor: float) -> Scalar:
    if factor == 0:
        return 0.0
    if factor == 1:
        return a
    if not math.isfinite(factor):  # it must not be spread over the terms, whose signs differ
        return operate(instructions.MULTIPLY, a, factor)
    return Entry(a.recorder, {atom: factor * own for atom, own in a.terms.items()})
