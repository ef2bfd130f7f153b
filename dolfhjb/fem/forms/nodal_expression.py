"""A scalar UFL expression at the nodes of a mesh, as plain arithmetic on a few linear functions of the state.

The nodes are those of a Lagrange element of the state's degree. A node counts once if the expression is
continuous there, and once for each cell if it is not, as with a gradient.
"""

import copy
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import DofOrder, tie_ranks
from dolfhjb.fem.forms.integrand import FormIntegrand
from dolfhjb.fem.forms.pointwise import PointwiseIntegral, custom_rule, entity_cell
from dolfhjb.fem.forms.symbols import Symbols
from dolfhjb.fem.forms.terms import Piece

_ROUNDING = 1e-11  # relative to the largest number of its kind


class NodalExpression:
    """Collective to make, and then local: every rank holds all nodes, in the same order.

    Parameters
    ----------
    form : ufl.Form
        The expression times the measure of the part of the mesh on which it is wanted.

    Attributes
    ----------
    count : int
        The number of nodes.
    operators : sparse matrix of shape (count * width, N)
        With ``shifts``, it takes the free dofs to the ``width`` values and derivatives that each node reads.
    """

    def __init__(self, form: ufl.Form, order: DofOrder, symbols: Symbols) -> None:
        integrand = FormIntegrand(order, symbols, _at_nodes(form, symbols), derivatives=0)
        integral: PointwiseIntegral
        ((integral, tables),) = integrand.at_points()
        self._integral = integral
        self.width = integral.counts[1]
        parts = order.comm.allgather(_tabulated(integrand, tables, self.width, order.size))
        operators, shifts, data = zip(*parts, strict=True)
        self.operators = scipy.sparse.vstack(operators, "csr")
        self.shifts = np.vstack(shifts)
        self._data = np.vstack(data)
        self.count = len(self._data)
        probe = np.random.default_rng(0).uniform(1, 2, (1, order.size))
        self._keep(_distinct(np.hstack([self.inputs(probe)[0], self._data])))

    @property
    def controls_read(self) -> list[int]:
        return self._integral.leaves("control")

    @property
    def reads_time(self) -> bool:
        return bool(self._integral.leaves("time"))

    def inputs(self, dofs: Array, nodes: Array | None = None) -> Array:
        """Of shape (n, nodes, width), for rows of free dofs. By default at all nodes."""
        operators = self.operators if nodes is None else self.operators_at(nodes)
        shifts = self.shifts if nodes is None else self.shifts[nodes]
        return (operators @ dofs.T).T.reshape(len(dofs), *shifts.shape) + shifts

    def operators_at(self, nodes: Array) -> scipy.sparse.csr_matrix:
        return self.operators[(nodes[:, None] * self.width + np.arange(self.width)).ravel()]

    def values(
        self, inputs: Any, controls: Any, clock: Callable[..., Any], nodes: Array | None = None
    ) -> Any:
        """Of shape (n, nodes). The arguments may be traced, and ``clock(f)`` gives f(t) for each row."""
        data = self._data if nodes is None else self._data[nodes]
        leaves: dict[str, Callable[[Any], Any]] = {
            "number": float,
            "data": lambda i: data[:, i],
            "control": lambda i: controls[:, i, None],
            "time": lambda function: clock(function)[:, None],
            "trial": lambda i: inputs[:, :, i],
        }
        return self._integral.integrand(leaves) + np.zeros((len(controls), len(data)))

    def first_dofs(self) -> Array:
        """For each node, the first of the free dofs that it reads, or dof 0 if it reads none."""
        entries = self.operators.tocoo()
        firsts = np.full(self.count, self.operators.shape[1])
        np.minimum.at(firsts, entries.row // max(self.width, 1), entries.col)
        return firsts % self.operators.shape[1]

    def restricted(self, nodes: Array, dofs: Array) -> "NodalExpression":
        """At some of the nodes, for vectors that hold only these dofs."""
        other = copy.copy(self)
        other._keep(nodes)
        other.operators = other.operators[:, dofs]
        return other

    def _keep(self, nodes: Array) -> None:
        self.operators = self.operators_at(nodes)
        self.shifts = self.shifts[nodes]
        self._data = self._data[nodes]
        self.count = len(nodes)


def _at_nodes(form: ufl.Form, symbols: Symbols) -> Piece:
    """The form, with a quadrature rule whose points are the nodes."""
    integrals = expand_derivatives(form).integrals()
    if not integrals:
        raise InputError("It is zero whatever the state is. Return an expression of y or u.")
    first = integrals[0]
    tags = [integral.subdomain_id() for integral in integrals]
    if any(integral.integral_type() != first.integral_type() for integral in integrals):
        raise InputError("where holds measures of two kinds. Give each a limit of its own.")
    rule: dict[str, Any] = {"quadrature_degree": 1}
    cell = entity_cell(first)
    if cell is not None:
        degree = max(1, int(np.max(estimate_total_polynomial_degree(symbols.y))))
        points = basix.create_lattice(cell, degree, basix.LatticeType.equispaced, True)
        rule = custom_rule(points, np.ones(len(points)))
    plain = ufl.classes.Integral(
        first.integrand(), first.integral_type(), first.ufl_domain(), "everywhere", rule, None
    )
    tag = "everywhere" if "everywhere" in tags else tuple(np.hstack(tags).tolist())
    return Piece(
        ufl.Form([plain]), first.integral_type(), tag, first.subdomain_data(), simple=False, timed=False
    )


def _tabulated(
    integrand: FormIntegrand, tables: list[Array], width: int, size: int
) -> tuple[Any, Array, Array]:
    """At the nodes of this rank's elements: the operators, their shifts, and the data."""
    weights = tables[0][0, :, :, 0]
    elements, points = weights.shape
    data = np.moveaxis(tables[0][:, :, :, 0] / weights, 0, 2).reshape(weights.size, len(tables[0]))
    if not (width and elements):
        return scipy.sparse.csr_matrix((0, size)), np.zeros((weights.size, width)), data
    blocks = np.moveaxis(tables[1] / weights[..., None], 0, 2).reshape(elements, points * width, -1)
    blocks[np.abs(blocks) < _ROUNDING * np.abs(blocks).max(axis=2, keepdims=True)] = 0.0
    shifts = (blocks @ integrand.boundary_values[:, :, None]).reshape(weights.size, width)
    padded = np.pad(blocks, ((0, 0), (0, 0), (0, integrand.inputs - blocks.shape[2])))
    diagonal = scipy.sparse.bsr_matrix((padded, np.arange(elements), np.arange(elements + 1)))
    operators = diagonal.tocsr() @ integrand.trial[:, :size]
    operators.eliminate_zeros()
    return operators, shifts, data


def _distinct(signatures: Array) -> Array:
    """One of each set of rows that differ by rounding alone, in an order that follows from their values."""
    return np.unique(tie_ranks(signatures, _ROUNDING), axis=0, return_index=True)[1]
