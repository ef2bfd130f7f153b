"""The mean of the facet kernel over two simplices that touch or lie close.

The kernel is homogeneous, so a shared corner can be taken out of the integral exactly, until the two have
none in common. They are then halved until Gauss quadrature of moderate degree is good enough.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.fem.simplex_rules import simplex_rule
from dolfhjb.fractional.compiled import inlined_kernel, padded_length
from dolfhjb.fractional.layout import ALL_DIGITS
from dolfhjb.fractional.near import pair_stack
from dolfhjb.fractional.near.facets import FacetKernel
from dolfhjb.fractional.near.pair_stack import COUNT, DIGITS, WEIGHT
from dolfhjb.fractional.near.single_precision import WIDE_DIGITS, SingleRule, pair_mean
from dolfhjb.fractional.power import PowerTable, power

_MOST_PIECES = 2_000_000
_HIGHEST_DEGREE = {2: 31, 3: 18}  # by the number of corners
_FEW_MORE_POINTS = 1.1  # a rule of the next degree is taken if it has fewer than this many times the points
_TOUCHING = 1.01  # balls may touch within this many times the sum of their radii, which allows for rounding


class PairRules(NamedTuple):
    """Quadrature on products of simplices with up to three corners, for each degree."""

    spans: Array  # [corners - 1, other corners - 1, degree] is a start and a stop in the columns of points
    points: Array  # rows: two coordinates on one simplex, two on the other, and the weight


@cache
def pair_rules(corners: int) -> PairRules:
    """Tabulate the product rules for facets with so many corners, and for their faces."""
    spans = np.zeros((corners, corners, _HIGHEST_DEGREE[corners] + 1, 2), np.uint64)
    blocks = []
    stop = 0
    for first, second, degree in np.ndindex(spans.shape[:3]):
        x, v = _cheap_rule(first, degree)
        y, w = _cheap_rule(second, degree)
        size = len(v) * len(w)
        block = np.zeros((5, padded_length(size)))
        block[:first, :size] = np.repeat(x.T, len(w), axis=1)
        block[2 : 2 + second, :size] = np.tile(y.T, len(v))
        block[4, :size] = np.outer(v, w).ravel()
        block[:4, size:] = block[:4, :1]  # the padding has no weight, and stays in the range of the rest
        blocks.append(block)
        spans[first, second, degree] = stop, stop + block.shape[1]
        stop += block.shape[1]
    return PairRules(spans, np.hstack(blocks))


def _cheap_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """The rule of this degree, or that of the next one if it has hardly more points."""
    rule = simplex_rule(dimension, max(degree, 1))
    better = simplex_rule(dimension, degree + 1)
    return better if len(better[1]) < _FEW_MORE_POINTS * len(rule[1]) else rule


@inlined_kernel
def close_mean(
    corners: Array,
    e: int,
    f: int,
    digits: float,
    function: FacetKernel,
    rules: PairRules,
    single: SingleRule | None,
    stack: Array,
    scratch: Array,
) -> float:
    """The mean of the kernel over facets e and f, or NaN if that takes too many pieces.

    Each pass looks at the top pair of the stack. If its sides share a corner, that corner is integrated out.
    Otherwise the pair gets a Gauss rule, or is halved if no tabulated degree is high enough.

    Parameters
    ----------
    corners : array (facets, corners, 3)
    e, f : int
        Coordinates are measured from a corner of e, which should be the smaller facet.
    digits : float
        The error allowed is ``function.factor * exp(-digits)``.
    function : FacetKernel
    rules : PairRules
    single : SingleRule or None
        If given, it is used for each piece for which single precision is enough.
    stack, scratch : array
        Workspaces.
    """
    count = corners.shape[1]
    for k in range(3):
        for axis in range(3):
            stack[0, 3 * k + axis] = corners[e, min(k, count - 1), axis] - corners[e, 0, axis]
            stack[0, 9 + 3 * k + axis] = corners[f, min(k, count - 1), axis] - corners[e, 0, axis]
    stack[0, COUNT] = stack[0, COUNT + 1] = count
    stack[0, WEIGHT] = 1.0
    stack[0, DIGITS] = digits
    top = np.intp(0)
    total = 0.0
    for _ in range(_MOST_PIECES):
        counts = int(stack[top, COUNT]), int(stack[top, COUNT + 1])
        start, first_radius, first_spread = pair_stack.ball_around(stack, top, np.intp(0), counts[0])
        end, second_radius, second_spread = pair_stack.ball_around(stack, top, np.intp(1), counts[1])
        link = math.sqrt((end[0] - start[0]) ** 2 + (end[1] - start[1]) ** 2 + (end[2] - start[2]) ** 2)
        square = link**2 + first_spread + second_spread  # the mean of the squared distance
        radii = first_radius + second_radius
        shared = pair_stack.shared_corner(stack, top, counts) if link <= _TOUCHING * radii else (-1, -1)
        if shared[0] >= 0:
            stack[top, WEIGHT] /= counts[0] + counts[1] - 2 + function.homogeneity
            total -= stack[top, WEIGHT] * function.offset * (square if function.squared else 1.0)
            top = pair_stack.remove_corner(stack, top, counts, shared)
        else:
            radius = max(first_radius, second_radius)
            wider = 1 if second_radius > first_radius else 0
            gap = pair_stack.least_gap(stack, top, counts, start, end, radius)
            degree = _needed_degree(gap, radius, counts[wider], stack[top, DIGITS], function.homogeneity)
            if degree < rules.spans.shape[2]:
                first = rules.spans[counts[0] - 1, counts[1] - 1, int(degree), 0]
                last = rules.spans[counts[0] - 1, counts[1] - 1, int(degree), 1]
                mean = math.nan
                if single is not None and single.digits[e] + single.digits[f] <= WIDE_DIGITS:
                    mean = pair_mean(stack, top, square, single, function, first, last, scratch)
                if math.isnan(mean):
                    mean = _gauss(stack, top, function.table, rules.points, first, last)
                total += stack[top, WEIGHT] * mean
                top -= 1
            else:
                top = pair_stack.halve(stack, top, wider, counts[wider])
        if top < 0:
            return total
        if top == len(stack) - 1:
            break
    return math.nan


@inlined_kernel
def _needed_degree(gap: float, radius: float, corners: int, digits: float, homogeneity: float) -> float:
    """The degree of quadrature for a simplex within ``radius`` of its centre, and ``gap`` from the other."""
    if radius == 0:
        return 0.0
    digits = min(digits + homogeneity * math.log(radius), ALL_DIGITS)
    height = gap / radius
    if height <= 0:
        return math.inf if digits > -2 else 2.0
    if corners == 3:  # a triangle fills little of its ball, and is measured to converge so much faster
        height = min(height + 0.4, 2.5 * height)
    # Gauss quadrature converges as the largest ellipse around the simplex that the other stays out of.
    return max(digits / math.log(height + math.sqrt(1 + height**2)) + homogeneity, 2.0)


@inlined_kernel
def _gauss(stack: Array, top: int, table: PowerTable, points: Array, start: int, stop: int) -> float:
    vectors = pair_stack.edges(stack, top)
    total = 0.0
    for k in range(start, stop):
        total += points[4, k] * power(table, pair_stack.squared_distance_at(vectors, points, k))
    return total
