"""Shapes of cells, and facets and repeated rows in plain arrays of simplices."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array


class CellShape(NamedTuple):
    """A shape of cell, and what mesh files call it."""

    dimension: int
    corners: int
    facet: str | None  # the shape of all its facets, or None if it has none or two kinds
    meshio_name: str
    xdmf_names: tuple[str, ...]  # besides dolfinx's name, in lower case


#: By the names that dolfinx gives them.
SHAPES = {
    "point": CellShape(0, 1, None, "vertex", ("polyvertex",)),
    "interval": CellShape(1, 2, "point", "line", ("polyline", "edge")),
    "triangle": CellShape(2, 3, "interval", "triangle", ("tri",)),
    "quadrilateral": CellShape(2, 4, "interval", "quad", ("quad",)),
    "tetrahedron": CellShape(3, 4, "triangle", "tetra", ("tet",)),
    "pyramid": CellShape(3, 5, None, "pyramid", ()),
    "prism": CellShape(3, 6, None, "wedge", ("wedge",)),
    "hexahedron": CellShape(3, 8, "quadrilateral", "hexahedron", ("hex",)),
}
#: Of dimension 1, 2 and 3.
SIMPLICES = tuple(name for name, shape in SHAPES.items() if shape.corners == shape.dimension + 1 > 1)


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
