"""Solve with a positive definite matrix by substructuring, each rank keeping the factor of its own part.

An interface separates the ranks' interiors, and each rank eliminates its own. A solve is a forward sweep, a
dense solve with the sum of the Schur complements, and a backward sweep. One rank alone has no interface.
"""

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors, summed
from dolfhjb._support.partition import Partition
from dolfhjb.fem.sparse.cholesky import backward, cholesky, forward
from dolfhjb.fem.sparse.preparation import nested_dissection

_FILL = 40  # entries of a factor for each unknown, in 2D. The dense interface may hold as many as that factor


class Substructures:
    """Collective. Unless ``is_usable``, the matrix is not definite, or its interface is too large."""

    def __init__(self, comm: Comm, matrix: scipy.sparse.csr_matrix) -> None:
        self._partition = partition = Partition(comm, matrix.shape[0])
        own = np.arange(partition.size)[partition.own]
        is_cut = matrix[partition.own][:, partition.own.stop :].getnnz(axis=1) > 0
        self._interface = np.concatenate(comm.allgather(own[is_cut]))
        self.is_usable = len(self._interface) ** 2 <= _FILL * partition.size / comm.size
        if not self.is_usable:
            return
        with shared_errors(comm):
            interior = own[~is_cut]
            self._interior = interior[nested_dissection(matrix[interior][:, interior])]
            self._touched = np.flatnonzero(matrix[self._interface][:, interior].getnnz(axis=1))
            local = np.append(self._interior, self._interface[self._touched])
            block, count = matrix[local][:, local], len(interior)
            found = cholesky(block, count)
        self.is_usable = all(comm.allgather(found is not None))
        if found and self.is_usable:
            self._factor, change = found[0], np.zeros((len(self._interface),) * 2)
            change[np.ix_(self._touched, self._touched)] = found[1] - block[count:, count:].toarray()
            complement = matrix[self._interface][:, self._interface].toarray() + summed(comm, change)
            self._inverse = np.linalg.inv(complement)

    def solve(self, load: Array) -> Array:
        """This rank's part of the solution, for a whole load."""
        count, condensed = len(self._interior), np.zeros(len(self._interface))
        local = np.append(load[self._interior], np.zeros(len(self._touched)))
        forward(*self._factor, local)
        condensed[self._touched] = local[count:]
        on_interface = self._inverse @ (load[self._interface] + summed(self._partition.comm, condensed))
        local[count:] = on_interface[self._touched]
        backward(*self._factor, local)
        solution = np.empty(len(load))
        solution[self._interior], solution[self._interface] = local[:count], on_interface
        return solution[self._partition.own]
