"""Means of the facet kernel, with twice the SIMD lanes and no loss of digits to its size.

With the mean square r0^2 of a pair's distances, the kernel is

    k(r) = k(r0) + r0 k'(r0) ((r^2 / r0^2 - 1) / 2 + P(r / r0)).

The first term is taken in double precision, and the mean of the second is zero. That leaves P, which is small
and of second order, to single precision. Whatever the size of r, it is a polynomial in
w = (r^2 - r0^2) / (r^2 + r0^2) where r varies little, and otherwise in v = (r - r0) / (r + r0), which needs a
square root.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.fractional.compiled import inlined_kernel
from dolfhjb.fractional.near.facets import FacetKernel
from dolfhjb.fractional.near.pair_stack import Point, edges, squared_distance_at
from dolfhjb.fractional.power import fitted_terms, power

# A mean that needs more is taken in double precision. P is smaller for narrow ranges, and so is its rounding.
WIDE_DIGITS, NARROW_DIGITS = 17.0, 18.5
NARROW = 0.4  # the series in w holds while distances stay within this share of that between the centres
_MIDDLE_V, _HALF_WIDTH_V = -0.14, 0.48  # where the series in v holds: r / r0 from 0.23 to 2
_NARROW_TERMS, _WIDE_TERMS = 10, 16  # as many as _narrow and _wide write out
# The rows of SingleChunk.work. Vectors take three.
_LINK, _SQUARE, _SUM, _POINT, _EXCESS, _SPREAD, _ROWS = 0, 3, 4, 5, 8, 9, 10

Terms = tuple[float, ...]


class SingleRule(NamedTuple):
    """All but the digits and the centres are in single precision."""

    narrow_terms: Terms  # of P / w^2
    wide_terms: Terms  # of P / v^2
    digits: Array  # of each facet. Those of two add up to what their mean needs
    centres: Array  # for each facet its centre, and the mean square of the distance to that
    offsets: Array  # of the common rule's points from their facet's centre: (facets, 3 * points)
    weights: Array
    pair_points: Array  # as in PairRules


class SingleChunk(NamedTuple):
    """Facets are the last index here."""

    centres: Array
    offsets: Array
    work: Array
    ratios: Array  # w, for each point of the rule


def single_rule(
    exponent: float, digits: Array, centres: Array, offsets: Array, weights: Array, pair_points: Array
) -> SingleRule:
    """Fit both series of P for a kernel of homogeneity ``exponent``, and round the rules to float32."""

    def series(order: int, count: int, ends: tuple[float, float]) -> Terms:
        """In z = (r^order - r0^order) / (r^order + r0^order)."""

        def remainder(z: Array) -> Array:
            logarithm = 2 * np.arctanh(z) / order
            growth = np.expm1(exponent * logarithm) / exponent
            return (growth - np.expm1(2 * logarithm) / 2) / z**2

        return tuple(fitted_terms(remainder, count, ends).astype(np.float32))

    least, most = (1 - NARROW) ** 2 / (1 + NARROW**2), (1 + NARROW) ** 2  # of r^2 / r0^2
    return SingleRule(
        series(2, _NARROW_TERMS, ((least - 1) / (least + 1), (most - 1) / (most + 1))),
        series(1, _WIDE_TERMS, (_MIDDLE_V - _HALF_WIDTH_V, _MIDDLE_V + _HALF_WIDTH_V)),
        digits,
        np.column_stack([centres, offsets**2 @ weights.repeat(3)]),
        *(np.ascontiguousarray(part, np.float32) for part in (offsets, weights, pair_points)),
    )


def single_chunk(points: int, size: int) -> SingleChunk:
    heights = 3 * points, _ROWS, points
    return SingleChunk(np.zeros((4, size)), *(np.zeros((height, size), np.float32) for height in heights))


@inlined_kernel
def load_facet(chunk: SingleChunk, column: int, rule: SingleRule, facet: int) -> None:
    for k in range(rule.offsets.shape[1]):
        chunk.offsets[k, column] = rule.offsets[facet, k]
    for k in range(4):
        chunk.centres[k, column] = rule.centres[facet, k]


@inlined_kernel
def add_common_means(
    e: int, count: int, rule: SingleRule, function: FacetKernel, chunk: SingleChunk, means: Array
) -> None:
    """Add the means between facet e and the first ``count`` facets of a chunk, by the series in w."""
    work = chunk.work
    two = np.float32(2)  # a plain literal would turn the arithmetic into double precision
    spread = rule.centres[e, 3]
    for axis in range(3):
        centre = rule.centres[e, axis]
        for f in range(count):
            work[_LINK + axis, f] = chunk.centres[axis, f] - centre
    for f in range(count):
        work[_SPREAD, f] = spread + chunk.centres[3, f]
    for f in range(count):
        x, y, z = work[_LINK, f], work[_LINK + 1, f], work[_LINK + 2, f]
        work[_SQUARE, f] = two * (x * x + y * y + z * z + work[_SPREAD, f])
        work[_SUM, f] = 0
    for q in range(len(rule.weights)):
        _place_point(q, count, chunk)
        for p in range(len(rule.weights)):
            x, y, z = rule.offsets[e, 3 * p], rule.offsets[e, 3 * p + 1], rule.offsets[e, 3 * p + 2]
            own = x * x + y * y + z * z
            x, y, z = -two * x, -two * y, -two * z
            for f in range(count):
                along = x * work[_POINT, f] + y * work[_POINT + 1, f] + z * work[_POINT + 2, f]
                excess = work[_EXCESS, f] + own + along
                chunk.ratios[p, f] = excess / (work[_SQUARE, f] + excess)
        for p in range(len(rule.weights)):  # a loop of its own, so that its constants stay in registers
            weight = rule.weights[p] * rule.weights[q]
            for f in range(count):
                work[_SUM, f] += weight * _narrow(rule.narrow_terms, chunk.ratios[p, f])
    x, y, z = rule.centres[e, 0], rule.centres[e, 1], rule.centres[e, 2]
    for f in range(count):
        dx, dy, dz = chunk.centres[0, f] - x, chunk.centres[1, f] - y, chunk.centres[2, f] - z
        square = dx * dx + dy * dy + dz * dz + spread + chunk.centres[3, f]
        means[f] += _changed_kernel(function, square, work[_SUM, f])


@inlined_kernel
def _place_point(q: int, count: int, chunk: SingleChunk) -> None:
    """Point q of each facet as seen from the other's centre, and its part of r^2 - r0^2."""
    work, offsets = chunk.work, chunk.offsets
    for f in range(count):
        x, y, z = work[_LINK, f], work[_LINK + 1, f], work[_LINK + 2, f]
        dx, dy, dz = offsets[3 * q, f], offsets[3 * q + 1, f], offsets[3 * q + 2, f]
        work[_EXCESS, f] = dx * (dx + x + x) + dy * (dy + y + y) + dz * (dz + z + z) - work[_SPREAD, f]
        work[_POINT, f], work[_POINT + 1, f], work[_POINT + 2, f] = x + dx, y + dy, z + dz


@inlined_kernel
def pair_mean(
    stack: Array,
    top: int,
    square: float,
    rule: SingleRule,
    function: FacetKernel,
    start: int,
    stop: int,
    ratios: Array,
) -> float:
    """The mean over the top pair of the stack by Gauss quadrature, or NaN if it is out of the series' range.

    ``square`` is r0^2, and the rule is the columns ``start:stop`` of ``rule.pair_points``.
    """
    shift, a, b, c, d = edges(stack, top)
    vectors = _single(shift), _single(a), _single(b), _single(c), _single(d)
    points = rule.pair_points
    distance = np.float32(math.sqrt(square))
    for k in range(start, stop):
        r = math.sqrt(squared_distance_at(vectors, points, k))
        ratios[k - start] = (r - distance) / (r + distance)
    middle, half = np.float32(_MIDDLE_V), np.float32(_HALF_WIDTH_V)
    total = outside = np.float32(0)
    for k in range(start, stop):  # a loop of its own, so that its constants stay in registers
        v = ratios[k - start]
        total += points[4, k] * _wide(rule.wide_terms, v)
        outside += max(abs(v - middle), half) - half
    return math.nan if outside else _changed_kernel(function, square, total)


@inlined_kernel
def _single(point: Point) -> tuple[np.float32, np.float32, np.float32]:
    return np.float32(point[0]), np.float32(point[1]), np.float32(point[2])


@inlined_kernel
def _narrow(c: Terms, w: float) -> float:
    """By Horner's scheme for the even and the odd terms, which do not wait for each other."""
    w2 = w * w
    even = c[0] + w2 * (c[2] + w2 * (c[4] + w2 * (c[6] + w2 * c[8])))
    odd = c[1] + w2 * (c[3] + w2 * (c[5] + w2 * (c[7] + w2 * c[9])))
    return w2 * (even + w * odd)


@inlined_kernel
def _wide(c: Terms, v: float) -> float:
    """By Estrin's scheme."""
    v2 = v * v
    v4 = v2 * v2
    low = c[0] + c[1] * v + (c[2] + c[3] * v) * v2
    middle = c[4] + c[5] * v + (c[6] + c[7] * v) * v2
    high = c[8] + c[9] * v + (c[10] + c[11] * v) * v2
    top = c[12] + c[13] * v + (c[14] + c[15] * v) * v2
    return v2 * (low + (middle + (high + top * v4) * v4) * v4)


@inlined_kernel
def _changed_kernel(function: FacetKernel, square: float, change: float) -> float:
    """k(r0) + r0 k'(r0) * change, where ``square`` is r0^2."""
    value = power(function.table, square)
    return value + (function.homogeneity * value + function.offset) * change
