"""The stiffness as a sum over pairs of facets: A = J' K J.

The Laplacian of a P1 function is a measure on the facets, whose total on each is J u, and K holds the means
of a constant times |x - y|**(4 - n - 2s) over pairs of facets. On intervals the cells play the part of the
facets, with the first derivative for the Laplacian and the power 1 - 2s, which cancels less.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.fem.topology import number_facets, opposite_corners
from dolfhjb.fractional.hats import Hats
from dolfhjb.fractional.power import PowerTable, Precision, power_table

_NEAR_POLE = 0.1  # below this exponent, r**exponent / exponent would cancel too much without the -1
_LEAST_EXPONENT = 1e-30  # stands in for zero, where the kernel becomes a logarithm


class FacetKernel(NamedTuple):
    """``factor * r**m * (r**exponent - 1) / exponent``, where m is 2 if ``squared`` and else 0.

    J annihilates r**m, so the -1 changes nothing but rounding. It is there only for a small exponent.
    """

    table: PowerTable
    factor: float
    homogeneity: float  # m + exponent
    offset: float  # the factor where the -1 is there, and else 0
    squared: bool


class Facets(NamedTuple):
    corners: Array  # (facets, corners, 3)
    hats: Array  # (facets, n + 2): the hats whose gradients jump there, padded with the first
    jumps: Array  # the rows of J for these hats


def facet_kernel(dimension: int, s: float, precision: Precision) -> FacetKernel:
    """The kernel whose means make up K: the fundamental solution of (-Laplacian)**(2 - s).

    On intervals the power of the Laplacian is 1 - s.
    """
    squared = dimension == 2 and s < 0.5
    if dimension != 2:
        exponent = 1 - 2 * s
        numerator = math.gamma(s + 0.5)
    elif squared:
        exponent = -2 * s
        numerator = math.gamma(s + 1) / (s - 1)
    else:
        exponent = 2 - 2 * s
        numerator = math.gamma(s)
    order = 1 - s if dimension == 1 else 2 - s
    denominator = 4**order * math.gamma(order)
    factor = -2 * numerator / (denominator * math.pi ** (dimension / 2))
    exponent = math.copysign(max(abs(exponent), _LEAST_EXPONENT), exponent)
    minus_one = abs(exponent) < _NEAR_POLE
    table = power_table(exponent, factor / exponent, precision, minus_one=minus_one, squared=squared)
    homogeneity = 2 + exponent if squared else exponent
    offset = factor if minus_one else 0.0
    return FacetKernel(table, factor, homogeneity, offset, squared)


def find_facets(hats: Hats) -> Facets:
    """The facets across which the gradient of some hat jumps, with their rows of J."""
    if hats.dimension == 1:
        vertices = hats.cells
        rises = np.broadcast_to([[-1.0], [1.0]], (len(hats.cells), 2, 1))
        jumps = hats.gather(rises, np.arange(len(vertices))[:, None], len(vertices))
    else:
        numbers = number_facets(hats.cells)
        vertices = np.empty((numbers.max() + 1, hats.dimension), int)
        vertices[numbers] = hats.cells[:, opposite_corners(hats.dimension + 1)]
        jumps = hats.gather(hats.dimension * hats.cell_laplacians(), numbers, len(vertices))
    jumps = jumps.tocsc()
    jumps.eliminate_zeros()
    used = np.flatnonzero(np.diff(jumps.indptr))
    firsts = jumps.indptr[used, None]
    entries = firsts + np.arange(hats.dimension + 2)
    present = entries < jumps.indptr[used + 1, None]
    entries = np.where(present, entries, firsts)
    corners = np.pad(hats.points, ((0, 0), (0, 3 - hats.dimension)))[vertices[used]]
    values = np.where(present, jumps.data[entries], 0.0)
    return Facets(corners, jumps.indices[entries].astype(np.int64), values)
