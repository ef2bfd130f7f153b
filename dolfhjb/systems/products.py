"""The fastest ways to multiply a few rows by one large matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.kernels.library import kernels

# For so few rows and a matrix of so many entries, BLAS takes longer to pack the matrix than to multiply.
_FEW_ROWS = 6
_LARGE = 100_000
_CACHED = 1_100_000  # entries. A larger dense matrix is read from memory, and no faster than a sparse one
# What a sparse product costs, in entries of a dense one: for each nonzero, beside a dense matrix that is in
# the cache or is not, and for each call.
_NONZERO_COST_CACHED = 40
_NONZERO_COST_UNCACHED = 3
_CALL_COST = 30_000


def multiplier(matrix: Any) -> Callable[[Array], Array]:
    """A function that gives ``rows @ matrix``, for a dense or sparse matrix or an operator."""
    if scipy.sparse.issparse(matrix):
        entries = matrix.shape[0] * matrix.shape[1]
        nonzero_cost = _NONZERO_COST_CACHED if entries < _CACHED else _NONZERO_COST_UNCACHED
        if entries > nonzero_cost * matrix.nnz + _CALL_COST:
            transposed = matrix.T
            return lambda rows: sparse_products(transposed, rows)
        matrix = matrix.toarray()
    elif not isinstance(matrix, np.ndarray):
        return matrix.__rmatmul__
    dense = np.ascontiguousarray(matrix)
    if dense.size < _LARGE:
        return lambda rows: rows.dot(dense)
    return lambda rows: _by_blocks(rows, dense) if 1 < len(rows) <= _FEW_ROWS else rows.dot(dense)


def transposed_multiplier(matrix: Any) -> Callable[[Array], Array]:
    """``rows @ matrix.T``."""
    return multiplier(matrix.T) if hasattr(matrix, "T") else lambda rows: (matrix @ rows.T).T


def sparse_products(matrix: Any, rows: Array) -> Array:
    """The matrix times each row. SciPy's product with a few columns is slower than one with each in turn."""
    if len(rows) == 1:
        return (matrix @ rows[0])[None]
    if 0 < len(rows) <= _FEW_ROWS:
        return np.array([matrix @ row for row in rows])
    return (matrix @ rows.T).T


def _by_blocks(rows: Array, matrix: Array) -> Array:
    result = np.empty((len(rows), matrix.shape[1]))
    kernels.multiply_by_blocks(rows, matrix, result)
    return result
