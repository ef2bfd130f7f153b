"""Turn the errors of UFL and of the form compiler into errors that name the cause and the cure."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.check_arities import ArityMismatch

from dolfhjb.errors import DolfhjbError, InputError
from dolfhjb.fem.forms.symbols import Symbol

_SYMBOLIC = (
    "y, u and t are symbols, which Python's if, min and max and the functions of math, NumPy and SciPy "
    "cannot take. Use ufl.conditional, ufl.min_value, ufl.sin and the like, or dolfhjb.of_time(f) for any "
    "Python function of time."
)
_TOO_DEEP = (
    "It is nested too deeply for UFL. Give a table in y as a fitted formula, data in space as a Function, "
    "and a table in time as dolfhjb.of_time(lambda t: np.interp(t, times, values))."
)
_NOT_LINEAR = {
    "dynamics": "Each of its terms must hold the test function v once, as a factor.",
    "cost": "It must hold no test or trial function.",
    "mass": (
        "mass must be linear in y, which stands for y_t there, and in v. For c(y) y_t, write "
        "mass(self, y, v, state), which returns c(state) * y * v * dx."
    ),
}
# As in: 'Sum' object has no; not 'Sum'; 'Sum' and 'int'; of type Sum; not Sum; Sum.__float__ returned.
_TYPE_NAME = re.compile(r"(?:^|: |and |not )'(\w+)'|(?:of type|, not) (\w+)|^(\w+)\.__")


class NotLinear(Exception):
    """UFL's ArityMismatch as an Exception, which can be sent to other ranks."""


@contextmanager
def compiling(name: str) -> Iterator[None]:
    """For a block that analyses or compiles the form of ``name``, such as Rod.cost, with no user code."""
    try:
        yield
    except (DolfhjbError, MemoryError):
        raise
    except (Exception, ArityMismatch) as error:  # the latter is no Exception
        raise _explained(name, "compiled", error) from error


@contextmanager
def building(name: str, symbols: tuple[Symbol, ...]) -> Iterator[None]:
    """For a block that calls the user's method ``name``. An exception of the user's own passes as it is."""
    try:
        yield
    except (Exception, ArityMismatch) as error:
        _raise_refusal(name, symbols, error)
        if isinstance(error, DolfhjbError) or not (_from_ufl(error) or _needed_number(error)):
            raise
        raise _explained(name, "built", error) from error
    _raise_refusal(name, symbols, None)


def _raise_refusal(name: str, symbols: tuple[Symbol, ...], cause: BaseException | None) -> None:
    for symbol in symbols:
        if symbol.refusal is not None:
            raise InputError(f"In {name}, {symbol.refusal}") from cause or symbol.refusal


def _explained(name: str, stage: str, error: BaseException) -> InputError:
    text = f"{type(error).__name__}: {str(error).rstrip('.'):.300}."
    if isinstance(error, ArityMismatch | NotLinear):
        text = f"{_NOT_LINEAR.get(name.rpartition('.')[2], _NOT_LINEAR['cost'])} UFL says: {error!s:.300}"
    elif isinstance(error, RecursionError):
        text = _TOO_DEEP
    elif isinstance(error, OSError) or type(error).__module__.startswith("cffi"):
        text += " Check that the C compiler works, and that the cache folder can be written (XDG_CACHE_HOME)."
    elif stage == "built" and _needed_number(error):
        text += f" {_SYMBOLIC}"
    else:
        text += " Check the form's shapes and measures: it must be one that dolfinx.fem.form accepts."
    return InputError(f"The form from {name} could not be {stage}. {text}")


def _frames(error: BaseException) -> list[tuple[str, Any]]:
    """The frames that the error came through, innermost last, each with its module's name."""
    return [
        (frame.f_globals.get("__name__", ""), frame) for frame, _ in traceback.walk_tb(error.__traceback__)
    ]


def _from_ufl(error: BaseException) -> bool:
    modules = [module for module, _ in _frames(error)]
    in_compiler = any(module.startswith(("ffcx.", "dolfinx.jit")) for module in modules)
    # Where an operator does not fit, Python raises the error on behalf of UFL.
    return in_compiler or modules[-1].startswith("ufl.") or _names(error, (ufl.Form, ufl.Measure))


def _needed_number(error: BaseException) -> bool:
    """Whether Python or a numerical library met a UFL expression."""
    if type(error) is ValueError and error.__cause__ and _needed_number(error.__cause__):  # NumPy's way
        return True
    for module, frame in _frames(error):
        package = module.partition(".")[0]
        values = frame.f_locals.values()
        if package == "ufl" and frame.f_code.co_name in ("__bool__", "__floordiv__", "evaluate"):
            return True
        if package in ("numpy", "scipy", "pandas") and any(map(_is_expression, values)):
            return True
        if package == "dolfinx" and any(map(_is_array_of_expressions, values)):  # as in Constant(mesh, t)
            return True
    return _names(error, (ufl.classes.Expr,)) and not _names(error, (ufl.Form, ufl.Measure))


def _is_expression(value: Any) -> bool:
    return isinstance(value, ufl.classes.Expr) or _is_array_of_expressions(value)


def _is_array_of_expressions(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object and any(map(_is_expression, value.flat))


def _names(error: BaseException, kinds: tuple[type, ...]) -> bool:
    """Whether Python's or NumPy's complaint about a type names one of ``kinds``, or a subclass."""
    if not isinstance(error, TypeError | AttributeError):
        return False
    words = {"".join(groups) for groups in _TYPE_NAME.findall(str(error))}
    left = list(kinds)
    while left:
        kind = left.pop()
        if kind.__name__ in words:
            return True
        left += type.__subclasses__(kind)
    return False
