"""Python functions of time in UFL forms. The compiled kernels read each as one more Constant."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfhjb._support.arguments import Array, number
from dolfhjb._support.callbacks import require_arguments
from dolfhjb.errors import InputError
from dolfhjb.fem.forms.symbols import ConstantSymbol, Symbol
from dolfhjb.fem.objects import Mesh

_REMEMBERED = 1_000_000  # times for each function, which take about 100 MB
_COMPARED = 500  # of those, to see whether the function has changed
# The domain of the model whose forms are being built.
_DOMAINS: ContextVar[tuple[Any, ...]] = ContextVar("domains", default=())


def of_time(f: Callable[[float], Any]) -> Any:
    """A UFL scalar that equals f(t), for the ``dynamics`` and ``cost`` of a FormModel.

    It belongs to no mesh, so it may be made anywhere and serve several models. It makes a model depend on
    time. If the model has a ``period``, f must repeat after it.

    Parameters
    ----------
    f : callable
        Takes a time as a float, and returns one finite number, the same on every rank. A model remembers
        its values, and ``solve`` asks about times beyond the horizon too.

    Returns
    -------
    ufl.core.expr.Expr
        A scalar that is constant in space.

    Examples
    --------
    >>> ambient = dolfhjb.of_time(lambda t: np.interp(t, times, temperatures))
    >>> cooling = (ambient - y) * v * ufl.ds
    """
    if isinstance(f, classes.Expr):
        raise InputError("of_time takes a Python function of t. A UFL expression goes in the form as it is.")
    require_arguments("of_time's argument", f, "t")
    return OfTime(f)


class OfTime(classes.ConstantValue, Symbol):
    """What ``of_time`` returns. Like a literal it needs no mesh, but UFL cannot fold it into a number."""

    role = "of_time(f)"
    ufl_shape = ()
    value = property(Symbol.refuse)
    _numbers = itertools.count()

    def __init__(self, function: Callable[[float], Any]) -> None:
        classes.ConstantValue.__init__(self)
        self.function = function
        self.number = next(self._numbers)

    def ufl_domains(self) -> tuple[Any, ...]:
        """Lets ``of_time(f) * dx`` find its mesh, as ``t * dx`` does."""
        return _DOMAINS.get()

    def __repr__(self) -> str:
        return f"of_time_{self.number}"

    __str__ = __repr__


class TimeData(ConstantSymbol):
    """The Constant that stands for a function of time in one model, with the values met so far."""

    def __init__(self, mesh: Mesh, function: Callable[[float], Any]) -> None:
        super().__init__(mesh, OfTime.role)
        self.function = function
        self.label = f"of_time({getattr(function, '__name__', type(function).__name__)})"
        self._values: dict[float, float] = {}

    def values(self, t: Array) -> list[float]:
        return [self.at(time) for time in t.tolist()]

    def at(self, time: float) -> float:
        return self._values[time] if time in self._values else self._new_value(time)

    def agrees_with(self, function: Callable[[float], Any]) -> bool:
        """Whether ``function`` gives the values met so far, at an even selection of their times."""
        stride = 1 + len(self._values) // _COMPARED
        met = itertools.islice(self._values.items(), 0, None, stride)
        return all(function(time) == value for time, value in met)

    def _new_value(self, time: float) -> float:
        try:
            value = self.function(time)
        except Exception as error:
            if hasattr(error, "add_note"):  # from Python 3.11
                error.add_note(f"In {self.label} at t = {time:g}. It must serve times past the horizon too.")
            raise
        if not (isinstance(value, float) and math.isfinite(value)):
            name = f"The result of {self.label} at t = {time:g}"
            if isinstance(value, classes.Expr):
                raise InputError(f"{name} is a UFL expression. Return a number, and keep UFL outside it.")
            value = number(name, value)
        if len(self._values) >= _REMEMBERED:
            self._values.popitem()  # sweeps pass over all times in turn, so the oldest entries stay useful
        self._values[time] = value
        return value


def time_data_of(form: ufl.Form) -> list[TimeData]:
    return [constant for constant in form.constants() if isinstance(constant, TimeData)]


def clock(t: Array, data: list[TimeData]) -> Array:
    """A row for each time: the time itself, and then the value of each of ``data``."""
    rows = np.empty((len(t), 1 + len(data)))
    rows[:, 0] = t
    for column, part in enumerate(data, 1):
        rows[:, column] = part.values(rows[:, 0])
    return rows


@contextmanager
def building_on(mesh: Mesh) -> Iterator[None]:
    token = _DOMAINS.set((mesh.ufl_domain(),))
    try:
        yield
    finally:
        _DOMAINS.reset(token)


def with_time_data(form: ufl.Form, mesh: Mesh, t: Any, known: list[TimeData]) -> Any:
    """``form`` with a Constant for each ``of_time``. Each function has one, kept in ``known``."""
    constants = {}
    for symbol in sorted(extract_type(form, OfTime), key=lambda symbol: symbol.number):
        f = symbol.function
        # A bound method is a new object each time, and other callables may have any idea of equality.
        same = [data for data in known if data.function is f or (inspect.ismethod(f) and f == data.function)]
        if not same:
            known.append(TimeData(mesh, f))
        constants[symbol] = same[0] if same else known[-1]
    if not constants:
        return form
    for derivative in extract_type(form, classes.VariableDerivative):
        expression, variable = derivative.ufl_operands
        if t in extract_type(variable, classes.Constant) and extract_type(expression, OfTime):
            raise InputError("UFL cannot differentiate of_time(f) by t. Give the derivative its own of_time.")
    return ufl.replace(form, constants)
