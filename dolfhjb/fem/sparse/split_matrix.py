"""Sparse matrices that are split over the ranks."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, summed
from dolfhjb._support.partition import Partition
from dolfhjb.fem.sparse.communicator import petsc_comm

Sparse: TypeAlias = scipy.sparse.csr_matrix


class SplitMatrix:
    """PETSc's matrix, for vectors that are split by two partitions without a tail. Collective.

    ``own_rows`` are this rank's rows. Their columns are numbered as the entries of a whole vector.
    """

    def __init__(self, rows: Partition, columns: Partition, own_rows: Sparse) -> None:
        self._matrix = petsc_matrix(rows, columns, own_rows)
        self._vectors = self._matrix.createVecs()

    def times(self, parts: Array, transpose: bool = False) -> Array:
        """The matrix, or its transpose, times each row."""
        x, y = self._vectors[::-1] if transpose else self._vectors
        multiply = self._matrix.multTranspose if transpose else self._matrix.mult
        products = np.empty((len(parts), y.getLocalSize()))
        for part, product in zip(parts, products, strict=True):
            x.array_w[:] = part
            multiply(x, y)
            product[:] = y.array_r
        return products


class SummedMatrix:
    """The sum of each rank's ``share``, which multiplies whole arrays from either side. Collective."""

    __array_ufunc__ = None  # so that NumPy leaves ``rows @ matrix`` to this class

    def __init__(self, comm: Comm, share: Sparse) -> None:
        self.comm = comm
        self.share = share
        self.shape = share.shape

    def __matmul__(self, columns: Array) -> Array:
        return summed(self.comm, self.share @ columns)

    def __rmatmul__(self, rows: Array) -> Array:
        return summed(self.comm, rows @ self.share)


def whole(matrix: Any) -> Any:
    """Collective if the matrix is split."""
    return summed(matrix.comm, matrix.share) if isinstance(matrix, SummedMatrix) else matrix


def share_of(partition: Partition, matrix: Any) -> Sparse:
    """This rank's share of a whole matrix, whose rows and columns may go on beyond the partition's entries.

    An entry goes with its column. If no rank owns that, it goes with its row, and else to the first rank.
    """
    if isinstance(matrix, SummedMatrix):
        return matrix.share
    if not partition.is_split:
        return matrix
    entries = scipy.sparse.coo_matrix(matrix)
    is_own = np.zeros(max(matrix.shape), bool)
    is_own[partition.own] = True
    is_own[partition.size :] = partition.comm.rank == 0
    kept = is_own[np.where(entries.col < partition.size, entries.col, entries.row)]
    return Sparse((entries.data[kept], (entries.row[kept], entries.col[kept])), matrix.shape)


def own_rows_of(partition: Partition, share: Sparse) -> Sparse:
    """This rank's rows of the sum of all ranks' shares. Only the rows that others own are sent."""
    if not partition.is_split:
        return share
    entries = share.tocoo()
    ends = np.cumsum(partition.counts)
    rows = partition.numbering[entries.row]
    owners = np.searchsorted(ends, rows, side="right")
    table = np.column_stack([rows - (ends - partition.counts)[owners], entries.col, entries.data])
    parcels = [table[owners == rank] for rank in range(partition.comm.size)]
    rows, columns, values = np.vstack(partition.comm.alltoall(parcels)).T
    return Sparse((values, (rows.astype(int), columns.astype(int))), (len(partition.entries), share.shape[1]))


def gathered(partition: Partition, own_rows: Sparse) -> Sparse:
    """The whole matrix, from each rank's rows."""
    return scipy.sparse.vstack(partition.comm.allgather(own_rows), "csr")[partition.numbering]


def petsc_matrix(rows: Partition, columns: Partition, own_rows: Sparse) -> Any:
    """With the arguments of ``SplitMatrix``."""
    comm = petsc_comm(rows.comm if rows.is_split else MPI.COMM_SELF)
    indices = columns.numbering[own_rows.indices] if columns.is_split else own_rows.indices
    own = Sparse((own_rows.data, indices, own_rows.indptr), own_rows.shape).sorted_indices()
    sizes = (own.shape[0], rows.size), (len(columns.entries), columns.size)
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def serial_matrix(matrix: Sparse) -> Any:
    """PETSc's copy of a square matrix, on this rank alone."""
    partition = Partition(MPI.COMM_SELF, matrix.shape[0])
    return petsc_matrix(partition, partition, matrix)
