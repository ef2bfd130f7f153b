"""Undo the orientation that dolfinx gives the moments of H(div) and H(curl), which follows the partition.

Reversing an edge or turning a face mixes its dofs by a matrix from a small group. The orientation that counts
here is the one in which the dofs of a fixed field without a pattern score highest. Each dof then takes the
sign that it has for that field.
"""

import math
from typing import NamedTuple

import basix
import dolfinx
import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.fem import compat
from dolfhjb.fem.dof_points import fields, has_points, local_size
from dolfhjb.fem.interpolation import interpolate
from dolfhjb.fem.objects import FunctionSpace
from dolfhjb.fem.surface_elements import is_surface_field, require_oriented_cells

# Entries of basix's dof transformations that differ by less than these are zero, or equal.
_ZERO = 1e-10
_EQUAL = 1e-8


class Orientation(NamedTuple):
    """Matrices on the local dofs. ``forward`` takes dolfinx's to ours, and ``back`` is its inverse.

    ``signs`` alone were applied by the files of format 2.
    """

    forward: scipy.sparse.csr_matrix
    back: scipy.sparse.csr_matrix
    signs: Array


def orientation_of(space: FunctionSpace) -> Orientation:
    """The change from dolfinx's dofs to ones whose orientation is the same on any partition. Collective."""
    size = local_size(space)
    pattern = np.ones(size)
    forward = back = scipy.sparse.identity(size, format="csr")
    for field, in_space in list(fields(space)):
        if is_surface_field(field):
            require_oriented_cells(field)
        if has_points(field) or not field.element.needs_dof_transformations:
            continue
        pattern[in_space] = _pattern(field)
        for dofs, group in _mixed_entities(field):
            dofs = in_space[dofs]
            weights = np.sqrt(2.0 + np.arange(dofs.shape[1]))
            best = np.argmax(pattern[dofs] @ (weights @ group).T, axis=1)
            forward = _with_blocks(size, dofs, group[best]) @ forward
            back = back @ _with_blocks(size, dofs, np.linalg.inv(group)[best])
    signs = scipy.sparse.diags(_signs(forward @ pattern))
    return Orientation((signs @ forward).tocsr(), (back @ signs).tocsr(), _signs(pattern))


def _signs(values: Array) -> Array:
    return np.where(values < 0, -1.0, 1.0)


def _pattern(field: FunctionSpace) -> Array:
    """The local dofs of waves that vary from cell to cell."""
    mesh = field.mesh
    extent = max(mesh.comm.allgather(np.abs(mesh.geometry.x).max(initial=0)))
    cells_across = mesh.topology.index_map(mesh.topology.dim).size_global ** (1 / mesh.topology.dim)
    function = dolfinx.fem.Function(field)
    waves = np.random.default_rng(0).uniform(0.5, 2.0, (math.prod(function.ufl_shape), 4))
    interpolate(function, lambda x: np.sin(cells_across / extent * waves[:, 1:] @ x + waves[:, :1]))
    function.x.scatter_forward()
    return function.x.array.copy()


def _mixed_entities(field: FunctionSpace) -> list[tuple[Array, Array]]:
    """For edges and for faces, if more than signs can change: the dofs of each local one, and their group."""
    element = field.element.basix_element
    cell = getattr(basix.CellType, field.mesh.topology.cell_type.name)
    found = []
    for shape, generators in element.entity_transformations().items():
        dimension = 1 if shape == "interval" else 2
        width = generators.shape[1]
        if not np.any(np.abs(generators * (1 - np.eye(width))) > _ZERO):
            continue
        layout = field.dofmap.dof_layout
        places = [layout.entity_dofs(dimension, i) for i in range(len(basix.topology(cell)[dimension]))]
        dofs = compat.cell_dofs(field)[:, np.array(places, int)].reshape(-1, width)
        _, distinct = np.unique(dofs[:, 0], return_index=True)  # neighbouring cells list an entity again
        found.append((dofs[distinct], _group(generators.swapaxes(1, 2))))
    return found


def _group(generators: Array) -> Array:
    """All the products of these matrices."""
    members = [np.eye(generators.shape[1])]
    for member in members:  # the list grows until it is closed
        for product in generators @ member:
            if not any(np.allclose(product, known, atol=_EQUAL) for known in members):
                members.append(product)
    return np.array(members)


def _with_blocks(size: int, dofs: Array, blocks: Array) -> scipy.sparse.csr_matrix:
    """The identity, but for one of the ``blocks`` on each row of ``dofs``."""
    width = dofs.shape[1]
    places = dofs.repeat(width, axis=1).ravel(), np.tile(dofs, width).ravel()
    changes = scipy.sparse.csr_matrix(((blocks - np.eye(width)).ravel(), places), (size, size))
    return scipy.sparse.identity(size, format="csr") + changes
