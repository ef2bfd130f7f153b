"""Shapes of cells, and facets and repeated rows in plain arrays of simplices."""

import numpy as np

from dolfhjb._support.arguments import Array

#: The dimension and the corners of each shape, as dolfinx names it.
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}


def number_facets(cells: Array) -> Array:
    """The number of the facet opposite each corner of each cell, counted from zero."""
    width = cells.shape[1]
    facets = np.sort(cells[:, opposite_corners(width)], axis=2).reshape(-1, width - 1)
    return row_numbers(facets).reshape(cells.shape)


def row_numbers(rows: Array) -> Array:
    """A number for each row, counted from zero, which equal rows share."""
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.diff(rows[order], axis=0).any(axis=1).cumsum()
    return numbers


def opposite_corners(count: int) -> Array:
    """Row k lists the corners of a simplex other than k."""
    return np.array([[other for other in range(count) if other != corner] for corner in range(count)])
