"""Wendland's function (1 - r)_+^(l + 2) ((l^2 + 4 l + 3) r^2 + (3 l + 6) r + 3), for clusters of points.

The foot points of one state lie near a plane with a dimension for each control. So a node's distances to all
of them follow from its distance to their centre and its few coordinates along that plane.
"""

import math

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import inner_kernel, kernel

_POLYNOMIAL_RANGE = 1e3  # how much the polynomial factor may lift a far node's weight over the nearest's
_FLAT = 1e-10  # of the radius: a cluster that is thinner along a direction is taken as flat


@kernel
def cluster_weights(
    clusters: Array,
    nodes: Array,
    candidates: Array,
    radii: Array,
    order: int,
    data: Array,
    columns: Array,
    spans: Array,
    totals: Array,
) -> tuple[int, int]:
    """Fill in the parts of ``Weights``, and return how much of ``data`` and ``columns`` that took.

    ``candidates`` has a row of nodes for each cluster, or one for all. Without support, a total is zero.
    Weights below the rounding error of ``data`` are left out.
    """
    _, size, d = clusters.shape
    width = candidates.shape[1]
    most_axes = min(size, d)
    centre = np.empty(d)
    offsets = np.empty((size, d))
    axes = np.empty((most_axes, d))
    along = np.empty((size, most_axes))
    node_along = np.empty((most_axes, width))
    to_centre = np.empty(width)
    squares = np.empty(width)
    work = np.empty((2, width))
    # A node is negligible if its 1 - r is below this share of the nearest node's.
    cut = (np.finfo(data.dtype).eps / _POLYNOMIAL_RANGE) ** (1 / (order + 2))
    filled = listed = 0
    for n in range(len(clusters)):
        near = candidates[min(n, len(candidates) - 1)]
        radius = radii[n]
        spread = _centre(clusters[n], centre, offsets)
        rank = _span(offsets, _FLAT * radius, axes, along)
        least = np.inf
        for j in range(width):
            to_centre[j] = _square_distance(nodes[near[j]], centre)
            least = min(least, to_centre[j])
        # Beyond this, a node is negligible for every point, by the triangle inequality.
        reach = radius - cut * max(radius - math.sqrt(least) - spread, 0.0) + spread
        count = 0
        for j in range(width):
            if to_centre[j] <= reach**2:
                columns[listed + count] = near[j]
                to_centre[count] = to_centre[j]
                node = nodes[near[j]]
                for axis in range(rank):
                    total = 0.0
                    for k in range(d):
                        total += axes[axis, k] * (node[k] - centre[k])
                    node_along[axis, count] = total
                count += 1
        for i in range(size):
            own = _square_distance(clusters[n, i], centre)
            row = n * size + i
            for j in range(count):
                squares[j] = to_centre[j] + own
            for axis in range(rank):
                factor = 2 * along[i, axis]
                coordinates = node_along[axis]
                for j in range(count):
                    squares[j] -= factor * coordinates[j]
            totals[row] = _wendland(squares[:count], radius, order, cut, work, data[filled : filled + count])
            spans[row, 0], spans[row, 1], spans[row, 2] = filled, listed, count
            filled += count
        listed += count
    return filled, listed


@inner_kernel
def _square_distance(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += (a[k] - b[k]) ** 2
    return total


@inner_kernel
def _centre(points: Array, centre: Array, offsets: Array) -> float:
    """Fill in the mean and the offsets from it, and return the length of the longest."""
    for k in range(len(centre)):
        total = 0.0
        for i in range(len(points)):
            total += points[i, k]
        centre[k] = total / len(points)
    longest = 0.0
    for i in range(len(points)):
        for k in range(len(centre)):
            offsets[i, k] = points[i, k] - centre[k]
        longest = max(longest, _square_distance(points[i], centre))
    return math.sqrt(longest)


@inner_kernel
def _span(offsets: Array, tolerance: float, axes: Array, along: Array) -> int:
    """Gram-Schmidt with pivoting: offsets = along @ axes, which uses them up. Return the number of axes."""
    size, d = offsets.shape
    for rank in range(len(axes)):
        pivot, longest = 0, 0.0
        for i in range(size):
            square = 0.0
            for k in range(d):
                square += offsets[i, k] ** 2
            if square > longest:
                pivot, longest = i, square
        if longest <= tolerance**2:
            return rank
        for k in range(d):
            axes[rank, k] = offsets[pivot, k] / math.sqrt(longest)
        for i in range(size):
            total = 0.0
            for k in range(d):
                total += offsets[i, k] * axes[rank, k]
            along[i, rank] = total
            for k in range(d):
                offsets[i, k] -= total * axes[rank, k]
    return len(axes)


@inner_kernel
def _wendland(squares: Array, radius: float, order: int, cut: float, work: Array, out: Array) -> float:
    """The function at these squared distances, up to a factor, and its sum. Each loop vectorises."""
    count = len(squares)
    base, power = work[0], work[1]
    inverse = 1 / radius
    for j in range(count):
        base[j] = max(1 - math.sqrt(abs(squares[j])) * inverse, 0.0)
    # Numbers of one sign are ordered as their bits are, and only a maximum of integers vectorises.
    bits = base.view(np.int64)
    largest = 0
    for j in range(count):
        largest = max(largest, bits[j])
    if not largest:
        return 0.0
    # Dividing by the nearest node's factor keeps high powers from underflowing.
    scale = 1 / np.int64(largest).view(np.float64)
    for j in range(count):
        r = 1 - base[j]
        factor = base[j] * scale
        squares[j] = ((order + 1) * (order + 3) * r + (3 * order + 6)) * r + 3
        power[j] = base[j] = factor if factor > cut else 0.0
    # Raise the base to the power order + 2 by squaring, from the exponent's second highest bit down.
    bit = 1
    while 4 * bit <= order + 2:
        bit *= 2
    while bit:
        if (order + 2) & bit:
            for j in range(count):
                power[j] *= power[j] * base[j]
        else:
            for j in range(count):
                power[j] *= power[j]
        bit //= 2
    total = 0.0
    for j in range(count):
        out[j] = power[j] * squares[j]
        total += out[j]
    return total
