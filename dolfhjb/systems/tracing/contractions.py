"""Sums of products of arrays of entries: matrix products and ``einsum``.

An operand is an array of floats, or an array of objects, which are entries and floats.
"""

import math
import string
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.systems.tracing.recorder import Recorder

_DENSE_SHARE = 0.2  # of nonzero factors, above which a dense product is the faster


def contracted(recorder: Recorder, a: Array, b: Array, axes: tuple[int, ...]) -> Array:
    """The sum of a * b over some axes, with broadcasting."""
    if a.dtype == object and b.dtype == object:
        return contracted(recorder, np.ones(()), np.asarray(a * b, object), axes)
    if a.dtype == object:
        return contracted(recorder, b, a, axes)
    if b.dtype != object:
        return np.asarray((a * b).sum(axes))
    shape = np.broadcast_shapes(a.shape, b.shape)
    axes = tuple(range(len(shape))[axis] for axis in axes)
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    used = np.broadcast_to(a != 0, shape)

    def at_used(array: Array) -> Array:
        return np.broadcast_to(array, shape)[used]

    rows = at_used(np.arange(math.prod(kept)).reshape(kept))
    columns = at_used(np.arange(b.size).reshape(b.shape))
    matrix = scipy.sparse.csr_matrix((at_used(a), (rows, columns)), (math.prod(kept), b.size))
    return _mapped(recorder, matrix, b).reshape(kept).squeeze(axes)


def matrix_product(recorder: Recorder, a: Any, b: Any) -> Array:
    """``a @ b``, where one of them may also be a sparse matrix."""
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[max(b.ndim - 2, 0)]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not fit")
    if scipy.sparse.issparse(b):
        return matrix_product(recorder, b.T, a.T).T
    if scipy.sparse.issparse(a):
        if a.ndim != 2 or b.ndim > 2 or a.dtype.kind == "c":
            recorder.refuse("this product with a sparse matrix is not known")
        repeated = scipy.sparse.kron(a, scipy.sparse.identity(b.size // len(b)), "csr")
        return _mapped(recorder, scipy.sparse.csr_matrix(repeated), b).reshape(-1, *b.shape[1:])
    if b.ndim == 1:
        return contracted(recorder, a, b, (-1,))
    if a.ndim == 1:
        return contracted(recorder, a[:, None], b, (-2,))
    return contracted(recorder, a[..., None], b[..., None, :, :], (-2,))


def einsum(recorder: Recorder, subscripts: str, operands: list[Array]) -> Array:
    """The operands are multiplied in turn, and each index is summed as soon as no later one has it."""
    terms, output = _explicit(subscripts, [operand.ndim for operand in operands])
    letters = list(dict.fromkeys(output + "".join(terms)))
    total = np.ones(())
    for i, (term, operand) in enumerate(zip(terms, operands, strict=True)):
        # NumPy's einsum puts the axes in order. It moves the entries' places, as it may not take objects.
        ordered = "".join(letter for letter in letters if letter in term)
        places = np.einsum(f"{term}->{ordered}", np.arange(operand.size).reshape(operand.shape))
        missing = tuple(axis for axis, letter in enumerate(letters) if letter not in term)
        aligned = operand.ravel()[np.expand_dims(places, missing), ...]
        later = output + "".join(terms[i + 1 :])
        done = tuple(axis for axis, letter in enumerate(letters) if letter not in later)
        total = np.expand_dims(contracted(recorder, total, aligned, done), done)
    return total.reshape(total.shape[: len(output)])


def _explicit(subscripts: str, ranks: list[int]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with an ellipsis or an implied result written out."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    if not arrow:
        output = "..." + "".join(sorted(one for one in inputs if one.isalpha() and inputs.count(one) == 1))
    hidden = [rank - len(term.replace("...", "")) for term, rank in zip(terms, ranks, strict=True)]
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)[: max(hidden)]
    terms = [
        term.replace("...", spare[len(spare) - count :]) for term, count in zip(terms, hidden, strict=True)
    ]
    return terms, output.replace("...", spare)


def _mapped(recorder: Recorder, matrix: scipy.sparse.csr_matrix, entries: Array) -> Array:
    """A matrix of numbers times the entries, in C order."""
    if not np.isfinite(matrix.data).all():
        recorder.refuse("a matrix holds NaN or infinity")
    rows = recorder.rows(entries.flat)
    if all(part.nnz > _DENSE_SHARE * math.prod(part.shape) for part in (matrix, rows)):
        return recorder.entries(scipy.sparse.csr_matrix(matrix.toarray() @ rows.toarray()))
    return recorder.entries(matrix @ rows)
