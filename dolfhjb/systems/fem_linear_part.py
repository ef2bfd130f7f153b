"""The stiff part W of a finite element model, and solves with M - shift W."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import SerialComm
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.scales import balanced
from dolfhjb.dynamics.system import LinearPart
from dolfhjb.fem.sparse.accuracy import Accuracy
from dolfhjb.fem.sparse.methods import FACTORED_ON_EACH_RANK, methods_for
from dolfhjb.fem.sparse.petsc_solver import PREFIX, PetscSolver
from dolfhjb.fem.sparse.split_matrix import Sparse, SplitMatrix, gathered, petsc_matrix
from dolfhjb.systems.fractional_operator import FractionalOperator
from dolfhjb.systems.products import multiplier

# A step solves for its increment. ``Accuracy`` tightens this where it is not enough.
_STEP_TOLERANCE = 1e-5
# With a dense product in each iteration, it is enough to leave about 1% of the error of time stepping.
_FRACTIONAL_TOLERANCE = 1e-3
_MASS_TOLERANCE = 1e-12


class DenseLinearPart(LinearPart):
    """For whole vectors, with dense matrices."""

    def __init__(self, mass: Array, matrix: Array) -> None:
        self._mass = mass
        self._matrix = matrix

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        matrix = self._matrix if transpose else self._matrix.T
        return rows @ matrix

    def is_symmetric(self, size: int) -> bool:
        return bool(np.abs(self._matrix - self._matrix.T).max() <= 1e-6 * np.abs(self._matrix).max())

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        # Pivoting must not see the units of the fields, nor the factors of their equations.
        masses = self._mass.diagonal()
        scaled, units = balanced((self._mass - shift * self._matrix) / masses[:, None])
        inverse = units[:, None] * np.linalg.inv(scaled) / (units * masses)
        products = cache(lambda transpose: multiplier(inverse if transpose else inverse.T))
        return lambda rows, transpose: products(transpose)(rows)


class SplitMass:
    """The mass of a split model, with what else its solvers need to know. Collective.

    Parameters
    ----------
    components : array of int
        For each entry of a whole state, the scalar field that it belongs to.
    dimension : int
        That of the mesh.
    """

    def __init__(self, partition: Partition, whole: Sparse, components: Array, dimension: int) -> None:
        self.partition = partition
        self.dimension = dimension
        self.own_rows = whole[partition.own] if partition.is_split else whole
        self.fields = [np.flatnonzero(partition.part(components) == i) for i in np.unique(components)]
        self._components = components
        self._is_positive = whole.data.min() >= 0

    @cached_property
    def on_each_rank(self) -> "SplitMass":
        alone = Partition(SerialComm(), self.partition.size)
        return SplitMass(alone, gathered(self.partition, self.own_rows), self._components, self.dimension)

    @cached_property
    def matrix(self) -> SplitMatrix:
        return SplitMatrix(self.partition, self.partition, self.own_rows)

    @cached_property
    def magnitudes(self) -> SplitMatrix:
        return (
            self.matrix
            if self._is_positive
            else SplitMatrix(self.partition, self.partition, abs(self.own_rows))
        )


class PetscLinearPart(LinearPart):
    """For the parts of split vectors. W is a sparse matrix, less any fractional operator. Collective.

    Parameters
    ----------
    matrix : sparse matrix
        This rank's rows of the sparse part of W.
    """

    def __init__(
        self,
        mass: SplitMass,
        matrix: Sparse,
        fractional: FractionalOperator | None = None,
    ) -> None:
        self._partition = partition = mass.partition
        self._mass = mass
        self._matrix = matrix
        self._fractional = fractional
        self._split = SplitMatrix(partition, partition, matrix)

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        product = self._split.times(rows, transpose)
        if self._fractional is not None:
            product -= self._partition.mapped(self._fractional.apply, rows)
        return product

    def is_symmetric(self, size: int) -> bool:
        return self._asymmetry <= 1e-6

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        partition = self._partition
        is_small = partition.size <= FACTORED_ON_EACH_RANK[self._mass.dimension]
        # The fractional operator takes whole vectors in any case.
        if partition.is_split and (is_small or self._fractional):
            return self._on_each_rank.solver(shift)
        sparse = self._mass.own_rows - shift * self._matrix
        fractional = self._fractional if shift else None
        if fractional:
            sparse = sparse + shift * fractional.sparse_likeness(shift)[partition.own]
        matrix = petsc_matrix(partition, partition, sparse)
        units = _scale_to_unit_diagonal(matrix)
        is_symmetric = not shift or self._asymmetry <= 1e-13
        methods = methods_for(partition.size, self._mass.dimension, is_symmetric, partition.comm.size)
        accuracy = Accuracy(partition, self._mass.magnitudes, self._mass.fields, units)
        if not shift:
            solver = PetscSolver(
                partition, matrix, methods, _MASS_TOLERANCE, accuracy=accuracy, prefix=PREFIX + "mass_"
            )
        elif fractional:
            mass = self._mass.matrix

            def product(rows: Array, transpose: bool) -> Array:
                return units * (mass.times(units * rows) - shift * self.apply(units * rows, transpose))

            # Each iteration takes a dense product, which is worth exact factors of the likeness.
            factors = [method for method in methods if method.options["ksp_type"] == "preonly"]
            solver = PetscSolver(partition, matrix, factors, _FRACTIONAL_TOLERANCE, product=product)
        else:
            solver = PetscSolver(partition, matrix, methods, _STEP_TOLERANCE, accuracy=accuracy)
        return lambda rows, transpose: units * solver.solve(units * rows, transpose and not is_symmetric)

    @cached_property
    def _on_each_rank(self) -> LinearPart:
        matrix = gathered(self._partition, self._matrix)
        whole = PetscLinearPart(self._mass.on_each_rank, matrix, self._fractional)
        return ConvertedPart.for_parts(self._partition, whole)

    @cached_property
    def _asymmetry(self) -> float:
        """The most by which a block between two fields differs from its mirror image, relative to both."""
        partition = self._partition
        fields = self._mass.fields
        probes = np.zeros((len(fields), len(partition.entries)))
        for probe, field in zip(probes, fields, strict=True):
            probe[field] = np.cos(2.4 * partition.entries[field] ** 2.0 % 1e3)
        products = self.apply(probes)
        mirrored = self.apply(probes, True)
        shares = []
        for field in fields:
            differences = partition.largest(np.abs(products - mirrored)[:, field])
            sizes = partition.largest((np.abs(products) + np.abs(mirrored))[:, field])
            shares.append(differences / np.where(sizes > 0, sizes, 1.0))
        return float(np.max(shares))


class ConvertedPart(LinearPart):
    """Another linear part, whose vectors are converted on the way in and out. Collective."""

    def __init__(
        self, part: LinearPart, to_own: Callable[[Array], Array], back: Callable[[Array], Array]
    ) -> None:
        self._part = part
        self._to_own = to_own
        self._back = back

    @classmethod
    def for_whole(cls, partition: Partition, of_parts: LinearPart) -> "ConvertedPart":
        return cls(of_parts, partition.part, partition.whole)

    @classmethod
    def for_parts(cls, partition: Partition, of_whole: LinearPart) -> "ConvertedPart":
        return cls(of_whole, partition.whole, partition.part)

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return self._back(self._part.apply(self._to_own(rows), transpose))

    def is_symmetric(self, size: int) -> bool:
        return self._part.is_symmetric(size)

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        solve = self._part.solver(shift)
        return lambda rows, transpose: self._back(solve(self._to_own(rows), transpose))


def _scale_to_unit_diagonal(matrix: Any) -> Array:
    """Make it D A D, and return this rank's part of D. Tolerances and pivots then ignore the user's units."""
    units = matrix.getDiagonal()
    diagonal = np.abs(units.array_r)
    units.array_w[:] = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    matrix.diagonalScale(units, units)
    return units.array_r.copy()
