"""The full system of a finite element model."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.memory import require_memory
from dolfhjb._support.parallel import SerialComm, shared_errors, summed
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.system import ControlSetting, LinearPart, Points, SparseMatrices, System
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.sparse.split_matrix import SplitMatrix, whole
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.fem_linear_part import DenseLinearPart, PetscLinearPart
from dolfhjb.systems.fractional_operator import FractionalOperator
from dolfhjb.systems.products import multiplier, transposed_multiplier
from dolfhjb.systems.semilinear import Semilinear, Terms

# Up to this many unknowns, every rank holds the whole model, and solves with dense matrices.
WHOLE_LIMIT = 1024
_DENSE_BYTES = 200  # for each entry of a dense operator in a descriptor system, with its factors


def is_large(order: DofOrder) -> bool:
    return order.size > WHOLE_LIMIT


def _is_affine(cost: Terms) -> bool:
    return not cost.sums and not abs(cost.matrix).sum()


class FiniteElementSystem(Semilinear, System):
    """M y' = force - fractional y.

    Each rank passes whole sparse matrices, and the sums over its own elements. A small model is then made
    whole on every rank. In a large one, the matrices, the sums, the fractional operator and the solves are
    split.
    """

    def __init__(
        self,
        problem: ControlSetting,
        order: DofOrder,
        mass: scipy.sparse.csr_matrix,
        force: Terms,
        cost: Terms,
        fractional: FractionalOperator | None,
        may_split: bool = True,
    ) -> None:
        self.comm, self.collective = order.comm, may_split and is_large(order)
        self._order = order
        self.fields = tuple(np.flatnonzero(order.components == i) for i in np.unique(order.components))
        self.sharing = self.comm if self.collective else SerialComm()
        self.partition = Partition(self.sharing, order.size)
        self.mass_matrix, self._mass_diagonal = self._stored(mass), mass.diagonal()
        self._times_mass = multiplier(self.mass_matrix)
        if fractional is not None and (load := fractional.exterior_load).any():
            force = force.with_data(lambda row: row - load)
        self.has_affine_cost = _is_affine(cost)
        force, cost = self._held(force), self._held(cost)
        if fractional is not None and not self.collective:
            with shared_errors(self.comm):
                require_memory(
                    _DENSE_BYTES * order.size**2, "A fractional model with moving data", "Coarsen the mesh."
                )
            matrix = force.matrix.toarray()
            matrix[: order.size] -= fractional.dense()
            force, fractional = replace(force, matrix=matrix), None
        if fractional is not None and order.size <= 2 * WHOLE_LIMIT:  # dense solves still beat iterations
            fractional.matrix = fractional.dense()
        self.fractional = fractional
        super().__init__(problem, force, cost)
        self._times_force_transposed = transposed_multiplier(force.matrix)
        self._mass_solver: Any = None
        self._usual_linear_part: LinearPart | None = None

    def with_cost(self, cost: Terms) -> "FiniteElementSystem":
        other = copy.copy(self)
        Semilinear.__init__(other, self.problem, self.force_terms, self._held(cost))
        other.has_affine_cost = _is_affine(cost)
        return other

    def force(self, y: Array, u: Array, t: Array) -> Array:
        force = super().force(y, u, t)
        if self.fractional is not None:
            force -= self.fractional.apply(y)
        return force

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        pullback = self._times_force_transposed(weights)
        if self.force_terms.sums:
            pullback += self._total("pullback", self.force_terms.sums, np.hstack((y, u)), t, weights)
        if self.fractional is not None:
            pullback[:, : self.size] -= self.fractional.apply(weights)
        return pullback

    def linear_part(self, at: Points | None = None) -> LinearPart:
        if at is not None and not self.affine:
            return self._linear_part(at)
        if self._usual_linear_part is None:
            # Diffusion may hide in a nonlinear term, so those count with their slope at zero.
            zero = Points(np.zeros((1, self.size)), np.zeros((1, len(self.problem.controls))), np.zeros(1))
            self._usual_linear_part = self._linear_part(zero)
        return self._usual_linear_part

    def mass(self, rows: Array) -> Array:
        return self._times_mass(rows)

    def mass_diagonal(self) -> Array:
        return self._mass_diagonal.copy()

    def solve_mass(self, rows: Array) -> Array:
        if self._mass_solver is None:
            zero = scipy.sparse.csr_matrix(self.mass_matrix.shape)
            part = PetscLinearPart(self._order, self.mass_matrix, zero, None) if self.collective else None
            self._mass_solver = (part or DenseLinearPart(self.mass_matrix.toarray(), zero.toarray())).solver(
                0.0
            )
        return self._mass_solver(rows, False)

    def _stored(self, matrix: Any) -> Any:
        return matrix if self.sharing.size == 1 else SplitMatrix(self.sharing, matrix)

    def _held(self, terms: Terms) -> Terms:
        """As this rank keeps them."""
        if self.collective:
            return replace(terms, matrix=self._stored(terms.matrix))
        return replace(terms, sums=[part.gathered(self.comm) for part in terms.sums], shared_data=None)

    def _quadratic_form(self, w: Array) -> Array:
        matrix = self.cost_terms.matrix
        return matrix.quadratic_form(w) if isinstance(matrix, SplitMatrix) else super()._quadratic_form(w)

    def _data(self, terms: Terms, t: Array) -> Array:
        if not (self.collective and terms.data.varies):
            return terms.data(t)
        if terms.shared_data:
            return terms.shared_data(t)
        with shared_errors(self.comm):  # a new time calls the user's source or target
            return terms.data(t)

    def _total(self, method: str, sums: list[ElementSum], *batch: Array) -> Any:
        with shared_errors(self.sharing):
            total = super()._total(method, sums, *batch)
        return summed(self.sharing, total)

    def sparse_matrices(self, at: Points) -> SparseMatrices:
        hessian = scipy.sparse.csr_matrix(whole(self.cost_terms.matrix))[: self.size, : self.size]
        return SparseMatrices(whole(self.mass_matrix), self.sparse_jacobian(at), hessian)

    def sparse_jacobian(self, at: Points) -> Any:
        """The force's derivative by the state, but for a fractional term that is kept apart."""
        nonlinear = scipy.sparse.csr_matrix(self.force_terms.matrix.shape)
        if self.force_terms.sums:
            with np.errstate(all="ignore"):
                nonlinear = self._total("jacobian_matrix", self.force_terms.sums, np.hstack(at[:2]), at.t)
            nonlinear.data[~np.isfinite(nonlinear.data)] = 0.0  # any W is consistent
        return scipy.sparse.csr_matrix((nonlinear + whole(self.force_terms.matrix))[: self.size].T)

    def _linear_part(self, at: Points) -> LinearPart:
        jacobian = self.sparse_jacobian(at)
        if self.fractional is not None and self.fractional.matrix is not None:
            mass = whole(self.mass_matrix).toarray()
            return DenseLinearPart(mass, jacobian.toarray() - self.fractional.matrix)
        if self.collective:
            return PetscLinearPart(self._order, self.mass_matrix, self._stored(jacobian), self.fractional)
        return DenseLinearPart(self.mass_matrix.toarray(), jacobian.toarray())
