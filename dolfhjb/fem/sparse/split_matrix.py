"""A sparse matrix whose rows are split over the ranks, for vectors that are whole on each."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, lasting
from dolfhjb._support.partition import Partition


class SplitMatrix:
    """PETSc's parallel matrix, which multiplies arrays from either side. All its methods are collective."""

    __array_ufunc__ = None  # so that NumPy leaves ``rows @ matrix`` to this class

    def __init__(self, comm: Comm, matrix: Any) -> None:
        self.shape = matrix.shape
        self._rows, self._columns = (Partition(lasting(comm), size) for size in self.shape)
        self._matrix = petsc_matrix(self._rows.comm, scipy.sparse.csr_matrix(matrix))
        self._vectors = self._matrix.createVecs()

    def __matmul__(self, columns: Array) -> Array:
        parts = self._own_products(np.atleast_2d(columns.T), False)
        return self._rows.whole(parts if columns.ndim == 2 else parts[0]).T

    def __rmatmul__(self, rows: Array) -> Array:
        parts = self._own_products(np.atleast_2d(rows), True)
        return self._columns.whole(parts if rows.ndim == 2 else parts[0])

    def quadratic_form(self, rows: Array) -> Array:
        return self._rows.paired_products(self._own_products(rows, False), rows[:, self._rows.own])

    def gathered(self) -> scipy.sparse.csr_matrix:
        shape = self._matrix.getLocalSize()[0], self.shape[1]
        own = scipy.sparse.csr_matrix(self._matrix.getValuesCSR()[::-1], shape)
        return scipy.sparse.vstack(self._rows.comm.allgather(own), "csr")

    def _own_products(self, rows: Array, transpose: bool) -> Array:
        x, y = self._vectors[::-1] if transpose else self._vectors
        own = (self._rows if transpose else self._columns).own
        parts = np.empty((len(rows), y.getLocalSize()))
        for row, part in zip(rows, parts, strict=True):
            x.array[:] = row[own]
            (self._matrix.multTranspose if transpose else self._matrix.mult)(x, y)
            part[:] = y.array_r
        return parts


def whole(matrix: Any) -> Any:
    """Collective if the matrix is split."""
    return matrix.gathered() if isinstance(matrix, SplitMatrix) else matrix


def petsc_matrix(comm: Comm, matrix: scipy.sparse.csr_matrix) -> Any:
    """With rows and columns shared out as by ``Partition``."""
    # On several ranks, petsc4py puts off destroying a dropped object until all ranks call this.
    PETSc.garbage_cleanup(comm)
    rows, columns = (Partition(comm, size).own for size in matrix.shape)
    own = matrix[rows].sorted_indices()
    sizes = (own.shape[0], matrix.shape[0]), (columns.stop - columns.start, matrix.shape[1])
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
