"""The full system of a finite element model."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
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
from dolfhjb.fem.sparse.split_matrix import SummedMatrix, own_rows_of, share_of, whole
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.fem_linear_part import ConvertedPart, DenseLinearPart, PetscLinearPart, SplitMass
from dolfhjb.systems.fractional_operator import FractionalOperator
from dolfhjb.systems.products import multiplier
from dolfhjb.systems.semilinear import Semilinear, Terms
from dolfhjb.systems.split_system import SplitSystem

# Up to this many unknowns, every rank holds the whole model, and solves with dense matrices.
WHOLE_LIMIT = 1024
_DENSE_BYTES = 200  # for each entry of a dense operator in a descriptor system, with its factors


def is_large(order: DofOrder) -> bool:
    return order.size > WHOLE_LIMIT


def _is_affine(cost: Terms) -> bool:
    return not cost.sums and not abs(cost.matrix).sum()


class FiniteElementSystem(Semilinear, System):
    """M y' = force - fractional y.

    Its methods take whole vectors. Each rank passes whole sparse matrices, and the sums over its elements.
    A small model is then made whole on every rank. In a large one, each rank keeps its share of the matrices
    and of the sums, and the time steps are those of a ``SplitSystem``.

    Attributes
    ----------
    by_cells : Partition
        It gives each entry of a state to the rank that owns its dof.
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
        self.by_cells = Partition(self.comm, order.size, order.own_entries())
        self.partition = self.by_cells if self.collective else Partition(self.sharing, order.size)
        self.split_mass = SplitMass(self.by_cells, mass, order.components, order.space.mesh.topology.dim)
        self.mass_matrix = self._stored(mass)
        self._mass_diagonal = mass.diagonal()
        self._times_mass = multiplier(self.mass_matrix)
        if fractional is not None and (load := fractional.exterior_load).any():
            force = force.with_data(lambda row: row - load)
        self.has_affine_cost = _is_affine(cost)
        self._own_sums = force.sums, cost.sums
        force = self._held(force)
        cost = self._held(cost)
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
        # A Jacobian at zero may be far off, and checking it then takes a third force in each step.
        self.follows_starts = self.collective and not self.affine
        self._mass_solver: Any = None
        self._usual_linear_part: LinearPart | None = None

    def with_cost(self, cost: Terms) -> "FiniteElementSystem":
        other = copy.copy(self)
        Semilinear.__init__(other, self.problem, self.force_terms, self._held(cost))
        other.has_affine_cost = _is_affine(cost)
        other._own_sums = self._own_sums[0], cost.sums
        vars(other).pop("on_parts", None)
        return other

    def force(self, y: Array, u: Array, t: Array) -> Array:
        force = super().force(y, u, t)
        if self.fractional is not None:
            force -= self.fractional.apply(y)
        return force

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        pullback = super().force_pullback(y, u, t, weights)
        if self.fractional is not None:
            pullback[:, : self.size] -= self.fractional.apply(weights)
        return pullback

    def for_stepping(self) -> System:
        return self.on_parts if self.collective else self

    @cached_property
    def on_parts(self) -> SplitSystem:
        """Collective."""
        force, cost = self._own_sums
        return SplitSystem(self, replace(self.force_terms, sums=force), replace(self.cost_terms, sums=cost))

    def own_share(self) -> tuple[Semilinear, Callable[[Array], Array]]:
        """This rank's share of the terms, and a function that gives parts the ghosts that it reads."""
        if not self.partition.is_split:
            return self, lambda parts: parts
        return self.on_parts.share, self.on_parts.with_ghosts

    def linear_part(self, at: Points | None = None) -> LinearPart:
        part = self.linear_part_on_parts(at)
        return ConvertedPart.for_whole(self.partition, part) if self.collective else part

    def linear_part_on_parts(self, at: Points | None) -> LinearPart:
        """For vectors that are split by ``partition``. The state of ``at`` has the length of a whole one."""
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
            self._mass_solver = self._without_force().solver(0.0)
        return self._mass_solver(rows, False)

    def _without_force(self) -> LinearPart:
        if not self.collective:
            return DenseLinearPart(self.mass_matrix.toarray(), np.zeros(self.mass_matrix.shape))
        zero = scipy.sparse.csr_matrix(self.split_mass.own_rows.shape)
        return ConvertedPart.for_whole(self.partition, PetscLinearPart(self.split_mass, zero))

    def _stored(self, matrix: Any) -> Any:
        return (
            SummedMatrix(self.comm, share_of(self.partition, matrix)) if self.partition.is_split else matrix
        )

    def _held(self, terms: Terms) -> Terms:
        """As this rank keeps them."""
        if self.collective:
            return replace(terms, matrix=self._stored(terms.matrix))
        return replace(terms, sums=[part.gathered(self.comm) for part in terms.sums])

    def _data(self, terms: Terms, t: Array) -> Array:
        if not (self.collective and terms.data.varies):
            return terms.data(t)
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
        return summed(self.sharing, self._jacobian_share(at))

    def _jacobian_share(self, at: Points) -> scipy.sparse.csr_matrix:
        total = share_of(self.partition, self.force_terms.matrix)
        if self.force_terms.sums:
            with shared_errors(self.sharing), np.errstate(all="ignore"):
                nonlinear = super()._total("jacobian_matrix", self.force_terms.sums, np.hstack(at[:2]), at.t)
            nonlinear.data[~np.isfinite(nonlinear.data)] = 0.0  # any W is consistent
            total = total + nonlinear
        return scipy.sparse.csr_matrix(total[: self.size].T)

    def _linear_part(self, at: Points) -> LinearPart:
        if not self.collective:
            return DenseLinearPart(self.mass_matrix.toarray(), self.sparse_jacobian(at).toarray())
        if self.fractional is not None and self.fractional.matrix is not None:
            matrix = self.sparse_jacobian(at).toarray() - self.fractional.matrix
            dense = DenseLinearPart(whole(self.mass_matrix).toarray(), matrix)
            return ConvertedPart.for_parts(self.partition, dense)
        rows = own_rows_of(self.partition, self._jacobian_share(at))
        return PetscLinearPart(self.split_mass, rows, self.fractional)
