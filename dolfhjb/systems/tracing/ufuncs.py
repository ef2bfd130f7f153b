"""NumPy's ufuncs on traced arrays. Throughout, ``source`` is any array of the trace."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb.systems.tracing.contractions import matrix_product
from dolfhjb.systems.tracing.elementwise import COMPARISONS, OF_NUMBERS, OF_TRUTHS
from dolfhjb.systems.tracing.entry import Entry, Scalar
from dolfhjb.systems.tracing.entry_array import EntryArray, each, holds_entries, leaves
from dolfhjb.systems.tracing.time_functions import are_of_time, tabulated


def call_ufunc(source: EntryArray, ufunc: Any, operands: tuple, out: tuple = (), where: Any = True) -> Any:
    """``ufunc(*operands, out=out, where=where)``."""
    if ufunc is np.matmul or any(map(scipy.sparse.issparse, operands)):
        result = _product(source, ufunc, *operands)
    elif ufunc.signature is not None or ufunc.nout != 1:
        source.recorder.refuse(f"{ufunc.__name__} is not known")
    elif not _is_affine(ufunc, operands) and are_of_time(source, operands):
        result = tabulated(source, ufunc, operands, {})
    else:
        result = _elementwise(source, ufunc, operands)
    if not out and where is True:
        return result
    if not (out and holds_entries(out[0])):
        source.recorder.refuse("the code writes a traced array into an array of numbers")
    (target,) = out
    if where is not True:
        result = np.where(where, result, target)
    if not target.ndim:  # a single entry stands for a NumPy scalar, which += replaces and does not change
        return result
    target[...] = result
    return target


def type_of_result(function: Callable[..., Any], operands: tuple) -> np.dtype:
    """By NumPy's own rules, which also refuse what it would refuse, such as a difference of booleans."""

    def like(operand: Any) -> Any:
        if isinstance(operand, int | float):
            return operand
        if hasattr(operand, "dtype") and operand.dtype != object:
            return np.ones(1, operand.dtype)
        return np.ones(1, float if any(map(holds_entries, leaves(operand))) else np.asarray(operand).dtype)

    return function(*map(like, operands)).dtype


def _is_affine(ufunc: Any, operands: tuple) -> bool:
    """Such a function of time takes no new atoms."""
    is_traced = [any(map(holds_entries, leaves(operand))) for operand in operands]
    if ufunc is np.multiply:
        return not all(is_traced)
    if ufunc is np.divide:
        return not is_traced[1]
    return ufunc in (np.add, np.subtract, np.negative)


def _product(source: EntryArray, ufunc: Any, a: Any, b: Any) -> Any:
    # For SciPy's older sparse classes, * is the matrix product.
    is_star = ufunc is np.multiply and any(isinstance(one, scipy.sparse.spmatrix) for one in (a, b))
    if not (ufunc is np.matmul or is_star):
        source.recorder.refuse(f"{ufunc.__name__} with a sparse matrix is not known")
    factors = [one if scipy.sparse.issparse(one) else source.operand(one) for one in (a, b)]
    dtype = type_of_result(np.multiply, (a, b))
    if dtype == np.bool_:
        source.recorder.refuse("a matrix product of booleans is not known")
    return source.new(matrix_product(source.recorder, *factors), dtype)


def _elementwise(source: EntryArray, ufunc: Any, operands: tuple) -> Any:
    name = ufunc.__name__
    dtype = type_of_result(ufunc, operands)
    arrays = [source.wrap(operand) for operand in operands]
    if dtype == np.bool_ and name in OF_TRUTHS:
        return source.new(each(OF_TRUTHS[name], *(array.truths() for array in arrays)), bool)
    function = (COMPARISONS if dtype == np.bool_ else OF_NUMBERS).get(name)
    # NumPy's reciprocal of an integer is an integer.
    if function is None or (dtype == np.int_ and ufunc is np.reciprocal):
        source.recorder.refuse(f"{name} is not known")

    def on_scalars(*scalars: Scalar) -> Scalar:
        if any(isinstance(scalar, Entry) for scalar in scalars):
            return function(*scalars)
        return float(ufunc(*scalars))

    return source.new(each(on_scalars, *(array.entries for array in arrays)), dtype)
