"""The values of a field at some points, as affine functions of its state."""

import dolfinx
import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import summed
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.dof_points import fields, scalar_dofs
from dolfhjb.fem.interpolation import component_count
from dolfhjb.fem.objects import Function
from dolfhjb.fem.surface_elements import evaluated


def point_functionals(
    order: DofOrder, points: Array, components: Array | None, living_on: list[Array] | None = None
) -> Array:
    """Write the field's value at each point as an affine function of the state. Collective.

    Where a field jumps, the cell with the least centre counts, on any number of ranks.

    Parameters
    ----------
    order : DofOrder
        The free dofs.
    points : array
        A row of coordinates for each point, the same on all ranks.
    components : array of int, or None
        For each point, which scalar component of the whole space to read. A scalar field needs none.
    living_on : list of arrays of bool, optional
        For each component, the local cells on which it is defined.

    Returns
    -------
    array
        A row for each point: the weights of the state's entries, and then the constant.
    """
    mesh = order.space.mesh
    parts = [(dolfinx.fem.Function(field), dofs) for field, dofs in fields(order.space)]
    scalars = [(*part, i) for part in parts for i in range(component_count(part[0].function_space))]
    if components is None and len(scalars) == 1:
        components = np.zeros(len(points), int)
    if components is None or not np.isin(components, np.arange(len(scalars))).all():
        raise InputError(
            f"component must say which of the {len(scalars)} scalar components to read, from 0 on."
        )
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    cells = compat.cells_at(mesh, points) if len(order.entries) else [np.zeros(0, int)] * len(points)
    to_local = order.to_local()
    boundary_values = np.where(order.entries < 0, order.lift.x.array, 0.0)
    rows = np.zeros((len(points), order.size + 1))
    for point, holders, component, row in zip(points, cells, components.astype(int), rows, strict=True):
        if living_on:
            holders = holders[living_on[component][holders]]
        centres = mesh.geometry.x[compat.cell_points(mesh)[holders]].mean(axis=1).astype(np.float32)
        own = [(centre.tolist(), mesh.comm.rank, cell) for centre, cell in zip(centres, holders, strict=True)]
        candidates = [one for of_rank in mesh.comm.allgather(own) for one in of_rank]
        if not candidates:
            raise InputError(
                f"The point {point[: mesh.geometry.dim].tolist()} lies outside the "
                f"mesh{' of its component' if living_on else ''}. Move it inside."
            )
        _, rank, cell = min(candidates)
        if rank == mesh.comm.rank:
            function, in_space, index = scalars[component]
            dofs, values = _basis_values(function, point, cell)
            row[:-1] = values[:, index] @ to_local[in_space[dofs]]
            row[-1] = values[:, index] @ boundary_values[in_space[dofs]]
    return summed(mesh.comm, rows)


def _basis_values(zero: Function, point: Array, cell: int) -> tuple[Array, Array]:
    """The dofs of a cell, and the value of each one's basis function. ``zero`` is a Function to work in."""
    dofs = scalar_dofs(zero.function_space)[cell]
    values = []
    for dof in dofs:
        zero.x.array[dof] = 1.0
        values.append(evaluated(zero, point[None], np.array([cell], np.int32))[0])
        zero.x.array[dof] = 0.0
    return dofs, np.array(values)
