"""The inner loop of the near field: a few facets against many, with one Gauss rule for most pairs."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import in_place_kernel
from dolfhjb.fem.simplex_rules import simplex_rule
from dolfhjb.fractional.compiled import LANES, inlined_kernel, ordered_kernel
from dolfhjb.fractional.layout import ALL_DIGITS
from dolfhjb.fractional.near.close_pairs import PairRules, close_mean
from dolfhjb.fractional.near.facets import FacetKernel, Facets
from dolfhjb.fractional.near.pair_stack import STACK_SHAPE
from dolfhjb.fractional.near.single_precision import (
    NARROW,
    NARROW_DIGITS,
    SingleChunk,
    SingleRule,
    add_common_means,
    load_facet,
    single_chunk,
    single_rule,
)
from dolfhjb.fractional.power import PowerTable, power

_CHUNK = 128  # columns at a time, so that their points stay in the fastest cache

# The columns of FacetRule.traits, which fill one cache line. The centre takes three.
_CENTRE, _RADIUS, _REACH, _STRETCH, _CLEARANCE, _DIGITS = 0, 3, 4, 5, 6, 7


class FacetRule(NamedTuple):
    """The Gauss rule for most pairs, and for each facet the numbers that tell where it is accurate."""

    weights: Array
    traits: Array
    points: Array  # for each facet its first corner, then the offsets of the rule's points from that


def facet_rule(corners: Array, degree: int, log_demands: Array, homogeneity: float) -> FacetRule:
    """The common Gauss rule of ``degree`` on all facets, with the distances from which on it is enough.

    The mean over two facets may err by the kernel's factor over the product of their demands, whose
    logarithms are ``log_demands``.
    """
    edges = corners - corners[:, :1]
    centres = edges.mean(axis=1)
    radii = np.linalg.norm(edges - centres[:, None], axis=2).max(axis=1)
    digits = np.minimum(log_demands, (ALL_DIGITS - homogeneity * np.log(radii)) / 2)
    order = degree + 1 - homogeneity  # at which the error falls with the distance
    # The rule is enough once the centres are max(reaches) * prod(stretches) + min(radii) apart. The series
    # in single precision also needs them to be sum(clearances) apart.
    reaches = radii ** (1 + homogeneity / order) / (2 if corners.shape[1] == 2 else 2.35)
    stretches = np.exp(digits / order)
    points, weights = simplex_rule(corners.shape[1] - 1, degree)
    offsets = points @ edges[:, 1:]
    clearances = np.linalg.norm(offsets - centres[:, None], axis=2).max(axis=1) / NARROW
    traits = corners[:, 0] + centres, radii, reaches, stretches, clearances, digits
    return FacetRule(weights, np.column_stack(traits), np.hstack([corners[:, 0], *offsets.swapaxes(0, 1)]))


def in_single_precision(rule: FacetRule, close_rules: PairRules, homogeneity: float) -> SingleRule:
    traits = rule.traits
    digits = traits[:, _DIGITS] + homogeneity * np.log(traits[:, _RADIUS]) / 2
    centres = traits[:, _CENTRE:_RADIUS]
    offsets = rule.points[:, 3:] - np.tile(centres - rule.points[:, :3], len(rule.weights))
    return single_rule(homogeneity, digits, centres, offsets, rule.weights, close_rules.points)


class Workspace(NamedTuple):
    traits: Array  # of a chunk of facets, which are the last index here
    points: Array
    slots: Array
    jumps: Array
    shifted: Array
    means: Array
    stack: Array
    single: SingleChunk
    scratch: Array  # for the points of a close pair


def workspace(facets: Facets, rule: FacetRule, close_rules: PairRules) -> Workspace:
    jumps = np.zeros((_CHUNK, facets.jumps.shape[1]))
    return Workspace(
        traits=np.zeros((rule.traits.shape[1], _CHUNK)),
        points=np.zeros((rule.points.shape[1], _CHUNK)),
        slots=jumps.astype(np.uint32),
        jumps=jumps,
        shifted=np.zeros((3, _CHUNK)),
        means=np.zeros(_CHUNK),
        stack=np.zeros(STACK_SHAPE),
        single=single_chunk(len(rule.weights), _CHUNK),
        scratch=np.zeros(np.diff(close_rules.spans).max(), np.float32),
    )


@in_place_kernel
def facet_potentials(
    potentials: Array,
    slots: Array,
    first: int,
    columns: Array,
    facets: Facets,
    function: FacetKernel,
    rule: FacetRule,
    close_rules: PairRules,
    single: SingleRule | None,
    work: Workspace,
) -> int:
    """Add rows of U J to ``potentials``, where U is the upper triangle of K with half of its diagonal.

    Parameters
    ----------
    potentials : array
        A row for each of the facets from ``first`` on.
    slots : array
        Hat j is summed in column ``slots[j]`` of ``potentials``.
    first : int
    columns : array
        The facets whose columns of U take part, in ascending order.
    facets, function, rule, close_rules, single, work
        The geometry, the kernel, the common rule, the rules for close pairs, their copies in single
        precision if there are any, and the workspace.

    Returns
    -------
    int
        A facet whose integrals failed, or -1.
    """
    traits = rule.traits
    means = work.means
    spare_digits = -math.inf
    if single is not None:
        spare_digits = NARROW_DIGITS - _most(single.digits, range(first, first + len(potentials)))
    for start in range(0, len(columns), _CHUNK):
        count = min(_CHUNK, len(columns) - start)
        is_single = (
            single is not None and _most(single.digits, columns[start : start + count]) <= spare_digits
        )
        for column in range(count):
            f = columns[start + column]
            for k in range(_DIGITS):
                work.traits[k, column] = traits[f, k]
            for k in range(work.slots.shape[1]):
                work.slots[column, k] = slots[facets.hats[f, k]]
                work.jumps[column, k] = facets.jumps[f, k]
            if single is not None and is_single:
                load_facet(work.single, column, single, f)
            else:
                for k in range(rule.points.shape[1]):
                    work.points[k, column] = rule.points[f, k]
        lanes = count + -count % LANES
        for e in range(first, first + len(potentials)):
            has_close = _mark_close(e, lanes, traits, work.traits, means)
            if single is not None and is_single:
                add_common_means(e, lanes, single, function, work.single, means)
            else:
                _add_common_means(e, lanes, rule, function.table, work.points, work.shifted, means)
            for column in range(count if has_close or columns[start] < e else 0):
                f = columns[start + column]
                if f < e:
                    means[column] = 0.0
                elif math.isnan(means[column]):
                    small, large = (e, f) if traits[e, _RADIUS] < traits[f, _RADIUS] else (f, e)
                    digits = traits[e, _DIGITS] + traits[f, _DIGITS]
                    mean = close_mean(
                        facets.corners,
                        small,
                        large,
                        digits,
                        function,
                        close_rules,
                        single,
                        work.stack,
                        work.scratch,
                    )
                    if math.isnan(mean):
                        return e
                    means[column] = mean / 2 if f == e else mean
            for k in range(work.slots.shape[1]):
                for column in range(count):
                    potentials[e - first, work.slots[column, k]] += work.jumps[column, k] * means[column]
    return -1


@inlined_kernel
def _most(values: Array, places: Iterable[int]) -> float:
    most = -math.inf
    for place in places:
        most = max(most, values[place])
    return most


@inlined_kernel
def _mark_close(e: int, count: int, traits: Array, chunk: Array, means: Array) -> bool:
    """Set the means between facet e and a chunk to zero, and to NaN where the common rule is not enough.

    Return whether there is such a pair.
    """
    x, y, z = traits[e, _CENTRE], traits[e, _CENTRE + 1], traits[e, _CENTRE + 2]
    radius, reach, stretch = traits[e, _RADIUS], traits[e, _REACH], traits[e, _STRETCH]
    clearance = traits[e, _CLEARANCE]
    has_close = False
    for f in range(count):
        least = max(reach, chunk[_REACH, f]) * stretch * chunk[_STRETCH, f]
        least = max(least + min(radius, chunk[_RADIUS, f]), clearance + chunk[_CLEARANCE, f])
        dx, dy, dz = chunk[_CENTRE, f] - x, chunk[_CENTRE + 1, f] - y, chunk[_CENTRE + 2, f] - z
        is_close = dx * dx + dy * dy + dz * dz < least * least
        means[f] = math.nan if is_close else 0.0
        has_close = has_close | is_close
    return has_close


@ordered_kernel  # or tiny facets would be rounded to the size of their coordinates
def _add_common_means(
    e: int, count: int, rule: FacetRule, table: PowerTable, chunk: Array, shifted: Array, means: Array
) -> None:
    weights, _, points = rule
    for q in range(len(weights)):
        for axis in range(3):
            origin = points[e, axis]
            for f in range(count):
                shifted[axis, f] = (chunk[axis, f] - origin) + chunk[3 + 3 * q + axis, f]
        for p in range(len(weights)):
            k, weight = 3 + 3 * p, weights[p] * weights[q]
            x, y, z = points[e, k], points[e, k + 1], points[e, k + 2]
            for f in range(count):
                dx, dy, dz = shifted[0, f] - x, shifted[1, f] - y, shifted[2, f] - z
                means[f] += weight * power(table, dx * dx + dy * dy + dz * dz)
