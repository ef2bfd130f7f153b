"""Call the user's functions with symbols, and check the forms that they give."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import ufl

from dolfhjb._support.callbacks import accepts, require_arguments
from dolfhjb._support.parallel import shared_errors
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.errors import InputError
from dolfhjb.fem.conditions import Dirichlet
from dolfhjb.fem.forms.diagnosis import building, compiling
from dolfhjb.fem.forms.symbols import Symbols
from dolfhjb.fem.forms.time_data import TimeData, building_on, with_time_data
from dolfhjb.fem.objects import Mesh
from dolfhjb.fem.several_spaces.embedded_forms import FormEmbedder
from dolfhjb.fem.several_spaces.embedding import Embedding
from dolfhjb.models.checks.form_checks import check_form, check_symbols, check_time_data, require_form
from dolfhjb.models.limit_forms import limit_form
from dolfhjb.models.limits import declared_limits
from dolfhjb.systems.descriptor.boundary_values import nodal_form


class FormBuilder:
    """Calls a user's functions with the symbols y, u and t, and checks the forms that they give. Collective.

    Parameters
    ----------
    space : dolfinx.fem.FunctionSpace
    controls : int
        Their number. In ``symbols.u`` the scaled parameters follow them, but the user's u holds them alone.
    parameters : Parameters
    embedding : Embedding, optional
        With it, the user's functions get tuples for y and v, and their forms are rewritten for ``space``.
    """

    def __init__(
        self, space: Any, controls: int, parameters: Parameters, embedding: Embedding | None = None
    ) -> None:
        self._mesh: Mesh = space.mesh
        self._parameters = parameters
        self.symbols = Symbols.on(space, controls + len(parameters))
        y, u, t = self.symbols
        entries = [u[i] for i in range(len(u))]
        self._values = parameters.values(entries[controls:])
        self._v = ufl.TestFunction(space)
        self._trial = ufl.TrialFunction(space)
        users_u = ufl.as_vector(entries[:controls]) if parameters else u
        self._arguments = {"y": y, "v": self._v, "trial": self._trial, "u": users_u, "t": t}
        self._embedder = FormEmbedder(embedding, y) if embedding else None
        if self._embedder:
            self._arguments |= {"y": self._embedder.y, "v": self._embedder.v, "trial": self._embedder.trial}
        self.time_data: list[TimeData] = []

    def call(self, name: str, function: Any, *names: str) -> Callable[[], Any]:
        """A call of ``function`` with the symbols of these ``names``, and with the parameters that it names.

        Messages call the function ``name``.
        """
        bound = self._parameters.bound(function, self._values)
        require_arguments(name, bound, *names)
        return lambda: bound(*(self._arguments[one] for one in names))

    def form(self, name: str, function: Any, *names: str) -> ufl.Form:
        """The checked result of ``call``: a linear form if ``names`` holds v, and else a functional."""
        test_functions = (self._v,) if "v" in names else ()
        return self.built(name, self.call(name, function, *names), test_functions)

    def bilinear_form(self, name: str, function: Any) -> ufl.Form:
        """``function`` takes a trial and a test function, and gets the state too if it names ``state``."""
        arguments = self._arguments["trial"], self._arguments["v"]
        named = {"state": self._arguments["y"]} if names_state(function) else {}
        if not named and callable(function) and not accepts(function, 2):
            raise InputError(f"{name} must be a function of (y, v). A third argument must be called state.")
        require_arguments(name, partial(function, **named), "y", "v")
        return self.built(name, lambda: function(*arguments, **named), (self._v, self._trial))

    def built(self, name: str, call: Callable[[], Any], arguments: tuple[Any, ...] | None) -> ufl.Form:
        """The form that ``call`` gives, checked and moved to the one space.

        ``arguments`` are the test and trial functions that it must hold, or None for a boundary value.
        """
        comm = self._mesh.comm
        embedder = self._embedder
        parts_of_y = embedder.y if embedder else ()
        with shared_errors(comm), building_on(self._mesh):
            with building(name, (*self.symbols, *parts_of_y)):
                form = call()
            with compiling(name):
                require_form(name, form)
                form = with_time_data(form, self._mesh, self.symbols.t, self.time_data)
        with compiling(name):
            if embedder:
                form = embedder.at_dofs(form) if arguments is None else embedder.form(name, form)
        with shared_errors(comm), compiling(name):
            if arguments is not None:
                check_form(name, form, arguments, self._mesh)
            check_symbols(name, form, self.symbols)
        return form

    def whole_measure(self, expression: Any) -> ufl.Measure:
        """The measure of all cells on which an expression has a value."""
        return ufl.dx(domain=self._embedder.mesh_of(expression) if self._embedder else self._mesh)


def names_state(function: Any) -> bool:
    """Whether it requires an argument called ``state`` after its first two."""
    further = list(inspect.signature(function).parameters.values())[2:] if callable(function) else []
    return any(one.name == "state" and one.default is one.empty for one in further)


def plain_mass(y: Any, v: Any) -> ufl.Form:
    """The inner product of each field over its own mesh."""
    pairs = zip(y, v, strict=True) if isinstance(y, tuple) else [(y, v)]
    return sum(ufl.inner(*pair) * ufl.dx for pair in pairs)


class Forms(FormBuilder):
    """The checked forms of a ``FormModel``: its dynamics, cost, mass, boundary values and limits."""

    def __init__(self, model: Any, space: Any, controls: int, conditions: list[Dirichlet]) -> None:
        super().__init__(space, controls, Parameters.of(model), model._embedding)
        self._model = model
        name = type(model).__name__
        if self._parameters.named_by(model.mass):
            raise InputError(
                f"{name}.mass cannot hold a Parameter. For c y_t, leave c out of "
                "mass and write dynamics with v / c in place of v."
            )
        self.dynamics = self.form(f"{name}.dynamics", model.dynamics, "y", "u", "t", "v")
        self.cost = self.form(f"{name}.cost", model.cost, "y", "u", "t")
        self.mass = self.bilinear_form(f"{name}.mass", model.mass)
        #: The ``nodal_form`` of each condition.
        self.boundary_values = [self._boundary_value(condition) for condition in conditions]
        self.limits = {key: limit_form(model, key, one, self) for key, one in declared_limits(model).items()}
        check_time_data(self._mesh.comm, self.time_data)

    def terminal_cost(self) -> ufl.Form:
        return self.form(f"{type(self._model).__name__}.terminal_cost", self._model.terminal_cost, "y")

    def _boundary_value(self, condition: Dirichlet) -> ufl.Form:
        value = self.call("Dirichlet's value", condition.value, "u", "t")
        return self.built("Dirichlet's value", lambda: nodal_form(condition, value()), None)
