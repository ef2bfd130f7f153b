"""Turn the forms of a model into the terms of its system."""

from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import summed
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.forms.diagnosis import compiling
from dolfhjb.fem.forms.integrand import FormIntegrand
from dolfhjb.fem.forms.symbols import Symbols
from dolfhjb.fem.forms.terms import split_form
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.gradient_sum import with_gradient
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable


def assemble_terms(name: str, form: Any, order: DofOrder, symbols: Symbols) -> Terms:
    """The terms of a force, from a linear form, or of a cost, from a functional. Collective."""
    comm, is_cost = order.comm, not form.arguments()
    width = order.size + symbols.u.ufl_shape[0]
    origin, columns = np.zeros((1, width)), width + 1 if is_cost else order.size
    matrix, steady = scipy.sparse.csr_matrix((width, columns)), np.zeros(columns)
    timed, plain_timed, nonlinear = [], [], []
    for simple, varies, term in _compiled(name, form, order, symbols):
        if not simple:
            nonlinear.append(term)
            continue
        if varies:
            plain_timed.append(term.gathered(comm))
        # The gradient of a quadratic cost is affine, so it is assembled as a force is.
        term = with_gradient(term) if is_cost else term
        matrix += term.jacobian_matrix(origin, np.zeros(1))
        if varies:
            timed.append(term)
        else:
            steady += term.value(origin, np.zeros(1))[0]
    matrix, steady = summed(comm, matrix), summed(comm, steady)
    _require_finite(name, matrix.data)
    # A reduced model asks for new times on one rank alone.
    gathered = [with_gradient(term) if is_cost else term for term in plain_timed]
    data = _data_in_time(name, steady, gathered, origin)
    return Terms(matrix[:, :width] if is_cost else matrix, data, nonlinear, timed, plain_timed)


def _compiled(name: str, form: Any, order: DofOrder, symbols: Symbols) -> list[tuple[bool, bool, ElementSum]]:
    degree, result = 1 if form.arguments() else 2, []
    with compiling(name):
        for piece in split_form(form, symbols, degree):
            integrand = FormIntegrand(order, symbols, piece, degree if piece.simple else 2)
            term = ElementSum(integrand, integrand.trial, integrand.test, integrand.centres)
            result.append((piece.simple, piece.timed, term))
    return result


def _data_in_time(name: str, steady: Array, timed: list[ElementSum], origin: Array) -> TimeTable:
    def evaluate(t: float) -> Array:
        values = steady + sum(term.value(origin, np.array([t]))[0] for term in timed)
        _require_finite(f"{name} at t = {t:g}", values)
        return values

    return TimeTable(evaluate, bool(timed))


def _require_finite(name: str, values: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{name} is NaN or infinite whatever the state. Check the form's coefficients.")
