"""Sparse LU factors of a saddle point matrix, on one rank, for batches of right-hand sides.

PETSc orders the unknowns by nested dissection, and SuperLU factors with pivoting, which PETSc's own LU lacks.
The substitutions are compiled here, since theirs take a batch hardly faster than one vector after the other.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import in_place_kernel
from dolfhjb.fem.sparse.preparation import equilibrated, nested_dissection

_PIVOT_THRESHOLD = 1e-3
_AT_ONCE = 4


class _Triangle(NamedTuple):
    """The entries off the diagonal by rows, and the inverse of the diagonal."""

    starts: Array
    columns: Array
    entries: Array
    inverses: Array

    @staticmethod
    def of(matrix: scipy.sparse.spmatrix) -> "_Triangle":
        diagonal = matrix.diagonal()
        rest = scipy.sparse.csr_matrix(matrix - scipy.sparse.diags(diagonal))
        return _Triangle(
            rest.indptr.astype(np.uint64), rest.indices.astype(np.uint32), rest.data, 1 / diagonal
        )

    def transposed(self) -> "_Triangle":
        shape = (len(self.inverses),) * 2
        rest = scipy.sparse.csr_matrix((self.entries, self.columns, self.starts.astype(int)), shape).T.tocsr()
        return _Triangle(
            rest.indptr.astype(np.uint64), rest.indices.astype(np.uint32), rest.data, self.inverses
        )


class SparseFactors:
    """The matrix is first equilibrated, so that no pivot depends on the units.

    A singular one raises RuntimeError.
    """

    def __init__(self, matrix: scipy.sparse.spmatrix) -> None:
        matrix, self.row_units, self.column_units = equilibrated(matrix)
        order = nested_dissection(matrix)
        lu = scipy.sparse.linalg.splu(
            matrix[order][:, order].tocsc(), "NATURAL", _PIVOT_THRESHOLD, options={"SymmetricMode": True}
        )
        self._rows, self._columns = order[np.argsort(lu.perm_r)], order[np.argsort(lu.perm_c)]
        self._triangles = _Triangle.of(lu.L), _Triangle.of(lu.U)

    @cached_property
    def _transposed(self) -> tuple[_Triangle, _Triangle]:
        return self._triangles[1].transposed(), self._triangles[0].transposed()

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        sides = [(self.row_units, self._rows), (self.column_units, self._columns)]
        (load_units, loads), (units, unknowns) = sides[::-1] if transpose else sides
        lower, upper = map(tuple, self._transposed if transpose else self._triangles)
        rows, result = (rows / load_units)[:, loads], np.empty(rows.shape)
        for first in range(0, len(rows), _AT_ONCE):
            part = rows[first : first + _AT_ONCE]
            x = np.zeros((len(loads), 1 if len(part) == 1 else _AT_ONCE))
            x[:, : len(part)] = part.T
            _substitute(x, *lower, False)
            _substitute(x, *upper, True)
            result[first : first + _AT_ONCE, unknowns] = x.T[: len(part)]
        return result / units


@in_place_kernel
def _substitute(x: Array, starts: Array, columns: Array, entries: Array, inverses: Array, back: bool) -> None:
    """Solve with a triangle in place, for one column or four. Four sums stay in registers."""
    flat = x.reshape(-1)
    for step in range(len(x)):
        i = len(x) - 1 - step if back else step
        a = b = c = d = 0.0
        if x.shape[1] == 1:
            for k in range(starts[i], starts[i + 1]):
                a += entries[k] * flat[columns[k]]
        else:
            for k in range(starts[i], starts[i + 1]):
                entry, row = entries[k], x[columns[k]]
                a, b, c, d = a + entry * row[0], b + entry * row[1], c + entry * row[2], d + entry * row[3]
        for j in range(x.shape[1]):
            x[i, j] = (x[i, j] - (a, b, c, d)[j]) * inverses[i]
