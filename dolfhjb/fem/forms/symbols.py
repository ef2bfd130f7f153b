"""The state, the control and the time as forms see them: dolfinx objects that have no values.

A form is built once, so a number read from one of them would stand for all states and times.
"""

from typing import Any, NamedTuple, NoReturn

import dolfinx
import numpy as np
import ufl

from dolfhjb.errors import InputError
from dolfhjb.fem.objects import FunctionSpace, Mesh

_CURES = {
    "y": (
        "Write the term in UFL: ufl.exp(y), ufl.conditional(y < 1, a, b), and ufl.split(y) for its parts. "
        "An integral of y inside another is no UFL form: write such a term in running_cost or rhs, on arrays."
    ),
    "u": (
        "Write the term in UFL, as in u[0] * v * dx. A dirichletbc cannot follow the control: give that "
        "value by dolfhjb.Dirichlet(V, facets, lambda u, t: u[0])."
    ),
    "t": (
        "Write the term in UFL, as in ufl.sin(t) or ufl.conditional(t < 1, a, b), or wrap any Python "
        "function of time, as in dolfhjb.of_time(lambda t: np.interp(t, times, values))."
    ),
    "of_time(f)": "Do that arithmetic inside f, or in UFL. Only a FormModel can give it a value.",
}


class Symbol:
    """Refuses to give its value, which dolfinx reads through ``_cpp_object``, and UFL by ``evaluate``."""

    dtype = np.dtype(np.float64)
    role: str
    #: The error of the last attempt. UFL and NumPy swallow it, or raise another in its place.
    refusal: InputError | None = None

    def __init_subclass__(cls) -> None:
        """FFCx knows a terminal by its first base, so this class comes second, and overrides by hand."""
        for name in ("dtype", "_cpp_object", "__float__", "__complex__", "evaluate"):
            setattr(cls, name, vars(Symbol)[name])

    def refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        self.refusal = InputError(
            f"{self.role} is a symbol, and cannot be turned into numbers: the form is built once, for all "
            f"states, controls and times. {_CURES[self.role]}"
        )
        raise self.refusal

    _cpp_object = property(refuse)
    __float__ = __complex__ = refuse

    def evaluate(self, x: Any, mapping: Any, *rest: Any) -> Any:
        if self not in mapping:
            self.refuse()
        return ufl.classes.Terminal.evaluate(self, x, mapping, *rest)


class State(dolfinx.fem.Function, Symbol):
    role = "y"
    name = "y"
    x = vector = property(Symbol.refuse)
    _petsc_x = None  # older versions of dolfinx read this when they delete a Function

    def __init__(self, space: FunctionSpace) -> None:
        ufl.Coefficient.__init__(self, space.ufl_function_space())
        self._V = space

    def sub(self, i: int) -> "State":
        """A Function of its own, as in dolfinx, so a form that holds it is refused."""
        return State(self._V.sub(i))


class ConstantSymbol(dolfinx.fem.Constant, Symbol):
    def __init__(self, mesh: Mesh, role: str, shape: tuple[int, ...] = ()) -> None:
        ufl.Constant.__init__(self, mesh, shape)
        self.role = role

    def _value(self) -> Any:
        return _ShapeOnly(self) if self.ufl_shape else self.refuse()

    value = property(_value, Symbol.refuse)


class _ShapeOnly(np.lib.mixins.NDArrayOperatorsMixin):
    """The value of a vector symbol, which tells its length and nothing else."""

    def __init__(self, symbol: ConstantSymbol) -> None:
        self._symbol = symbol
        self.shape = symbol.ufl_shape
        self.size = len(symbol)

    def __len__(self) -> int:
        return self.size

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        self._symbol.refuse()

    __getattr__ = __getitem__ = __setitem__ = __array_ufunc__ = __float__ = __bool__ = __repr__ = _refuse


class Symbols(NamedTuple):
    """What a user's forms are written in: a Function, a vector Constant and a Constant."""

    y: Any
    u: Any
    t: Any

    @staticmethod
    def on(space: FunctionSpace, controls: int) -> "Symbols":
        u = ConstantSymbol(space.mesh, "u", (controls,))
        t = ConstantSymbol(space.mesh, "t")
        return Symbols(State(space), u, t)
