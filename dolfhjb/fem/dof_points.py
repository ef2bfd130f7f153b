"""Where each dof of any function space lies, and which field it belongs to."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.fem import compat


def fields(space: Any) -> Iterator[tuple[Any, Array]]:
    """The unmixed spaces that make up ``space``, each with the local dofs that it has there. Collective."""
    if space.num_sub_spaces == 0 or space.dofmap.bs > 1:
        yield space, np.arange(local_size(space))
        return
    for number in range(space.num_sub_spaces):
        part, in_space = collapsed(space.sub(number))
        for field, in_part in fields(part):
            yield field, in_space[in_part]


def collapsed(view: Any) -> tuple[Any, Array]:
    """Like ``view.collapse()``, which in dolfinx 0.5 crashes on a rank with no cells. Collective."""
    space = compat.function_space(view.mesh, view.ufl_element())
    dofs = np.zeros(local_size(space), np.int64)
    dofs[scalar_dofs(space)] = scalar_dofs(view)
    return space, dofs


def local_size(space: Any) -> int:
    index_map = space.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs


def scalar_dofs(space: Any) -> Array:
    """The local dofs of each local cell, with blocks written out."""
    blocks, size = compat.cell_dofs(space), space.dofmap.bs
    return (size * blocks[:, :, None] + np.arange(size)).reshape(len(blocks), blocks.shape[1] * size)


def sorting_keys(space: Any, as_first_released: bool = False) -> Array:
    """For each local dof: its point, field, the centre of its mesh entity, its place there, its component.

    The first release took the points that dolfinx tabulates, whose rounding depends on the partition.
    """
    parts = list(fields(space))
    keys = np.zeros((sum(len(dofs) for _, dofs in parts), 9))
    for number, (field, dofs) in enumerate(parts):
        block = field.dofmap.bs
        centres, places = _entities_of_dofs(field, len(dofs) // block)
        points = centres
        if has_points(field):
            points = (
                field.tabulate_dof_coordinates() if as_first_released else _exact_points(field, len(centres))
            )
        of_blocks = np.column_stack([points, np.full(len(places), number), centres, places])
        keys[dofs, :8] = np.repeat(of_blocks, block, axis=0)
        keys[dofs, 8] = np.arange(len(dofs)) % block
    return keys


def has_points(field: Any) -> bool:
    """Dofs that are moments, as in H(div) and H(curl), have no point of their own."""
    return bool(field.element.interpolation_ident)


def _exact_points(field: Any, count: int) -> Array:
    """From the corners of each dof's entity, summed so that no bit depends on the cell that it is met in."""
    mesh, points = field.mesh, np.zeros((count, 3))
    cell = getattr(basix.CellType, mesh.topology.cell_type.name)
    corners, cell_dofs = mesh.geometry.x[compat.cell_points(mesh)], compat.cell_dofs(field)
    if corners.shape[1] > len(basix.geometry(cell)):  # curved
        return field.tabulate_dof_coordinates()
    linear = basix.create_element(basix.ElementFamily.P, cell, 1, basix.LagrangeVariant.equispaced)
    for dof, weights in enumerate(
        linear.tabulate(0, compat.interpolation_points(field))[0, :, :, 0].round(14)
    ):
        own = corners[:, weights != 0]
        least = own.min(axis=1)
        points[cell_dofs[:, dof]] = least + np.sort(
            weights[weights != 0, None] * (own - least[:, None]), axis=1
        ).sum(axis=1)
    return points


def _entities_of_dofs(field: Any, count: int) -> tuple[Array, Array]:
    mesh = field.mesh
    cell_dofs, cell_points = compat.cell_dofs(field), compat.cell_points(mesh)
    centres, places = np.zeros((count, 3)), np.zeros(count)
    reference_cell = getattr(basix.CellType, mesh.topology.cell_type.name)
    for dimension, entities in enumerate(basix.topology(reference_cell)):
        for entity, vertices in enumerate(entities):
            for place, dof in enumerate(field.dofmap.dof_layout.entity_dofs(dimension, entity)):
                centres[cell_dofs[:, dof]] = np.sort(mesh.geometry.x[cell_points[:, vertices]], axis=1).mean(
                    axis=1
                )
                places[cell_dofs[:, dof]] = place
    return centres, places
