"""A mesh with its submeshes, and functions that are carried between them."""

import gc
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_points import fields, has_points, scalar_dofs
from dolfhjb.fem.objects import Function, FunctionSpace, Mesh


class Region(NamedTuple):
    """The parent mesh, or one of its submeshes. Cells are local, with the ghosts."""

    mesh: Mesh
    #: The parent's number of each of its cells.
    cells: Array
    #: For each of the parent's cells, whether it is among them.
    holds: Array


class MeshFamily:
    """The ``parent`` mesh, and the submeshes that ``entity_maps`` tie to it. Collective."""

    def __init__(self, first_mesh: Mesh, entity_maps: Any) -> None:
        maps = [] if entity_maps is None else entity_maps
        if not isinstance(maps, list | tuple) or not all(
            isinstance(one, dolfinx.mesh.EntityMap) for one in maps
        ):
            raise InputError(
                "entity_maps must be a list of the second results of dolfinx.mesh.create_submesh, but is "
                f"{entity_maps!r:.60}."
            )
        self.parent = _mesh_with(maps[0].topology) if maps else first_mesh
        if any(one.topology._cpp_object is not self.parent.topology._cpp_object for one in maps):
            raise InputError("The entity_maps have several parent meshes. Make all submeshes from one mesh.")
        self._maps = maps
        count = _cell_count(self.parent)
        self._regions = {
            self.parent.ufl_domain(): Region(self.parent, np.arange(count), np.ones(count, bool))
        }

    def region(self, domain: Any) -> Region:
        """The region of a ``ufl.Mesh``. Collective at its first use."""
        if domain not in self._regions:
            self._regions[domain] = self._new_region(dolfinx.mesh.Mesh(domain.ufl_cargo(), domain))
        return self._regions[domain]

    def element_for(self, space: FunctionSpace) -> Any:
        """The element on the parent that can hold the functions of a space."""
        import basix.ufl

        element = space.ufl_element()
        region = self.region(space.mesh.ufl_domain())
        if is_lumped(space):
            shape = element.reference_value_shape or None
            return basix.ufl.element("DG", self.parent.basix_cell(), 0, shape=shape)
        if region.mesh is not self.parent and not all(has_points(field) for field, _ in list(fields(space))):
            raise InputError(
                "On a submesh, an element's dofs must be values at points, as Lagrange's are. Put a field in "
                "H(div) or H(curl) on the whole mesh."
            )
        return element

    def extended(self, function: Function) -> Function:
        """The same function on the parent. Its dofs off its own mesh are zero. Collective."""
        space = function.function_space
        result = dolfinx.fem.Function(compat.function_space(self.parent, self.element_for(space)))
        function.x.scatter_forward()
        if is_lumped(space):
            _fill(result, function)
            return result
        dofs = scalar_dofs(result.function_space)[self.region(space.mesh.ufl_domain()).cells]
        # A dof on the submesh's edge may belong to a rank that has no part of the submesh.
        copies = dolfinx.fem.Function(result.function_space)
        result.x.array[dofs] = function.x.array[scalar_dofs(space)]
        copies.x.array[dofs] = 1.0
        for part in (result, copies):
            compat.add_ghosts_to_owners(part)
        result.x.array[:] /= np.maximum(copies.x.array, 1.0)
        result.x.scatter_forward()
        return result

    def restricted(self, function: Function, space: FunctionSpace) -> Function:
        """The Function on ``space`` that is ``extended`` to this one. Collective."""
        result = dolfinx.fem.Function(space)
        if is_lumped(space):
            _fill(result, function)
            return result
        cells = self.region(space.mesh.ufl_domain()).cells
        result.x.array[scalar_dofs(space)] = function.x.array[scalar_dofs(function.function_space)[cells]]
        result.x.scatter_forward()
        return result

    def _new_region(self, mesh: Mesh) -> Region:
        maps = [one for one in self._maps if one.sub_topology._cpp_object is mesh.topology._cpp_object]
        if not maps:
            raise InputError(
                "A space or a form lies on a mesh that is not tied to the others. Make it by "
                "dolfinx.mesh.create_submesh, and pass that call's second result in entity_maps=[...]."
            )
        if mesh.topology.dim != self.parent.topology.dim:
            raise InputError(
                "A submesh must be made of cells, not of facets. For a field on a surface, use a thin layer "
                "of cells."
            )
        own = np.arange(_cell_count(mesh), dtype=np.int32)
        cells = np.asarray(maps[0].sub_topology_to_topology(own, False), int)
        corners = mesh.geometry.x[compat.cell_points(mesh)]
        is_same = np.array_equal(corners, self.parent.geometry.x[compat.cell_points(self.parent)[cells]])
        if not all(mesh.comm.allgather(is_same)):
            raise InputError(
                "A submesh lies elsewhere than its parent. Move the mesh before you make submeshes."
            )
        marks = dolfinx.fem.Function(compat.function_space(self.parent, ("DG", 0)))
        of_cells = compat.cell_dofs(marks.function_space)[:, 0]
        marks.x.array[of_cells[cells]] = 1.0
        marks.x.scatter_forward()
        return Region(mesh, cells, marks.x.array[of_cells] > 0)


def is_lumped(space: FunctionSpace) -> bool:
    """Whether it has one value for its whole mesh, as dolfinx's real space does."""
    return bool(space.dofmap.index_map.size_global == 1)


def _fill(target: Function, source: Function) -> None:
    """Both functions are constant in space. Collective."""
    space = source.function_space
    width = space.dofmap.index_map_bs
    own = source.x.array[: width * min(space.dofmap.index_map.size_local, 1)]
    target.x.array.reshape(-1, width)[:] = np.concatenate(space.mesh.comm.allgather(own))[:width]


def _cell_count(mesh: Mesh) -> int:
    cells = mesh.topology.index_map(mesh.topology.dim)
    return int(cells.size_local + cells.num_ghosts)


def _mesh_with(topology: Any) -> Any:
    """An entity map holds no geometry, so its parent is sought among all the meshes that exist."""
    for domain in gc.get_objects():
        mesh = domain.ufl_cargo() if type(domain) is ufl.Mesh else None
        if getattr(mesh, "topology", None) is topology._cpp_object:
            return dolfinx.mesh.Mesh(mesh, domain)
    raise InputError("The parent mesh of the submeshes has been deleted. Keep a reference to it.")
