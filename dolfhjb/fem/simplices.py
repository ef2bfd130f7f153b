"""A P1 space as plain arrays, replicated on every rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.topology import SHAPES, SIMPLICES


@dataclass(frozen=True)
class Simplices:
    """The mesh of a P1 space, with its vertices numbered as PETSc numbers the dofs."""

    comm: Comm
    points: Array  # (vertices, geometric dimension)
    cells: Array  # (cells, topological dimension + 1)
    starts: Array  # rank r owns the vertices starts[r]:starts[r + 1]
    local_vertices: Array  # the numbers of this rank's dofs, ghosts last


def gather_simplices(space: Any) -> Simplices:
    """Check that ``space`` is a scalar P1 space, and give every rank all of its mesh. Collective."""
    _require_p1(space)
    mesh = space.mesh
    index_map = space.dofmap.index_map
    owned_cells = mesh.topology.index_map(mesh.topology.dim).size_local
    dofs = compat.cell_dofs(space)[:owned_cells]
    local_vertices = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)
    # The geometry holds the user's very numbers, which tabulated dof coordinates may round.
    corners = mesh.geometry.x[compat.cell_points(mesh)[:owned_cells], : mesh.geometry.dim]
    used, first = np.unique(dofs, return_index=True)
    part = local_vertices[dofs], local_vertices[used], corners.reshape(-1, mesh.geometry.dim)[first]
    cells, vertices, coordinates = map(np.concatenate, zip(*mesh.comm.allgather(part), strict=True))
    points = np.zeros((index_map.size_global, mesh.geometry.dim))
    points[vertices] = coordinates
    starts = np.cumsum([0, *mesh.comm.allgather(index_map.size_local)])
    return Simplices(mesh.comm, points, cells, starts, local_vertices)


def _require_p1(space: Any) -> None:
    cure = 'Build it with dolfinx.fem.functionspace(mesh, ("Lagrange", 1)).'
    if not (hasattr(space, "dofmap") and hasattr(space, "mesh")):
        raise InputError(f"V must be a P1 function space, but is a {type(space).__name__}. {cure}")
    shape = space.mesh.ufl_cell().cellname
    shape = shape() if callable(shape) else shape
    if shape not in SIMPLICES:
        raise InputError(f"The mesh of V has {shape} cells. Mesh with intervals, triangles or tetrahedra.")
    corners = SHAPES[shape].corners
    layout = space.dofmap.dof_layout
    if compat.cell_points(space.mesh).shape[1] != corners:
        raise InputError("The mesh of V has curved cells, of higher order. Use a straight-sided mesh.")
    if space.component():
        raise InputError("V is a part of a larger space. Pass V.collapse()[0], which must be P1.")
    one_dof_a_vertex = all(list(layout.entity_dofs(0, corner)) == [corner] for corner in range(corners))
    if space.num_sub_spaces or layout.num_dofs != corners or not one_dof_a_vertex:
        raise InputError(f"V must be a scalar, continuous P1 space, but has {space.ufl_element()}. {cure}")
