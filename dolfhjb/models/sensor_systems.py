"""The sensors of a finite element model. Each is the model's system, with the reading as its running cost."""

from typing import Any

import numpy as np
import scipy.sparse
import ufl

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import accepts
from dolfhjb.dynamics.system import System
from dolfhjb.errors import InputError
from dolfhjb.fem.point_functionals import point_functionals
from dolfhjb.models.base import problem_of
from dolfhjb.models.fem_model import FiniteElementModel
from dolfhjb.models.forms import FormBuilder
from dolfhjb.systems.form_assembly import assemble_terms
from dolfhjb.systems.parametric import with_parameters
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable


def checked_points(model: FiniteElementModel, points: Any, component: Any) -> tuple[Array, Array | None]:
    """The points as rows of the mesh's dimension, and the component to read at each, if one is given."""
    points = arguments.finite_array("points", points)
    dimension = model._order.space.mesh.geometry.dim
    points = points.reshape(-1, 1) if dimension == 1 and points.ndim < 2 else np.atleast_2d(points)
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3 or points[:, dimension:].any():
        raise InputError(
            f"points must have a row of {dimension} coordinates for each, but has shape {points.shape}."
        )
    if component is None:
        return points[:, :dimension], None
    component = arguments.finite_array("component", component)
    if component.shape not in ((), (len(points),)):
        raise InputError(f"component must be one number, or one for each of {len(points)} points.")
    return points[:, :dimension], np.full(len(points), component)


def at_points(model: FiniteElementModel, points: Array, components: Array | None) -> list[System]:
    """A system for each point, whose cost is the field's value there. Collective."""
    controls = len(model._system.problem.controls)
    systems = []
    empty = scipy.sparse.csr_matrix((model._order.size + controls,) * 2)
    cells = model._embedding.component_cells() if model._embedding else None
    for row in point_functionals(model._order, points, components, cells):
        data = np.insert(row, [-1] * controls, 0.0)  # zeros for the controls, before the constant term
        systems.append(_reading(model, Terms(empty, _constant_table(data))))
    return systems


def _constant_table(row: Array) -> TimeTable:
    return TimeTable(lambda t: row, False)


def of_forms(model: FiniteElementModel, forms: Any) -> list[System]:
    """A system for each of the user's functionals. Collective."""
    problem = problem_of(model)
    systems = []
    builder = FormBuilder(model._order.space, len(problem.controls), problem.parameters, model._embedding)
    for i, given in enumerate(forms if isinstance(forms, list | tuple) else [forms]):
        name = f"forms[{i}]"
        function = _as_function(name, given, model._order.space)
        takes_one = accepts(problem.parameters.bound(function, dict.fromkeys(problem.parameters.names)), 1)
        symbols = ("y",) if takes_one else ("y", "u")
        form = builder.form(name, function, *symbols)
        if builder.symbols.y not in form.coefficients() or builder.symbols.t in form.constants():
            raise InputError(f"{name} must depend on its argument y, and not on time.")
        systems.append(_reading(model, assemble_terms(name, form, model._order, builder.symbols)))
    return systems


def _as_function(name: str, given: Any, space: Any) -> Any:
    """A form as a function of y. Its state is its one argument, or its one Function on the model's space."""
    if not isinstance(given, ufl.Form):
        return given
    held = given.arguments() or [one for one in given.coefficients() if one.function_space == space]
    if len(held) != 1 or held[0].ufl_element() != space.ufl_element():
        raise InputError(
            f"It is unclear where {name} holds the state. Give a function, as in lambda y: y * dx."
        )
    return lambda y: ufl.replace(given, {held[0]: y})


def _reading(model: FiniteElementModel, terms: Terms) -> System:
    """The system whose cost is these terms. A field with a free constant is read with the mean zero."""
    structure = model._descriptor.structure if model._descriptor else None
    floating = [structure.unknowns[places] for places in structure.floating] if structure else []
    volumes = model._volumes if floating else np.zeros(0)

    def about_means(row: Array) -> Array:
        row = row.copy()
        for entries in floating:
            row[entries] -= row[entries].sum() * volumes[entries] / volumes[entries].sum()
        return row

    system: Any = model._system
    system = system.with_cost(Terms(terms.matrix, terms.data.mapped(about_means), terms.sums))
    return with_parameters(system, problem_of(model))
