"""A sparse Cholesky factor whose sweeps can stop short of the last unknowns.

SuperLU finds it, since PETSc does not show its factors. The sweeps go by supernodes, which are runs of
columns with one pattern. That makes their inner loops dense, and spares them an index for each entry.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import kernel


class Cholesky(NamedTuple):
    """The leading columns of L, each from its diagonal entry down."""

    #: For each supernode, and for the end: its first column, and where its rows and its values begin.
    starts: Array
    rows: Array
    values: Array


def cholesky(matrix: Any, count: int) -> tuple[Cholesky, Array] | None:
    """The first ``count`` columns of L, and the Schur complement on the other unknowns.

    None if the matrix is not positive definite, or too large for SuperLU.
    """
    options, order = {"SymmetricMode": True, "Equil": False}, np.arange(matrix.shape[0])
    try:
        factors = scipy.sparse.linalg.splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0.0, options=options)
        lower, pivots = factors.L, factors.U.diagonal()
    except (RuntimeError, MemoryError):
        return None
    if pivots.min() <= 0 or (factors.perm_r != order).any() or (factors.perm_c != order).any():
        return None
    del factors
    lower.sort_indices()
    lengths = np.diff(lower.indptr)
    lower.data *= np.repeat(np.sqrt(pivots), lengths)
    firsts = _supernodes(lower.indptr, lower.indices, count)
    rows = lower.indices[: lower.indptr[count]][np.repeat(np.isin(order[:count], firsts), lengths[:count])]
    columns, corner = np.append(firsts, count), lower[:, count:][count:].toarray()
    starts = np.column_stack([columns, np.append(0, np.cumsum(lengths[firsts])), lower.indptr[columns]])
    return Cholesky(starts.astype(np.uint64), rows.astype(np.uint32), lower.data), corner @ corner.T


@kernel
def forward(starts: Array, rows: Array, values: Array, x: Array) -> None:
    """Eliminate the leading unknowns from x."""
    work, one = np.empty(len(x)), np.uint64(1)  # unsigned, as the test for a negative index prevents SIMD
    for node in range(len(starts) - 1):
        first, entry, height = starts[node, 1], starts[node, 2], starts[node + 1, 1] - starts[node, 1]
        for i in range(height):
            work[i] = x[rows[first + i]]
        for j in range(starts[node + 1, 0] - starts[node, 0]):
            work[j] = pivot = work[j] / values[entry]
            for i in range(one, height - j):
                work[j + i] -= values[entry + i] * pivot
            entry += height - j
        for i in range(height):
            x[rows[first + i]] = work[i]


@kernel
def backward(starts: Array, rows: Array, values: Array, x: Array) -> None:
    """Find the leading unknowns from the others, and from what ``forward`` left."""
    work, one = np.empty(len(x)), np.uint64(1)
    for node in range(len(starts) - 2, -1, -1):
        first, entry, height = starts[node, 1], starts[node + 1, 2], starts[node + 1, 1] - starts[node, 1]
        width = starts[node + 1, 0] - starts[node, 0]
        for i in range(height):
            work[i] = x[rows[first + i]]
        for done in range(width):
            j = width - one - done
            entry, total = entry - (height - j), 0.0
            for i in range(one, height - j):
                total += values[entry + i] * work[j + i]
            x[rows[first + j]] = work[j] = (work[j] - total) / values[entry]


@kernel
def _supernodes(starts: Array, rows: Array, count: int) -> Array:
    """The columns whose pattern is not the rest of the one before."""
    is_first = np.ones(count, np.bool_)
    for j in range(1, count):
        before, here, after = starts[j - 1] + 1, starts[j], starts[j + 1]
        is_first[j] = here - before != after - here
        for i in range(0 if is_first[j] else after - here):
            is_first[j] |= rows[before + i] != rows[here + i]
    return np.flatnonzero(is_first)
