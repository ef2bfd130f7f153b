"""A system M(y) y' = f(y, u, t), as the ordinary one y' = M(y)^-1 f. Every rank holds all of it."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import LinearPart, Points, System
from dolfhjb.fem.forms.state_mass import MassIntegral
from dolfhjb.systems.fem_system import FiniteElementSystem
from dolfhjb.systems.semilinear import Terms

_DIFFERENCE = 1e-6  # of the largest input of its kind
_ENTRIES_PER_SOLVE = 200_000  # a batch with more entries is halved, which bounds the size of the factors
_ASYMMETRY = 1e-9  # the relative asymmetry up to which a matrix counts as symmetric


class StateMassSystem(System):
    """``inner`` gives f and the cost. Its own mass serves as the inner product of the states."""

    follows_starts = True
    has_gradient = True
    has_jacobian = False

    def __init__(self, inner: FiniteElementSystem, integrals: list[MassIntegral]) -> None:
        self.inner = inner
        self.integrals = integrals
        self.problem = inner.problem
        self.comm = inner.comm
        self.size = inner.size
        self.fields = inner.fields
        self.has_affine_cost = inner.has_affine_cost
        pairs = [(one.operators[k], one.operators[m]) for one in integrals for k, m in one.pairs]
        tests, rates = (scipy.sparse.vstack(part, "csr") for part in zip(*pairs, strict=True))
        self._pattern, self._to_entries = _assembly(tests, rates)

    def with_cost(self, cost: Terms) -> "StateMassSystem":
        other = copy.copy(self)
        other.inner = self.inner.with_cost(cost)
        other.has_affine_cost = other.inner.has_affine_cost
        return other

    def matrix(self, y: Array) -> scipy.sparse.csr_matrix:
        """M for each row of y, along the diagonal of one matrix."""
        parts = [part for one in self.integrals for part in one.coefficients(one.inputs(y))]
        coefficients = np.hstack([np.broadcast_to(part, (len(y), part.shape[1])) for part in parts])
        pattern = self._pattern
        rows = np.arange(len(y))[:, None]
        starts = np.append(0, pattern.indptr[1:] + pattern.nnz * rows)
        entries = (self._to_entries @ coefficients.T).T
        return scipy.sparse.csr_matrix(
            (entries.ravel(), (pattern.indices + self.size * rows).ravel(), starts), (y.size, y.size)
        )

    def force(self, y: Array, u: Array, t: Array) -> Array:
        return self._solve(y, self.inner.force(y, u, t), "N")

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        """With M' p = weights, it is the derivative of p . (f - M rate) at a fixed p and rate."""
        rates = self.force(y, u, t)
        costates = self._solve(y, weights, "T")
        pullback = self.inner.force_pullback(y, u, t, costates)
        for integral in self.integrals:
            pullback[:, : self.size] -= _mass_pullback(integral, y, costates, rates)
        return pullback

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        return self.inner.cost(y, u, t)

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        return self.inner.cost_gradient(y, u, t)

    def linear_part(self, at: Points | None = None) -> LinearPart:
        at = at or Points(np.zeros((1, self.size)), np.zeros((1, len(self.problem.controls))), np.zeros(1))
        return _FrozenMassPart(self.matrix(at.y[:1]), self.inner.sparse_jacobian(at))

    def gram(self, rows: Array) -> Array:
        return self.inner.mass(rows)

    def solve_gram(self, rows: Array) -> Array:
        return self.inner.solve_mass(rows)

    def gram_diagonal(self) -> Array:
        return self.inner.mass_diagonal()

    def _solve(self, y: Array, loads: Array, transpose: str) -> Array:
        """A row whose mass is not positive and finite comes back as NaN."""
        half = len(y) // 2
        if not half or y.size <= _ENTRIES_PER_SOLVE:
            matrix = self.matrix(y)
            if np.isfinite(matrix.data).all() and (matrix.diagonal() > 0).all():
                with suppress(RuntimeError):  # it is singular
                    return _factors(matrix).solve(loads.ravel(), transpose).reshape(y.shape)
        if not half:
            return np.full(y.shape, np.nan)
        return np.vstack(
            [self._solve(y[rows], loads[rows], transpose) for rows in (slice(half), slice(half, None))]
        )


class _FrozenMassPart(LinearPart):
    """W = M^-1 J, with both taken at one point."""

    def __init__(self, mass: Any, jacobian: Any) -> None:
        self._mass = mass
        self._jacobian = jacobian
        self._mass_factors = _factors(mass)

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return _quotient(self._mass_factors, self._jacobian, rows, transpose)

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        factors = _factors(self._mass - shift * self._jacobian)
        return lambda rows, transpose: _quotient(factors, self._mass, rows, transpose)

    def is_symmetric(self, size: int) -> bool:
        """Whether W is symmetric in the inner product of the mass matrix."""
        return all(
            abs(part - part.T).max() <= _ASYMMETRY * abs(part).max() for part in (self._jacobian, self._mass)
        )


def _factors(matrix: Any) -> Any:
    # Pivots on the diagonal do not depend on the units of the entries.
    return scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(matrix), diag_pivot_thresh=0.0)


def _quotient(factors: Any, matrix: Any, rows: Array, transpose: bool) -> Array:
    """The factored matrix's inverse times ``matrix``, or the transpose of that, applied to each row."""
    if transpose:
        return (matrix.T @ factors.solve(rows.T, "T")).T
    return factors.solve(matrix @ rows.T).T


def _assembly(tests: Any, rates: Any) -> tuple[scipy.sparse.csr_matrix, scipy.sparse.csr_matrix]:
    """The pattern of tests' diag(c) rates, and the matrix that takes c to its entries."""
    left = tests.tocoo()
    right = rates[left.row].tocoo()  # a row for each entry on the left
    places = left.col[right.row].astype(np.int64) * tests.shape[1] + right.col
    distinct, entries = np.unique(places, return_inverse=True)
    size = tests.shape[1]
    pattern = scipy.sparse.csr_matrix((np.ones(len(distinct)), np.divmod(distinct, size)), (size, size))
    products = left.data[right.row] * right.data
    shape = (len(distinct), tests.shape[0])
    to_entries = scipy.sparse.csr_matrix((products, (entries, left.row[right.row])), shape)
    return pattern, to_entries


def _mass_pullback(integral: MassIntegral, y: Array, left: Array, right: Array) -> Array:
    """The derivative of left . M(y) right by y. That of each coefficient is a central difference."""
    operators = integral.operators
    products = [(operators[k] @ left.T).T * (operators[m] @ right.T).T for k, m in integral.pairs]
    inputs = integral.inputs(y)
    pullback = np.zeros(y.shape)
    for k, values in inputs.items():
        step = _DIFFERENCE * np.abs(values).max(axis=1, keepdims=True)
        step[step == 0] = _DIFFERENCE
        above, below = (integral.coefficients(inputs | {k: values + sign * step}) for sign in (1, -1))
        change = sum((a - b) * product for a, b, product in zip(above, below, products, strict=True))
        pullback += (change / (2 * step)) @ operators[k]
    return pullback
