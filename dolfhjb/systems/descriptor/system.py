"""A descriptor system M Y' = f(Y, u, t) as an ordinary one, y' = force(y, u, t).

The state y is the differential part of Y less its lifting. So it meets the constraints with zero data, and
the force keeps it so. Its methods take replicated vectors and are local. Only its time steps may be split.
"""

import copy
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb.dynamics.system import DENSE_LIMIT, LinearPart, Points, SparseMatrices, System
from dolfhjb.fem.sparse.lu import SparseFactors
from dolfhjb.systems.descriptor.dependence import are_affine, read_by_cost
from dolfhjb.systems.descriptor.elimination import Elimination
from dolfhjb.systems.descriptor.lifting import BoundaryValues, Lifting
from dolfhjb.systems.descriptor.linear_parts import SchurComplement, Spaces
from dolfhjb.systems.descriptor.stepped import SteppedDescriptor
from dolfhjb.systems.descriptor.structure import Structure
from dolfhjb.systems.fem_system import FiniteElementSystem
from dolfhjb.systems.products import sparse_products
from dolfhjb.systems.semilinear import Terms

_TIME_DIFFERENCE = 1e-4  # relative to the time
_MASS_ASYMMETRY = 1e-12  # the relative asymmetry that is rounding
# Up to this size, it is faster for each rank to take whole runs of its own than for all to share each step.
SPLIT_FROM = 20_000


class DescriptorSystem(System):
    """A system with algebraic unknowns or moving boundary values, of which the state holds neither.

    Parameters
    ----------
    inner : FiniteElementSystem
        It gives M, f and the cost, on vectors Y of all unknowns.
    parts, components : arrays of int
        For each entry of Y, its field and its scalar component, as ``DofOrder`` numbers them.
    given : array of int
        The entries of Y that have boundary values.
    values : BoundaryValues
        Those values, for any controls and time.
    """

    follows_starts = True
    has_gradient = True
    has_jacobian = False

    def __init__(
        self,
        inner: FiniteElementSystem,
        parts: Array,
        components: Array,
        given: Array,
        values: BoundaryValues,
    ) -> None:
        self.inner = inner
        self.problem = inner.problem
        self.comm = inner.comm
        self.structure = structure = Structure(inner, given, components)
        self.size = structure.size
        self.affine = inner.affine
        is_sparse = scipy.sparse.issparse(inner.force_terms.matrix)
        self.collective = inner.size > SPLIT_FROM and structure.is_linear and is_sparse
        if self.collective:
            self.partition = inner.by_cells.of_some(structure.differential)
        self.has_constraints = bool(structure.is_constraint.any())
        self.elimination = Elimination(inner, structure)
        self.lifting = Lifting(inner, structure, self.elimination.factors, given, values)
        # The components that a constraint ties together, as those of a velocity, share a unit.
        ties = structure.constraints.tocoo()
        tied = np.isin(parts, parts[ties.col[ties.data != 0]])
        numbers = np.where(tied, -1, components)[structure.differential]
        self.fields = tuple(np.flatnonzero(numbers == number) for number in np.unique(numbers))
        mass = structure.mass[: self.size, structure.differential]
        self.gram_matrix = (mass + mass.T) / 2
        #: Whether the controls may act through the boundary in a way that changes with time.
        self.slopes_vary = self.problem.time_dependent and values.slopes_vary
        self._read_cost()

    def with_cost(self, cost: Terms) -> "DescriptorSystem":
        other = copy.copy(self)
        other.inner = self.inner.with_cost(cost)
        other._read_cost()
        return other

    def _read_cost(self) -> None:
        """Note what the form of the cost shows."""
        inner = self.inner
        read = read_by_cost(inner.cost_terms, inner.size)
        self.cost_is_algebraic = bool(read[self.structure.algebraic].any())
        self.linear_quadratic = inner.linear_quadratic and not self.slopes_vary
        self.has_affine_cost = inner.has_affine_cost and are_affine(
            self.structure, inner.force_terms, read, may_vary=True
        )

    @property
    def has_constant_hessians(self) -> bool:
        """Whether the force and the cost are quadratic with constant highest terms, as in a flow."""
        sums = self.inner.force_terms.sums + self.inner.cost_terms.sums
        is_quadratic = all(term.is_autonomous and term.integrand.degree <= 2 for term in sums)
        return is_quadratic and self.structure.is_linear and not (self.cost_is_algebraic or self.slopes_vary)

    def lifted(self, y: Array, u: Array, t: Array) -> Points:
        """Y, but for its algebraic unknowns."""
        whole = self.lifting(u, t)
        whole[:, self.structure.differential] += y
        return Points(whole, u, t)

    def completed(self, y: Array, u: Array, t: Array) -> Points:
        """Y with its algebraic unknowns, which takes a solve."""
        at = self.lifted(y, u, t)
        return at._replace(y=self.elimination.solve(at)[1])

    def field(self, y: Array, u: Array, t: Array, volumes: Array) -> Array:
        """Y as users see it. ``volumes`` weigh the mean of a field with a free constant."""
        structure = self.structure
        whole = self.completed(y, u, t).y
        if self.has_constraints and self.problem.time_dependent:  # the pressure also accelerates the lifting
            h = _TIME_DIFFERENCE * (abs(t[0]) or _TIME_DIFFERENCE)
            # A one-sided difference of second order.
            change = 4 * self.lifting(u, t + h) - 3 * self.lifting(u, t) - self.lifting(u, t + 2 * h)
            rate = change / (2 * h)
            loads = sparse_products(structure.mass, rate) * structure.is_driven
            whole[:, structure.algebraic] -= self.elimination.factors.solve(loads)[:, self.size :]
        for places in structure.floating:
            entries = structure.unknowns[places]
            whole[:, entries] -= whole[:, entries] @ volumes[entries, None] / volumes[entries].sum()
        return whole

    def state_of(self, whole: Array, u: Array, t: Array) -> Array:
        return self.consistent((whole - self.lifting(u, t))[:, self.structure.differential])

    def consistent(self, y: Array) -> Array:
        """The projection of states onto those that meet the constraints with zero data."""
        if not self.has_constraints:
            return y
        mass = self.structure.mass[:, self.structure.differential]
        loads = sparse_products(mass, y) * self.structure.is_driven
        return self.elimination.factors.solve(loads)[:, : self.size]

    def force(self, y: Array, u: Array, t: Array) -> Array:
        return self.elimination.solve(self.lifted(y, u, t))[0]

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        at = self.completed(y, u, t) if self.cost_is_algebraic else self.lifted(y, u, t)
        return self.inner.cost(*at)

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        at = self.lifted(y, u, t) if self.structure.is_linear else self.completed(y, u, t)
        loads = np.pad(weights, ((0, 0), (0, len(self.structure.algebraic))))
        return self.by_state(self.inner.force_pullback(*at, self.elimination.multipliers(at, loads)), t)

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        at = self.completed(y, u, t) if self.cost_is_algebraic else self.lifted(y, u, t)
        return self.total_gradient(self.inner.cost_gradient(*at), at, self.cost_is_algebraic)

    def total_gradient(self, gradient: Array, at: Points, is_algebraic: bool) -> Array:
        """Like ``by_state``, for a function that may read the algebraic unknowns of the points ``at``."""
        if is_algebraic:
            loads = np.pad(gradient[:, self.structure.algebraic], ((0, 0), (self.size, 0)))
            gradient = gradient + self.inner.force_pullback(*at, self.elimination.multipliers(at, loads))
        return self.by_state(gradient, at.t)

    def sparse_jacobian(self, at: Points | None) -> scipy.sparse.csr_matrix:
        """The Jacobian of f by all unknowns Y, by default at zero."""
        at = at or Points(np.zeros((1, self.size)), np.zeros((1, len(self.problem.controls))), np.zeros(1))
        with np.errstate(all="ignore"):
            whole = self.completed(*at)
        return self.inner.sparse_jacobian(whole._replace(y=np.nan_to_num(whole.y)))

    def sparse_matrices(self, at: Points) -> SparseMatrices | None:
        if len(self.structure.algebraic):  # their elimination fills the matrices
            return None
        free = self.structure.differential
        return SparseMatrices(*(part[free][:, free] for part in self.inner.sparse_matrices(self.lifted(*at))))

    def linear_part(self, at: Points | None = None) -> LinearPart:
        factors = self.elimination.factors if self.structure.is_linear else None
        return SchurComplement(
            Spaces.of(self.structure, self.inner.partition), self.sparse_jacobian(at), factors
        )

    def for_stepping(self) -> System:
        structure = self.structure
        mass = structure.mass[: self.size, structure.differential]
        has_only_multipliers = structure.is_linear and structure.is_constraint[self.size :].all()
        is_symmetric = abs(mass - self.gram_matrix).max() <= _MASS_ASYMMETRY * abs(mass).max()
        keeps_mass = bool(has_only_multipliers and is_symmetric)
        if self.collective or (keeps_mass and self.size > DENSE_LIMIT):
            return SteppedDescriptor(self, keeps_mass)
        return self

    def guard(self) -> AbstractContextManager[None]:
        return shared_errors(self.comm)

    def gram(self, rows: Array) -> Array:
        return sparse_products(self.gram_matrix, rows)

    def solve_gram(self, rows: Array) -> Array:
        """Solve with the Gram matrix, among the states that meet the constraints."""
        factors = self._gram_factors
        loads = np.pad(rows, ((0, 0), (0, len(factors.row_units) - self.size)))
        return factors.solve(loads)[:, : self.size]

    def gram_diagonal(self) -> Array:
        return self.gram_matrix.diagonal()

    @cached_property
    def _gram_factors(self) -> SparseFactors:
        structure = self.structure
        is_kept = structure.is_constraint.copy()
        is_kept[[places[0] for places in structure.floating]] = False
        ties = structure.constraints[is_kept][:, structure.differential]
        if not is_kept.any():
            return SparseFactors(self.gram_matrix)
        return SparseFactors(scipy.sparse.bmat([[self.gram_matrix, ties.T], [ties, None]]))

    def by_state(self, gradient: Array, t: Array) -> Array:
        """From a derivative by (Y, u) to one by (y, u)."""
        size = self.inner.size
        through_lifting = (self.lifting.parts(t)[:, 1:] @ gradient[:, :size, None])[..., 0]
        return np.hstack([gradient[:, self.structure.differential], gradient[:, size:] + through_lifting])
