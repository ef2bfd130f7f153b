"""Parts of a mesh by a function of x, and the entries of a state that they hold."""

from collections.abc import Callable

import dolfinx
import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.fem import compat
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.objects import Mesh


def boundary_facets(mesh: Mesh, where: Callable[[Array], Array]) -> Array:
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def entries_of_cells(order: DofOrder, cells: Array) -> Array:
    """For each entry of a state, whether it lies on one of these local cells of any rank. Collective."""
    own = order.entries[compat.cell_dofs(order.space)[cells]].ravel()
    entries = np.concatenate(order.comm.allgather(own))
    return np.isin(np.arange(order.size), entries)


def on_cells(order: DofOrder, entries: Array) -> Array:
    """For each local cell, whether all its free dofs are among these entries."""
    own = order.entries[compat.cell_dofs(order.space)]
    return ((own < 0) | np.isin(own, entries)).all(axis=1)
