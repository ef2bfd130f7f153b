"""The values of a finite element function at any points."""

import math

import dolfinx
import numpy as np
import scipy.sparse
import scipy.spatial

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import summed
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_points import scalar_dofs
from dolfhjb.fem.objects import Function, FunctionSpace, Mesh
from dolfhjb.fem.surface_elements import evaluated

_OUTSIDE_REACH = 1.5  # times a cell's radius, from its centre
_SPARE_PROBES = 4  # random functions beyond a cell's dofs, which keep the least squares well conditioned


def located(name: str, mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """Of points (n, 3) that are the same on all ranks, the rows that this rank serves and their cells.

    Two meshes of one curved domain differ slightly. So a point just outside the mesh gets the nearest cell.
    Collective.
    """
    corners = mesh.geometry.x[compat.cell_points(mesh)]
    distances = np.full(len(points), np.inf)
    cells = np.zeros(len(points), int)
    if len(corners):
        centres = corners.mean(axis=1)
        distances, cells = scipy.spatial.KDTree(centres).query(points)
        reaches = _OUTSIDE_REACH * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        distances[distances > reaches[cells]] = np.inf
        for i, holders in enumerate(compat.cells_at(mesh, points)):
            if len(holders):
                distances[i] = 0.0
                cells[i] = holders[0]
    all_distances = np.array(mesh.comm.allgather(distances))
    outside = points[np.isinf(all_distances).all(axis=0)]
    if len(outside):
        raise InputError(
            f"{name} is a Function on another mesh, which does not reach the point {outside[0].tolist()}. "
            "Give one on a mesh of the same domain."
        )
    rows = np.flatnonzero(all_distances.argmin(axis=0) == mesh.comm.rank)
    return rows, cells[rows].astype(np.int32)


def values_at(name: str, function: Function, points: Array) -> Array:
    """At points as ``located`` takes them, of shape (n, components). Collective."""
    mesh = function.function_space.mesh
    rows, cells = located(name, mesh, points)
    values = np.zeros((len(points), math.prod(function.ufl_shape)))
    if len(rows):
        values[rows] = evaluated(function, points[rows], cells)
    return summed(mesh.comm, values)


def value_matrix(
    name: str, field: FunctionSpace, points: Array, components: Array
) -> scipy.sparse.csr_matrix:
    """It takes the local dofs of an unmixed space to one component at each point that this rank serves.

    dolfinx evaluates functions but not their bases. A value is linear in the dofs of its cell, so a few more
    random functions than those give its weights. Collective.
    """
    rows, cells = located(name, field.mesh, points)
    function = dolfinx.fem.Function(field)
    shape = (len(points), len(function.x.array))
    if not len(rows):
        return scipy.sparse.csr_matrix(shape)
    dofs = scalar_dofs(field)[cells]
    probes = np.random.default_rng(0).standard_normal((dofs.shape[1] + _SPARE_PROBES, shape[1]))
    values = np.empty((len(rows), len(probes), 1))
    for number, probe in enumerate(probes):
        function.x.array[:] = probe
        found = evaluated(function, points[rows], cells)
        values[:, number, 0] = found[np.arange(len(rows)), components[rows]]
    of_cells = probes.T[dofs]
    weights = np.linalg.solve(of_cells @ of_cells.transpose(0, 2, 1), of_cells @ values)
    return scipy.sparse.csr_matrix((weights.ravel(), (np.repeat(rows, dofs.shape[1]), dofs.ravel())), shape)
