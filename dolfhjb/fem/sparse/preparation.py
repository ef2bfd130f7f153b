"""Scale a sparse matrix before it is factored."""

import math

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import kernel
from dolfhjb.errors import SolverError

_EQUILIBRATION_SWEEPS = 8


def with_unit_diagonal(matrix: scipy.sparse.spmatrix) -> tuple[scipy.sparse.csr_matrix, Array]:
    """D A D and the diagonal of D. PETSc takes pivots below a fixed size for zero."""
    diagonal = np.abs(matrix.diagonal())
    units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    return (scipy.sparse.diags(units) @ matrix @ scipy.sparse.diags(units)).tocsr(), units


def equilibrated(matrix: scipy.sparse.spmatrix) -> tuple[scipy.sparse.csr_matrix, Array, Array]:
    """The matrix over units for its rows and for its columns, and those units (Ruiz, 2001)."""
    matrix = scipy.sparse.csr_matrix(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    units = np.ones((2, matrix.shape[0]))
    if not _equilibrate(matrix.indptr, matrix.indices, matrix.data, units):
        raise SolverError("A matrix has a row or a column of zeros. Check that the model is well posed.")
    return matrix, units[0], units[1]


@kernel
def _equilibrate(starts: Array, columns: Array, entries: Array, units: Array) -> bool:
    """Each sweep divides every row and column by the root of its largest entry. False if one is zero."""
    for _ in range(_EQUILIBRATION_SWEEPS):
        roots = np.zeros(units.shape)
        for i in range(len(starts) - 1):
            for k in range(starts[i], starts[i + 1]):
                size, j = math.sqrt(abs(entries[k])), columns[k]
                roots[0, i], roots[1, j] = max(roots[0, i], size), max(roots[1, j], size)
        for i in range(len(starts) - 1):
            if roots[0, i] == 0 or roots[1, i] == 0:
                return False
            units[0, i], units[1, i] = units[0, i] * roots[0, i], units[1, i] * roots[1, i]
            for k in range(starts[i], starts[i + 1]):
                entries[k] /= roots[0, i] * roots[1, columns[k]]
    return True
