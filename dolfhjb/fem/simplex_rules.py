"""Quadrature on the unit simplex."""

from functools import cache

import basix
import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.fem.topology import SIMPLICES


@cache
def simplex_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Points on the unit simplex, and weights that sum to one, exact for polynomials of ``degree``."""
    if dimension == 0:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(getattr(basix.CellType, SIMPLICES[dimension - 1]), degree)
    return points, weights / weights.sum()
