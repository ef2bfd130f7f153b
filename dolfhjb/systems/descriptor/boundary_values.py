"""The values of ``Dirichlet`` conditions, for any controls and time, on any rank alone.

With a quadrature rule whose points are the element's nodes, the load vector of g is g at the nodes times that
of the constant 1. So compiled forms give the values, with all that a form may hold.
"""

from typing import Any

import numpy as np
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.conditions import Dirichlet
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.forms.integrand import FormIntegrand
from dolfhjb.fem.forms.pointwise import custom_rule
from dolfhjb.fem.forms.symbols import State, Symbols
from dolfhjb.fem.forms.terms import Piece, summands
from dolfhjb.systems.element_sum import ElementSum


def nodal_form(condition: Dirichlet, value: Any) -> Any:
    """The form whose load vector holds a condition's value at its nodes, times that of the constant 1."""
    space = condition._space
    points = compat.interpolation_points(condition._space)
    v = ufl.TestFunction(space)
    value = ufl.as_tensor(value) if isinstance(value, list | tuple | np.ndarray) else ufl.as_ufl(value)
    if value.ufl_shape != v.ufl_shape:
        raise InputError(f"Dirichlet's value has shape {value.ufl_shape}, but its space has {v.ufl_shape}.")
    rule = custom_rule(points, np.ones(len(points)))
    return ufl.inner(value, v) * ufl.dx(domain=space.mesh, metadata=rule)


class MovingBoundary:
    """The values of all ``Dirichlet`` conditions, as a function of the controls and the time.

    It is collective to make, and then local.

    Parameters
    ----------
    order : DofOrder
        The order of the model's dofs, in which these conditions fix none.
    symbols : Symbols
        What the forms are written in.
    conditions : list of tuples
        Each condition, with its ``nodal_form`` and the local dofs that it sets in the model's space.
    """

    def __init__(
        self, order: DofOrder, symbols: Symbols, conditions: list[tuple[Dirichlet, Any, Array]]
    ) -> None:
        self._parts: list[tuple[Array, ElementSum, ElementSum]] = []
        terms_in_u = [term for _, form, _ in conditions for term in summands(form, [symbols.u], symbols.t)]
        monomials = set().union(*(monomials for _, monomials in terms_in_u))
        if any(power > 1 for power, _ in monomials):
            raise InputError(
                "Boundary values must be affine in u. Write them as a + u[0] * b, and take the value itself "
                "as the control."
            )
        self.varies = any(is_timed for _, is_timed in monomials)
        self.slopes_vary = (1, True) in monomials
        entries = [np.zeros(0, int)]
        for condition, form, held in conditions:
            own = DofOrder(condition._space, np.zeros(0, int))
            dofs = condition._dofs[np.isin(condition.dof_indices()[0], held)]
            # Each pair is one dof: its entry in the model's order, and that in the condition's own.
            pairs = np.column_stack([order.entries[condition._in_whole[dofs]], own.entries[dofs]])
            pairs = np.concatenate(order.comm.allgather(pairs))
            pairs = pairs[np.unique(pairs[:, 0], return_index=True)[1]]
            pairs = pairs[(pairs[:, 0] >= 0) & ~np.isin(pairs[:, 0], np.concatenate(entries))]
            shape = ufl.TestFunction(condition._space).ufl_shape
            ones = np.ones(shape).tolist() if shape else 1.0
            if form.arguments() and len(pairs):  # UFL drops a value of zero
                term = _near(own, symbols, form, pairs[:, 1])
                weights = _near(own, symbols, nodal_form(condition, ones), pairs[:, 1])
                places = sum(map(len, entries)) + np.arange(len(pairs))
                self._parts.append((places, term, weights))
            entries.append(pairs[:, 0])
        #: The entries of the whole vector that have given values.
        self.entries = np.concatenate(entries)

    def __call__(self, u: Array, time: float) -> Array:
        values = np.zeros((len(u), len(self.entries)))
        t = np.full(len(u), time)
        for places, term, weights in self._parts:
            with np.errstate(all="ignore"):
                values[:, places] = term.value(u, t) / weights.value(u[:1], t[:1])
        return values


def _near(order: DofOrder, symbols: Symbols, form: ufl.Form, entries: Array) -> ElementSum:
    """The entries of a form's load vector, as a function of the controls."""
    piece = Piece(form, "cell", "everywhere", None, simple=False, timed=False)
    integrand = FormIntegrand(order, symbols._replace(y=State(order.space)), piece, derivatives=0)
    whole = ElementSum(
        integrand, integrand.trial[:, order.size :], integrand.test[:, entries], integrand.centres
    )
    touched = np.diff(whole.test.indptr).reshape(whole.count, integrand.outputs).any(axis=1)
    return whole.take(np.flatnonzero(touched)).gathered(order.comm)
