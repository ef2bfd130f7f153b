"""Read off a trace whether it is affine, quadratic or a polynomial, and with which coefficients.

Each function gives None unless the recorded operations prove it, for all states and at all times.
"""

import numpy as np
import scipy.sparse
from numpy.polynomial import Polynomial

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.compiled.instructions import MULTIPLY, POWER
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable
from dolfhjb.systems.tracing.entry import ONE, Entry, Scalar
from dolfhjb.systems.tracing.recorder import Recorder

_HIGHEST_POWER = 32  # from this exponent on, a power is not multiplied out into a polynomial


def affine_terms(recorder: Recorder, force: Array) -> Terms | None:
    """The force as ``w matrix + data(t)``."""
    if not all(_is_affine(recorder, entry) for entry in force):
        return None
    slopes, offsets = _parts(recorder, list(force))
    clock = recorder.clock
    varies = offsets[:, 1:].nnz > 0
    return Terms(np.ascontiguousarray(slopes.T), TimeTable(lambda t: offsets @ clock.at(t), varies))


def quadratic_terms(recorder: Recorder, cost: Scalar) -> Terms | None:
    """The cost as ``w matrix w / 2 + data(t) . (w, 1)``. A weight that varies in time is not of this form.

    It is so if it is a sum of products of two affine factors, each of which may hold functions of time.
    """
    left: list[Scalar] = []
    right: list[Scalar] = []
    rest: dict[int, float] = {}
    for atom, factor in recorder.terms_of(cost).items():
        if atom not in recorder.operations:
            rest[atom] = factor
            continue
        code, a, b = recorder.operations[atom]
        if code != MULTIPLY or not (_is_affine(recorder, a) and _is_affine(recorder, b)):
            return None
        left.append(factor * a)
        right.append(b)
    left_slopes, left_offsets = _parts(recorder, [*left, Entry(recorder, rest)])
    right_slopes, right_offsets = _parts(recorder, [*right, 1.0])
    half = left_slopes.T @ right_slopes
    clock = recorder.clock

    def data(t: float) -> Array:
        values = clock.at(t)
        a = left_offsets @ values
        b = right_offsets @ values
        return np.append(b @ left_slopes + a @ right_slopes, a @ b)

    varies = left_offsets[:, 1:].nnz + right_offsets[:, 1:].nnz > 0
    return Terms(half + half.T, TimeTable(data, varies))


def polynomial(recorder: Recorder, value: Scalar) -> Polynomial | None:
    """An entry of a trace with one variable, as a polynomial in that."""
    atoms = {ONE: Polynomial([1.0]), 1: Polynomial([0.0, 1.0])}

    def of(entry: Scalar) -> Polynomial:
        terms = recorder.terms_of(entry)
        return sum((factor * atoms[atom] for atom, factor in terms.items()), Polynomial([0.0]))

    for atom in sorted(recorder.needed_atoms([value]) - atoms.keys()):
        code, a, b = recorder.operations[atom]
        if code == MULTIPLY:
            atoms[atom] = of(a) * of(b)
        elif code == POWER and not isinstance(b, Entry) and b in range(_HIGHEST_POWER):
            atoms[atom] = of(a) ** int(b)
        else:
            return None
    return of(value).trim()


def _is_affine(recorder: Recorder, entry: Scalar) -> bool:
    return recorder.operations.keys().isdisjoint(recorder.terms_of(entry).keys())


def _parts(recorder: Recorder, entries: list[Scalar]) -> tuple[Array, scipy.sparse.csr_matrix]:
    """Of affine entries, a row for each: the factors of the variables, and those of ``Clock.at``."""
    rows = recorder.rows(entries)
    return rows[:, 1 : 1 + recorder.size].toarray(), recorder.clock.columns(rows)
