"""The stiff part W of a finite element model, and solves with M - shift W."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.scales import balanced
from dolfhjb.dynamics.system import LinearPart
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.sparse.petsc_solver import PetscSolver
from dolfhjb.fem.sparse.split_matrix import whole
from dolfhjb.systems.fractional_operator import FractionalOperator
from dolfhjb.systems.products import multiplier


class DenseLinearPart(LinearPart):
    def __init__(self, mass: Array, matrix: Array) -> None:
        self._mass, self._matrix = mass, matrix

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return rows @ (self._matrix if transpose else self._matrix.T)

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        # Pivoting must not see the units of the fields, nor the factors of their equations.
        masses = self._mass.diagonal()
        scaled, units = balanced((self._mass - shift * self._matrix) / masses[:, None])
        inverse = units[:, None] * np.linalg.inv(scaled) / (units * masses)
        products = cache(lambda transpose: multiplier(inverse if transpose else inverse.T))
        return lambda rows, transpose: products(transpose)(rows)


class PetscLinearPart(LinearPart):
    """W is a sparse matrix, less the fractional operator if there is one. Collective."""

    def __init__(
        self,
        order: DofOrder,
        mass: Any,
        matrix: Any,
        fractional: FractionalOperator | None,
    ) -> None:
        self._mesh, self._mass, self._matrix, self._fractional = order.space.mesh, mass, matrix, fractional

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        product = rows @ self._matrix if transpose else (self._matrix @ rows.T).T
        return product if self._fractional is None else product - self._fractional.apply(rows)

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        mass, sparse = self._mass, whole(self._mass) - shift * whole(self._matrix)
        if self._fractional is None:
            return PetscSolver(self._mesh, sparse).solve

        def product(rows: Array, transpose: bool) -> Array:
            return (mass @ rows.T).T - shift * self.apply(rows, transpose)

        return PetscSolver(
            self._mesh, sparse + shift * self._fractional.sparse_likeness(shift), product
        ).solve
