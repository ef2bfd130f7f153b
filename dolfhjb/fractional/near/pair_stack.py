"""A stack of weighted pairs of points, segments or triangles, and the geometry of its top entry.

An entry is a row of numbers. The corners of side 0 start at 0, 3 and 6, those of side 1 at 9, 12 and 15.
"""

import math

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.fractional.compiled import inlined_kernel

Point = tuple[float, float, float]
Edges = tuple[Point, Point, Point, Point, Point]
Counts = tuple[int, int]  # of the corners on either side

COUNT, WEIGHT, DIGITS = 18, 20, 21  # the places of the rest; the count of side 1 follows that of side 0
STACK_SHAPE = 256, 22
_GAP_ITERATIONS = 4  # every iterate of Gilbert's method gives a valid bound, so a few are enough
_TIGHT_GAP = 0.9  # of the link's length, which bounds the distance from above


@inlined_kernel
def _difference(stack: Array, top: int, a: int, b: int) -> Point:
    return (
        stack[top, a] - stack[top, b],
        stack[top, a + 1] - stack[top, b + 1],
        stack[top, a + 2] - stack[top, b + 2],
    )


@inlined_kernel
def edges(stack: Array, top: int) -> Edges:
    """x - y is the first of these, plus the others times the coordinates of x and of y on their simplices."""
    first, second = np.intp(0), np.intp(9)  # Numba would compile the callee anew for each plain literal
    return (
        _difference(stack, top, first, second),
        _difference(stack, top, first + 3, first),
        _difference(stack, top, first + 6, first),
        _difference(stack, top, second, second + 3),
        _difference(stack, top, second, second + 6),
    )


@inlined_kernel
def squared_distance_at(vectors: Edges, points: Array, k: int) -> float:
    """|x - y|**2 at point k of a product rule, from the pair's ``edges``, in the arguments' precision."""
    shift, a, b, c, d = vectors
    p, q, u, v = points[0, k], points[1, k], points[2, k], points[3, k]
    x = shift[0] + p * a[0] + q * b[0] + u * c[0] + v * d[0]
    y = shift[1] + p * a[1] + q * b[1] + u * c[1] + v * d[1]
    z = shift[2] + p * a[2] + q * b[2] + u * c[2] + v * d[2]
    return x * x + y * y + z * z


@inlined_kernel
def _duplicate_top(stack: Array, top: int) -> None:
    for k in range(stack.shape[1]):
        stack[top + 1, k] = stack[top, k]


@inlined_kernel
def _squared_distance(stack: Array, top: int, a: int, b: int) -> float:
    x, y, z = _difference(stack, top, a, b)
    return x * x + y * y + z * z


@inlined_kernel
def shared_corner(stack: Array, top: int, counts: Counts) -> tuple[int, int]:
    """The places on both sides of a corner that they share, or -1 if there is none."""
    for a in range(0, 3 * counts[0], 3):
        for b in range(9, 9 + 3 * counts[1], 3):
            if _squared_distance(stack, top, a, b) == 0:
                return a, b
    return -1, -1


@inlined_kernel
def remove_corner(stack: Array, top: int, counts: Counts, shared: tuple[int, int]) -> int:
    """Replaces the pair by two, in each of which one side gives way to its face opposite the shared corner.

    Each weight is multiplied by the dimension of that simplex. Returns the new top.
    """
    _duplicate_top(stack, top)
    for side in range(2):
        last = counts[side] - 1
        if last > 0:
            for axis in range(3):
                stack[top, shared[side] + axis] = stack[top, 9 * side + 3 * last + axis]
            stack[top, COUNT + side] = last
            stack[top, WEIGHT] *= last
            top += 1
    return top - 1


@inlined_kernel
def halve(stack: Array, top: int, side: int, count: int) -> int:
    """Replaces the pair by two, by halving one side's longest edge. Returns the new top."""
    a, b, longest = 0, 0, 0.0
    for i in range(9 * side, 9 * side + 3 * count, 3):
        for j in range(9 * side, i, 3):
            length = _squared_distance(stack, top, i, j)
            if length > longest:
                a, b, longest = i, j, length
    stack[top, WEIGHT] /= 2
    stack[top, DIGITS] -= math.log(2) / 2  # the errors of the halves partly cancel
    _duplicate_top(stack, top)
    for axis in range(3):
        stack[top, a + axis] = stack[top + 1, b + axis] = (stack[top, a + axis] + stack[top, b + axis]) / 2
    return top + 1


@inlined_kernel
def ball_around(stack: Array, top: int, side: int, count: int) -> tuple[Point, float, float]:
    """The centroid of one side, the distance to its furthest corner, and the mean square distance to it."""
    x = y = z = square = total = 0.0
    for k in range(9 * side, 9 * side + 3 * count, 3):
        x, y, z = x + stack[top, k], y + stack[top, k + 1], z + stack[top, k + 2]
    x, y, z = x / count, y / count, z / count
    for k in range(9 * side, 9 * side + 3 * count, 3):
        dx, dy, dz = stack[top, k] - x, stack[top, k + 1] - y, stack[top, k + 2] - z
        square = max(square, dx * dx + dy * dy + dz * dz)
        total = total + dx * dx + dy * dy + dz * dz
    return (x, y, z), math.sqrt(square), total / (count * (count + 1))


@inlined_kernel
def least_gap(stack: Array, top: int, counts: Counts, start: Point, end: Point, enough: float) -> float:
    """A lower bound of the distance, by Gilbert's method, which shortens a link from side 0 to side 1."""
    x, y, z = end[0] - start[0], end[1] - start[1], end[2] - start[2]
    gap = 0.0
    for _ in range(_GAP_ITERATIONS):
        a = _furthest(stack, top, np.intp(0), counts[0], x, y, z)
        b = _furthest(stack, top, np.intp(9), counts[1], -x, -y, -z)
        u, v, w = _difference(stack, top, b, a)
        length = math.sqrt(x * x + y * y + z * z)
        if length == 0:
            break
        gap = max(gap, (u * x + v * y + w * z) / length)
        if gap > min(_TIGHT_GAP * length, enough):
            break
        u, v, w = u - x, v - y, w - z
        step = min(-(u * x + v * y + w * z) / (u * u + v * v + w * w), 1.0)
        x, y, z = x + step * u, y + step * v, z + step * w
    return gap


@inlined_kernel
def _furthest(stack: Array, top: int, first: int, count: int, x: float, y: float, z: float) -> int:
    best, most = first, -math.inf
    for k in range(first, first + 3 * count, 3):
        along = stack[top, k] * x + stack[top, k + 1] * y + stack[top, k + 2] * z
        if along > most:
            best, most = k, along
    return best
