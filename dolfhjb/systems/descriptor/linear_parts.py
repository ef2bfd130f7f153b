"""The stiff part W of a descriptor system, for vectors that may be split over the ranks."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.system import LinearPart
from dolfhjb.fem.sparse.lu import SparseFactors
from dolfhjb.fem.sparse.petsc_solver import Product
from dolfhjb.fem.sparse.split_matrix import Sparse, SplitMatrix
from dolfhjb.systems.descriptor.structure import Structure
from dolfhjb.systems.products import sparse_products

# The relative asymmetry up to which a matrix counts as symmetric, for each of the two linear parts.
_BLOCK_ASYMMETRY = 1e-6
_SCHUR_ASYMMETRY = 1e-9


class Spaces(NamedTuple):
    """The partitions of the states, and of the unknowns of the structure's matrix K."""

    structure: Structure
    states: Partition
    unknowns: Partition

    @staticmethod
    def of(structure: Structure, of_fields: Partition) -> "Spaces":
        """From the partition of the vectors Y."""
        return Spaces(
            structure, of_fields.of_some(structure.differential), of_fields.of_some(structure.unknowns)
        )

    def product(self, matrix: Sparse, rows: Partition) -> Product:
        """With a replicated matrix, which takes states to the vectors of ``rows``."""
        if rows.is_split:
            return SplitMatrix(rows, self.states, Sparse(matrix)[rows.own]).times
        return lambda parts, transpose: sparse_products(matrix.T if transpose else matrix, parts)

    def factors(self, jacobian: Sparse, shift: float = 0.0) -> SparseFactors:
        """Those of ``Structure.matrix``."""
        return SparseFactors(self.structure.matrix(jacobian, shift), self.unknowns, self.structure.size)

    def padded(self, parts: Array) -> Array:
        """States, followed by zeros for the algebraic unknowns."""
        return np.pad(parts, ((0, 0), (0, len(self.unknowns.entries) - parts.shape[1])))


class ConstrainedPart(LinearPart):
    """W is the block of the Jacobian on the states. A solve keeps to the constraints."""

    def __init__(self, spaces: Spaces, jacobian: Sparse) -> None:
        differential = spaces.structure.differential
        self._spaces = spaces
        self._jacobian = jacobian
        block = jacobian[differential][:, differential]
        self._is_symmetric = _is_symmetric(block, _BLOCK_ASYMMETRY)
        self._product = spaces.product(block, spaces.states)

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return self._product(rows, transpose)

    def is_symmetric(self, size: int) -> bool:
        return self._is_symmetric

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        spaces = self._spaces
        factors = spaces.factors(self._jacobian, shift)
        return lambda rows, transpose: factors.solve(spaces.padded(rows), transpose)[:, : rows.shape[1]]


class SchurComplement(LinearPart):
    """W y is the rate in K (rate, a) = J y. A solve with 1 - shift W is one with M - shift J in place of M.

    ``factors`` are those of K, if they are known.
    """

    def __init__(self, spaces: Spaces, jacobian: Sparse, factors: SparseFactors | None) -> None:
        structure = spaces.structure
        self._spaces = spaces
        self._jacobian = jacobian
        driven = scipy.sparse.diags(structure.is_driven) @ jacobian[structure.unknowns]
        self._loads = spaces.product(driven[:, structure.differential], spaces.unknowns)
        if factors:
            self._factors = factors

    @cached_property
    def _factors(self) -> SparseFactors:
        return self._spaces.factors(self._jacobian)

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return self._rates(self._factors, rows, transpose)

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        factors = self._spaces.factors(self._jacobian, shift)
        return lambda rows, transpose: rows + shift * self._rates(factors, rows, transpose)

    def is_symmetric(self, size: int) -> bool:
        """Whether W is symmetric in the inner product of the mass matrix."""
        structure = self._spaces.structure
        mass = structure.mass[: structure.size, structure.differential]
        return _is_symmetric(self._jacobian, _SCHUR_ASYMMETRY) and _is_symmetric(mass, _SCHUR_ASYMMETRY)

    def _rates(self, factors: SparseFactors, rows: Array, transpose: bool) -> Array:
        if transpose:
            return self._loads(factors.solve(self._spaces.padded(rows), True), True)
        return factors.solve(self._loads(rows, False))[:, : rows.shape[1]]


def _is_symmetric(matrix: Sparse, tolerance: float) -> bool:
    return bool(abs(matrix - matrix.T).max() <= tolerance * abs(matrix).max())
