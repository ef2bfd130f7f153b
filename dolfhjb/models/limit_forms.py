"""The limits of a finite element model that are written in UFL."""

from contextlib import suppress
from typing import Any, NamedTuple

import ufl

from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.errors import InputError
from dolfhjb.fem.forms.diagnosis import compiling
from dolfhjb.fem.forms.nodal_expression import NodalExpression
from dolfhjb.fem.forms.symbols import Symbols
from dolfhjb.fem.forms.time_data import time_data_of
from dolfhjb.models.base import problem_of
from dolfhjb.models.limits import Limit
from dolfhjb.systems.form_assembly import assemble_terms
from dolfhjb.systems.parametric import with_parameters
from dolfhjb.systems.quantities.base import ModelQuantity, Reading
from dolfhjb.systems.quantities.of_forms import FieldQuantity, FunctionalQuantity


class LimitForm(NamedTuple):
    """A limit's quantity in UFL: a functional, or else a scalar times the measure on which it must hold.

    ``names_preview`` tells whether its method takes a parameter that has a preview.
    """

    form: ufl.Form
    is_functional: bool
    symbols: Symbols
    names_preview: bool

    @property
    def reads_time(self) -> bool:
        return self.symbols.t in self.form.constants() or bool(time_data_of(self.form))


def limit_form(model: Any, name: str, limit: Limit, builder: Any) -> LimitForm:
    """Call a limit's method with the symbols of a ``FormBuilder``. Collective."""
    title = f"{type(model).__name__}.{name}"
    method = limit.method(name, model)
    call = builder.call(title, method, "y", "u", "t")
    is_functional = False

    def form() -> Any:
        nonlocal is_functional
        result = call()
        is_functional = isinstance(result, ufl.Form)
        if is_functional and limit.where is not None:
            raise InputError(f"{title} gives a functional, which has its own measure. Leave where out.")
        if not is_functional and getattr(result, "ufl_shape", None) != ():
            raise InputError(
                f"{title} must return a UFL scalar or a functional, but gave {result!r:.60}. For a vector, "
                "bound its square, or give each component a limit of its own."
            )
        if is_functional:
            return result
        if limit.where is None:
            return result * builder.whole_measure(result)
        return result * _measure(title, limit.where, model)

    built = builder.built(title, form, ())
    parameters = Parameters.of(model)
    names_preview = not set(parameters.named_by(method)).isdisjoint(parameters.previewed)
    return LimitForm(built, is_functional, builder.symbols, names_preview)


def form_quantity(model: Any, name: str, given: LimitForm) -> ModelQuantity:
    """Compile a limit's form on the model as it is built now. Collective."""
    title = f"{type(model).__name__}.{name}"
    problem = problem_of(model)
    form, is_functional, symbols, names_preview = given
    if given.reads_time and not problem.time_dependent:
        raise InputError(
            f"{title} depends on t. Set time_dependent = True on the model's class, or its period."
        )
    reading = Reading(
        control=_reads_control(form, symbols, len(problem.controls)),
        previewed=names_preview,
        motion=symbols.y in form.coefficients() or given.reads_time,
        jumping_field=symbols.y in form.coefficients() and model._descriptor is not None,
    )
    if is_functional:
        system = model._system.with_cost(assemble_terms(title, form, model._order, symbols))
        return FunctionalQuantity(with_parameters(system, problem), reading)
    with compiling(title):
        expression = NodalExpression(form, model._order, symbols)
    return FieldQuantity(expression, model._system, problem, reading)


def _measure(title: str, where: Any, model: Any) -> Any:
    kinds = (ufl.Measure, ufl.measure.MeasureSum)
    measure = where
    if callable(where) and not isinstance(where, kinds):
        with suppress(TypeError):  # as from a function of x
            measure = where(model)
    if not isinstance(measure, kinds):
        raise InputError(
            f"where of {title} must be a UFL measure such as ds(1), or a function of the model that gives "
            f"one, but is {measure!r:.60}."
        )
    return measure


def _reads_control(form: ufl.Form, symbols: Symbols, count: int) -> bool:
    """Whether a form holds one of the ``count`` controls. The later entries of the symbol u are the tail."""
    indexed = [
        node.ufl_operands[1][0]
        for integral in form.integrals()
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand())
        if isinstance(node, ufl.classes.Indexed) and node.ufl_operands[0] is symbols.u
    ]
    if len(symbols.u) == count or not indexed:
        return symbols.u in form.constants()
    return any(not isinstance(index, ufl.classes.FixedIndex) or int(index) < count for index in indexed)
