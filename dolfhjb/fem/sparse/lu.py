"""Solve with a sparse matrix that needs pivoting, such as that of a saddle point."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import SerialComm
from dolfhjb._support.partition import Partition
from dolfhjb.errors import SolverError
from dolfhjb.fem.sparse.methods import pivoting_methods
from dolfhjb.fem.sparse.petsc_solver import PetscSolver
from dolfhjb.fem.sparse.preparation import equilibrated
from dolfhjb.fem.sparse.split_matrix import petsc_matrix

# Up to this size, a call of MUMPS takes longer than all of SuperLU's solve.
_MOST_FOR_SUPERLU = 3000
_PIVOT_THRESHOLD = 1e-3
_TOLERANCE = 1e-10  # if the user asks for a Krylov method


class SparseFactors:
    """By MUMPS, or by SciPy's SuperLU if the matrix is small. A singular one raises ``SolverError``.

    The matrix is first equilibrated, so that no pivot depends on the units.

    Parameters
    ----------
    matrix : sparse matrix
        The whole one.
    partition : Partition, optional
        With it, the factors and the vectors are split, and the methods are collective.
    differential : int, optional
        The number of the unknowns that come before the algebraic ones, for a field split.
    """

    def __init__(
        self, matrix: scipy.sparse.spmatrix, partition: Partition | None = None, differential: int = 0
    ) -> None:
        partition = partition or Partition(SerialComm(), matrix.shape[0])
        matrix, row_units, column_units = equilibrated(matrix)
        self.row_units = partition.part(row_units)
        self.column_units = partition.part(column_units)
        methods = pivoting_methods() if partition.size > _MOST_FOR_SUPERLU else []
        if methods:
            is_first = partition.entries < differential
            fields = {"differential": np.flatnonzero(is_first), "algebraic": np.flatnonzero(~is_first)}
            self._solve = PetscSolver(
                partition,
                petsc_matrix(partition, partition, _with_diagonal(matrix)[partition.own]),
                methods,
                _TOLERANCE,
                fields=fields if 0 < differential < partition.size else None,
            ).solve
            return
        try:
            superlu = scipy.sparse.linalg.splu(
                matrix.tocsc(), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise SolverError(
                f"A matrix is singular ({error}). Check that the model is well posed."
            ) from None

        def solve(loads: Array, transpose: bool = False) -> Array:
            return partition.part(superlu.solve(partition.whole(loads).T, "T" if transpose else "N").T)

        self._solve = solve

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        of_loads = self.column_units if transpose else self.row_units
        of_solutions = self.row_units if transpose else self.column_units
        return self._solve(rows / of_loads, transpose) / of_solutions


def _with_diagonal(matrix: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
    """With its zeros on the diagonal stored, as PETSc's preconditioners need."""
    entries = matrix.tocoo()
    diagonal = np.arange(matrix.shape[0])
    places = np.append(entries.row, diagonal), np.append(entries.col, diagonal)
    return scipy.sparse.csr_matrix((np.append(entries.data, 0.0 * diagonal), places), matrix.shape)
