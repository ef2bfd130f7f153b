"""A mass that depends on the state, as plain arithmetic at its quadrature points.

There, the state, its rate and the test function enter through values and derivatives B_k y. So

    M(y) = sum over pairs (k, l) of B_k' diag(c_kl(y)) B_l,

where c_kl holds a coefficient of the form times the weight, for each point.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.forms.integrand import FormIntegrand
from dolfhjb.fem.forms.pointwise import PointwiseIntegral
from dolfhjb.fem.forms.symbols import Symbols
from dolfhjb.fem.forms.terms import split_form


class MassIntegral:
    """One integral of such a mass. Collective to make, and then local: every rank holds all points.

    Attributes
    ----------
    operators : list of sparse matrices of shape (points, N)
        The B_k. With ``shifts``, which the fixed boundary values add, they give what the coefficients read.
    pairs : list of (k, l)
    read : list of int
        The operators that the coefficients apply to the state.
    """

    def __init__(
        self, order: DofOrder, integrand: FormIntegrand, integral: PointwiseIntegral, tables: list[Array]
    ) -> None:
        self._integral = integral
        self.pairs = list(itertools.product(integral.leaves("test"), integral.leaves("rate")))
        self.read: list[int] = integral.leaves("trial")
        weights = tables[0][0, :, :, 0]
        elements = np.arange(len(weights) + 1)
        held = integrand.boundary_values
        self.operators = []
        self.shifts = []
        for table in tables[1]:
            blocks = table / weights[..., None]
            shape = (weights.size, integrand.test.shape[0])
            own = scipy.sparse.bsr_matrix((blocks, elements[:-1], elements), shape).tocsr() @ integrand.test
            shift = blocks @ held[:, :, None] if held.size else np.zeros(weights.shape)
            self.operators.append(scipy.sparse.vstack(order.comm.allgather(own), "csr"))
            self.shifts.append(np.concatenate(order.comm.allgather(shift.ravel())))
        weighted = np.hstack(order.comm.allgather(tables[0].reshape(len(tables[0]), weights.size)))
        self._weights = weighted[0]
        self._data = weighted / self._weights

    def inputs(self, y: Array) -> dict[int, Array]:
        """What the coefficients read, each of shape (n, points)."""
        return {k: (self.operators[k] @ y.T).T + self.shifts[k] for k in self.read}

    def coefficients(self, inputs: dict[int, Any]) -> list[Any]:
        """The c_kl, in the order of ``pairs``. The inputs may be traced."""

        def of_pair(test: int, rate: int) -> Any:
            leaves: dict[str, Callable[[Any], Any]] = {
                "number": float,
                "data": lambda i: self._data[i],
                "trial": lambda k: inputs[k],
                "test": lambda k: float(k == test),
                "rate": lambda k: float(k == rate),
            }
            return self._integral.integrand(leaves) * self._weights[None]

        return [of_pair(*pair) for pair in self.pairs]


def mass_integrals(form: ufl.Form, order: DofOrder, symbols: Symbols) -> list[MassIntegral]:
    """Split the form of a mass into its integrals, one for each domain and quadrature rule. Collective."""
    integrands = [
        FormIntegrand(order, symbols, piece, derivatives=0) for piece in split_form(form, symbols, 0)
    ]
    return [MassIntegral(order, one, *at_points) for one in integrands for at_points in one.at_points()]
