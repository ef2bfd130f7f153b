"""The values of ``Dirichlet`` conditions, for any controls and time, on any rank alone.

With a quadrature rule whose points are the element's nodes, the load vector of g is g at the nodes times that
of the constant 1. So compiled forms give the values, with all that a form may hold.
"""

import math
from typing import Any

import numpy as np
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.conditions import Dirichlet
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.forms.integrand import FormIntegrand
from dolfhjb.fem.forms.symbols import State, Symbols
from dolfhjb.fem.forms.terms import Piece, summands
from dolfhjb.systems.element_sum import ElementSum


def nodal_form(condition: Dirichlet, value: Any) -> Any:
    space, points = condition._space, compat.interpolation_points(condition._space)
    v = ufl.TestFunction(space)
    value = ufl.as_tensor(value) if isinstance(value, list | tuple | np.ndarray) else ufl.as_ufl(value)
    if value.ufl_shape != v.ufl_shape:
        raise InputError(f"Dirichlet's value has shape {value.ufl_shape}, but its space has {v.ufl_shape}.")
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": points,
        "quadrature_weights": np.ones(len(points)),
    }
    return ufl.inner(value, v) * ufl.dx(domain=space.mesh, metadata=rule)


class MovingBoundary:
    """``held`` are the local dofs, in the whole space, at which each condition holds. Collective to make."""

    def __init__(
        self, order: DofOrder, symbols: Symbols, conditions: list[tuple[Dirichlet, Any, Array]]
    ) -> None:
        """Each condition comes with its ``nodal_form``, and with the local dofs that it sets."""
        self._parts: list[tuple[Any, ...]] = []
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
            pairs = np.column_stack([order.entries[condition._in_whole[dofs]], own.entries[dofs]])
            pairs = np.concatenate(order.comm.allgather(pairs))
            pairs = pairs[np.unique(pairs[:, 0], return_index=True)[1]]
            pairs = pairs[(pairs[:, 0] >= 0) & ~np.isin(pairs[:, 0], np.concatenate(entries))]
            shape = ufl.TestFunction(condition._space).ufl_shape
            ones = np.ones(shape).tolist() if math.prod(shape) > 1 or shape else 1.0
            if form.arguments() and len(pairs):  # UFL drops a value of zero
                terms = (
                    _near(own, symbols, part, pairs[:, 1]) for part in (form, nodal_form(condition, ones))
                )
                self._parts.append((sum(map(len, entries)) + np.arange(len(pairs)), *terms))
            entries.append(pairs[:, 0])
        #: The entries of the whole vector that have given values.
        self.entries = np.concatenate(entries)

    def __call__(self, u: Array, time: float) -> Array:
        values, t = np.zeros((len(u), len(self.entries))), np.full(len(u), time)
        for places, term, weights in self._parts:
            with np.errstate(all="ignore"):
                values[:, places] = term.value(u, t) / weights.value(u[:1], t[:1])
        return values


def _near(order: DofOrder, symbols: Symbols, form: Any, entries: Array) -> ElementSum:
    """The entries of a form's load vector, as a function of the controls."""
    piece = Piece(form, "cell", "everywhere", None, False, False)
    integrand = FormIntegrand(order, symbols._replace(y=State(order.space)), piece, 0)
    whole = ElementSum(
        integrand, integrand.trial[:, order.size :], integrand.test[:, entries], integrand.centres
    )
    touched = np.diff(whole.test.indptr).reshape(whole.count, integrand.outputs).any(axis=1)
    return whole.take(np.flatnonzero(touched)).gathered(order.comm)
