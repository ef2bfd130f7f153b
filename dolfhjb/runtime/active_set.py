"""The point of a box that is nearest to a given one, by a dual active set method.

It minimises (u - free)' S^-1 (u - free) / 2. Then u = free - S m, where the multiplier m is positive at upper
bounds, negative at lower ones, and zero elsewhere. The work grows with the number of bounds that bind, and
not with the size of the box. The steps are those of Lawson and Hanson's non-negative least squares.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import inner_kernel, kernel

_VIOLATION = 1e-12  # in the norm of S^-1, relative to the largest one at the beginning
_PIVOT = 1e-14  # below this share of its diagonal entry, a bound cannot be met along with the others


@kernel
def nearest_in_box(compliance: Array, free: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The point, the entries at their bounds, and their multipliers. ``compliance`` is S."""
    size, u = len(free), free.copy()
    entry, first = _most_violated(compliance, u, lower, upper, np.zeros(size, np.bool_))
    if entry < 0:
        return u, np.zeros(0, np.int64), np.zeros(0)
    factor, active, count = np.empty((size, size)), np.empty(size, np.int64), 0
    sides, excess, multipliers, goal = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    held, violation = np.zeros(size, np.bool_), first
    for _ in range(10 * size):
        if violation <= _VIOLATION * first or not _append(factor, compliance, active, count, entry):
            break
        held[entry], sides[count], multipliers[count] = True, 1.0 if u[entry] > upper[entry] else -1.0, 0.0
        excess[count] = free[entry] - (upper[entry] if sides[count] > 0 else lower[entry])
        count += 1
        while count:
            _solve(factor, excess, count, goal)
            length, blocking = 1.0, -1
            for i in range(count):
                if sides[i] * goal[i] < 0 and multipliers[i] / (multipliers[i] - goal[i]) < length:
                    length, blocking = multipliers[i] / (multipliers[i] - goal[i]), i
            for i in range(count):
                multipliers[i] += length * (goal[i] - multipliers[i])
            if blocking < 0:
                break
            held[active[blocking]], count = False, count - 1
            for i in range(blocking, count):
                active[i], sides[i] = active[i + 1], sides[i + 1]
                excess[i], multipliers[i] = excess[i + 1], multipliers[i + 1]
            _delete(factor, count, blocking)
        u[:] = free
        for i in range(count):
            row, multiplier = compliance[active[i]], multipliers[i]
            for j in range(size):
                u[j] -= multiplier * row[j]
        entry, violation = _most_violated(compliance, u, lower, upper, held)
    for i in range(count):
        u[active[i]] = upper[active[i]] if sides[i] > 0 else lower[active[i]]
    return np.minimum(np.maximum(u, lower), upper), active[:count], multipliers[:count]


@inner_kernel
def _most_violated(compliance: Array, u: Array, lower: Array, upper: Array, held: Array) -> tuple[int, float]:
    worst, largest = -1, 0.0
    for i in range(len(u)):
        beyond = max(u[i] - upper[i], lower[i] - u[i])
        if beyond > 0 and not held[i] and beyond**2 > largest * compliance[i, i]:
            worst, largest = i, beyond**2 / compliance[i, i]
    return worst, np.sqrt(largest)


@inner_kernel
def _append(factor: Array, compliance: Array, active: Array, count: int, entry: int) -> bool:
    """Give the lower Cholesky factor of the active block one more row."""
    new, pivot = factor[count], compliance[entry, entry]
    for i in range(count):
        total, row = compliance[entry, active[i]], factor[i]
        for j in range(i):
            total -= row[j] * new[j]
        new[i] = total / row[i]
        pivot -= new[i] ** 2
    active[count], new[count] = entry, np.sqrt(max(pivot, 0.0))
    return pivot > _PIVOT * compliance[entry, entry]


@inner_kernel
def _delete(factor: Array, count: int, gone: int) -> None:
    """Take a row out of the factor, which then has ``count``, and make it triangular by Givens rotations."""
    for i in range(gone, count):
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(gone, count):
        length = np.hypot(factor[j, j], factor[j, j + 1])
        cosine, sine = factor[j, j] / length, factor[j, j + 1] / length
        for i in range(j, count):
            left, right = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = cosine * left + sine * right, cosine * right - sine * left


@inner_kernel
def _solve(factor: Array, right: Array, count: int, x: Array) -> None:
    for i in range(count):
        total, row = right[i], factor[i]
        for j in range(i):
            total -= row[j] * x[j]
        x[i] = total / row[i]
    for i in range(count - 1, -1, -1):
        row = factor[i]
        x[i] = entry = x[i] / row[i]
        for j in range(i):
            x[j] -= row[j] * entry
