"""Where each dof of any function space lies, and which field it belongs to."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.fem import compat
from dolfhjb.fem.objects import FunctionSpace

#: The columns of ``sorting_keys`` that hold the point, the field and the component of a dof.
POINT = slice(3)
FIELD = 3
COMPONENT = 8
_KEY_WIDTH = 9
_DECIMALS = 14  # a barycentric coordinate is rounded to so many, so that a zero is exact


def fields(space: FunctionSpace) -> Iterator[tuple[Any, Array]]:
    """The unmixed spaces that make up ``space``, each with the local dofs that it has there. Collective."""
    if space.num_sub_spaces == 0 or space.dofmap.bs > 1:
        yield space, np.arange(local_size(space))
        return
    for number in range(space.num_sub_spaces):
        part, in_space = collapsed(space.sub(number))
        for field, in_part in fields(part):
            yield field, in_space[in_part]


def collapsed(view: FunctionSpace) -> tuple[Any, Array]:
    """Like ``view.collapse()``, which in dolfinx 0.5 crashes on a rank with no cells. Collective."""
    space = compat.function_space(view.mesh, view.ufl_element())
    dofs = np.zeros(local_size(space), np.int64)
    dofs[scalar_dofs(space)] = scalar_dofs(view)
    return space, dofs


def local_size(space: FunctionSpace) -> int:
    index_map = space.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs


def scalar_dofs(space: FunctionSpace) -> Array:
    """The local dofs of each local cell, with blocks written out."""
    blocks = compat.cell_dofs(space)
    size = space.dofmap.bs
    return (size * blocks[:, :, None] + np.arange(size)).reshape(len(blocks), blocks.shape[1] * size)


def sorting_keys(space: FunctionSpace, as_first_released: bool = False) -> Array:
    """A row of numbers for each local dof, which identifies it on any partition. Collective.

    The columns are the dof's point (three), its field, the centre of its mesh entity (three), its place
    among that entity's dofs, and its component.

    With ``as_first_released``, the points are those that dolfinx tabulates, as in files of format 1. Their
    rounding depends on the partition.
    """
    parts = list(fields(space))
    keys = np.zeros((sum(len(dofs) for _, dofs in parts), _KEY_WIDTH))
    for number, (field, dofs) in enumerate(parts):
        block = field.dofmap.bs
        centres, places = _entities_of_dofs(field, len(dofs) // block)
        if not has_points(field):
            points = centres
        elif as_first_released:
            points = field.tabulate_dof_coordinates()
        else:
            points = _exact_points(field, len(centres))
        of_blocks = np.column_stack([points, np.full(len(places), number), centres, places])
        keys[dofs, :COMPONENT] = np.repeat(of_blocks, block, axis=0)
        keys[dofs, COMPONENT] = np.arange(len(dofs)) % block
    return keys


def has_points(field: FunctionSpace) -> bool:
    """Dofs that are moments, as in H(div) and H(curl), have no point of their own."""
    return bool(field.element.interpolation_ident)


def _exact_points(field: FunctionSpace, count: int) -> Array:
    """From the corners of each dof's entity, summed so that no bit depends on the cell that it is met in."""
    mesh = field.mesh
    points = np.zeros((count, 3))
    cell = getattr(basix.CellType, mesh.topology.cell_type.name)
    corners = mesh.geometry.x[compat.cell_points(mesh)]
    cell_dofs = compat.cell_dofs(field)
    if corners.shape[1] > len(basix.geometry(cell)):  # curved
        return field.tabulate_dof_coordinates()
    linear = basix.create_element(basix.ElementFamily.P, cell, 1, basix.LagrangeVariant.equispaced)
    barycentric = linear.tabulate(0, compat.interpolation_points(field))[0, :, :, 0].round(_DECIMALS)
    for dof, weights in enumerate(barycentric):
        own = corners[:, weights != 0]
        least = own.min(axis=1)
        terms = weights[weights != 0, None] * (own - least[:, None])
        points[cell_dofs[:, dof]] = least + np.sort(terms, axis=1).sum(axis=1)
    return points


def _entities_of_dofs(field: FunctionSpace, count: int) -> tuple[Array, Array]:
    """For each of ``count`` blocks of dofs, the centre of its mesh entity and its place among that one's."""
    mesh = field.mesh
    cell_dofs = compat.cell_dofs(field)
    cell_points = compat.cell_points(mesh)
    centres = np.zeros((count, 3))
    places = np.zeros(count)
    reference_cell = getattr(basix.CellType, mesh.topology.cell_type.name)
    for dimension, entities in enumerate(basix.topology(reference_cell)):
        for entity, vertices in enumerate(entities):
            for place, dof in enumerate(field.dofmap.dof_layout.entity_dofs(dimension, entity)):
                corners = mesh.geometry.x[cell_points[:, vertices]]
                centres[cell_dofs[:, dof]] = np.sort(corners, axis=1).mean(axis=1)
                places[cell_dofs[:, dof]] = place
    return centres, places
