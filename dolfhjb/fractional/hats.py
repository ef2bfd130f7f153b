"""The hat functions of the interior vertices, and the geometry that their integrals need."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem.cell_checks import check_cells, flat_coordinates
from dolfhjb.fem.mesh_seams import check_seams
from dolfhjb.fem.topology import number_facets
from dolfhjb.fractional.power import FULL

_SHORTEST_CELL = 1e8 * FULL.shortest_distance  # quadrature points come far closer than a cell is long


@dataclass(frozen=True)
class Hats:
    """The P1 basis functions of the interior vertices, with their mesh.

    Nothing here depends on how the mesh was numbered or split, so neither do the errors of quadrature.
    """

    unit: float  # of length: a power of two, in which the mesh is at most a quarter across
    points: Array  # of all vertices, in that unit
    cells: Array
    dofs: Array  # for each hat, the vertex number that it came with
    vertex_hats: Array  # for each vertex its hat, or -1 on the boundary
    volumes: Array  # of the cells

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def count(self) -> int:
        return len(self.dofs)

    @property
    def cell_hats(self) -> Array:
        return self.vertex_hats[self.cells]

    @cached_property
    def least_frequency(self) -> float:
        """About the root of the Laplacian's least eigenvalue on a ball of this volume: a lower bound."""
        return 3 / self.volumes.sum() ** (1 / self.dimension)

    def lengths(self) -> Array:
        """The longest side of each cell's bounding box."""
        return np.ptp(self.points[self.cells], axis=1).max(axis=1)

    def thinness(self) -> float:
        """About the largest ratio of length to height among the cells under the hats."""
        ratios = self.lengths() ** self.dimension / (math.factorial(self.dimension) * self.volumes)
        return ratios[(self.cell_hats >= 0).any(axis=1)].max()

    def peaks(self) -> Array:
        """The vertex of each hat."""
        return self.points[np.argsort(self.vertex_hats)[-self.count :]]

    def reordered(self, order: Array) -> "Hats":
        return replace(
            self, dofs=self.dofs[order], vertex_hats=np.append(np.argsort(order), -1)[self.vertex_hats]
        )

    def masses(self) -> Array:
        """The integral of each hat."""
        shares = np.repeat(self.volumes / (self.dimension + 1), self.dimension + 1)
        return np.bincount(self.cell_hats.ravel() + 1, shares)[1:]

    def supports(self) -> tuple[Array, Array, Array]:
        """Hat i is ``corners[k]`` of ``cells[k]`` for k in ``starts[i]:starts[i + 1]``."""
        hats = self.cell_hats.ravel()
        order = np.argsort(hats, kind="stable")[np.count_nonzero(hats < 0) :]
        cells, corners = np.divmod(order, self.dimension + 1)
        return np.searchsorted(hats[order], np.arange(self.count + 1)), cells, corners

    def cell_laplacians(self) -> Array:
        """The integrals of grad phi_i . grad phi_j over each cell, for its corners i and j."""
        corners = self.points[self.cells]
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
        return self.volumes[:, None, None] * (gradients.transpose(0, 2, 1) @ gradients)

    def gather(self, values: Array, columns: Array, width: int) -> sparse.csr_matrix:
        """Sums ``values[cell, i, j]`` into the row of corner i's hat and the column ``columns[cell, j]``."""
        rows, columns = np.broadcast_arrays(self.cell_hats[:, :, None], columns[:, None, :])
        inside = (rows >= 0) & (columns >= 0)
        return sparse.csr_matrix((values[inside], (rows[inside], columns[inside])), (self.count, width))


def interior_hats(points: Array, cells: Array) -> Hats:
    """Checks the mesh, and puts it in an order that its coordinates alone decide."""
    dimension = cells.shape[1] - 1
    points = flat_coordinates(points, dimension)
    check_cells(points, cells)
    check_seams(points, cells)  # for hanging nodes; a slit is a boundary like any other
    order = np.lexsort(points.T)
    cells = np.sort(np.argsort(order)[cells], axis=1)
    cells = cells[np.lexsort(cells.T)]

    facets = number_facets(cells)
    outer = np.bincount(facets.ravel())[facets] == 1
    free = np.bincount(cells.ravel(), minlength=len(points)) > 0
    free[cells[outer.sum(axis=1, keepdims=True) > outer]] = False  # a corner lies on all facets but its own
    if not free.any():
        raise InputError("The mesh has no interior dofs: all its vertices lie on the boundary. Refine it.")

    unit = 2.0 ** math.ceil(math.log2(4 * math.hypot(*np.ptp(points, axis=0))))
    points = points[order] / unit
    corners = points[cells]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(dimension)
    vertex_hats = np.where(free, free.cumsum() - 1, -1)
    hats = Hats(unit, points, cells, order[free], vertex_hats, volumes)
    if hats.lengths().min() < _SHORTEST_CELL:
        raise InputError("The mesh has degenerate cells, about 1e-30 of its own size or less. Grade it less.")
    return hats
