"""Evaluate and interpolate H(div) and H(curl) functions on a surface in space.

There, dolfinx assembles forms correctly, but it drops the last component of a value and refuses to
interpolate. So the Piola maps are applied here. With J the Jacobian of a cell, they take a field F on the
reference cell to

    J F / sqrt(det(J' J))  in H(div),        J (J' J)^-1 F  in H(curl).
"""

from collections.abc import Callable

import basix
import dolfinx
import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_points import has_points
from dolfhjb.fem.forms.entities import gather_matrix
from dolfhjb.fem.objects import Function, FunctionSpace, Mesh

#: (points of shape (n, 3), the local cell of each) -> values of shape (n, components)
CellwiseField = Callable[[Array, Array], Array]

_NEWTON_STEPS = 8  # to find a point in a curved cell
_CANCELLED = 1e-8  # a mean of fluxes of size one that is below this is zero


def is_surface_field(field: FunctionSpace) -> bool:
    """Whether an unmixed space is H(div) or H(curl) on a mesh of fewer dimensions than its coordinates."""
    mesh = field.mesh
    is_mapped = not has_points(field) and field.element.basix_element.map_type != basix.MapType.identity
    return mesh.geometry.dim > mesh.topology.dim and is_mapped


def evaluated(function: Function, points: Array, cells: Array) -> Array:
    """``function.eval``, of shape (n, components), but right on surfaces too. Local."""
    field = function.function_space
    if not is_surface_field(field):
        return function.eval(points, cells).reshape(len(points), -1)
    geometry = _Geometry(field.mesh, cells)
    reference_points = geometry.reference_points(points)
    coefficients = (gather_matrix(field, cells) @ function.x.array).reshape(len(cells), -1)
    basis = field.element.basix_element.tabulate(0, reference_points)[0]
    reference_values = np.einsum("nd,ndi->ni", coefficients, basis)
    maps = _piola_maps(field, geometry.at(reference_points)[1])
    return np.einsum("nij,nj->ni", maps, reference_values)


def interpolate_on_surface(function: Function, source: CellwiseField) -> None:
    """Set ``function`` to the interpolant of the tangential part of ``source``. Collective."""
    field = function.function_space
    element = field.element.basix_element
    cells = _own_cells(field.mesh)
    moments = np.zeros((len(cells), element.dim))
    with shared_errors(field.mesh.comm):
        if len(cells):
            of_points = cells.repeat(len(element.points))
            geometry = _Geometry(field.mesh, of_points)
            points, jacobians = geometry.at(np.tile(element.points, (len(cells), 1)))
            values = source(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), of_points)
            reference_values = np.einsum("nij,nj->ni", np.linalg.pinv(_piola_maps(field, jacobians)), values)
            by_component = reference_values.reshape(len(cells), len(element.points), -1).swapaxes(1, 2)
            moments = by_component.reshape(len(cells), -1) @ element.interpolation_matrix.T
    # Two cells see the flux through their edge in different planes. Their mean follows no partition.
    function.x.array[:] = _mean_dofs(field, moments)


def require_oriented_cells(field: FunctionSpace) -> None:
    """An H(div) field is continuous only if all cells of the surface turn the same way. Collective."""
    element = field.element.basix_element
    if element.map_type != basix.MapType.contravariantPiola:
        return
    # Let each cell send a flux out through all its edges. What leaves one cell must enter its neighbour.
    outward = element.points - element.points.mean(axis=0)
    moments = np.tile(element.interpolation_matrix @ outward.T.ravel(), (len(_own_cells(field.mesh)), 1))
    cell_counts = _summed_dofs(field, _to_dofs(field).power(2) @ np.ones(moments.size))
    is_shared = cell_counts > 1.5  # a count is one or two, up to rounding
    is_clash = is_shared & (np.abs(_mean_dofs(field, moments)) > _CANCELLED)
    if any(field.mesh.comm.allgather(is_clash.any())):
        raise InputError(
            "On a surface, an H(div) space needs cells that all turn the same way, and this mesh's do not. "
            "Order the vertices of each cell anticlockwise as seen from one side, or use H(curl) for the "
            "field turned by a right angle."
        )


class _Geometry:
    """The maps from the reference cell to some ``cells``, of which each serves one point."""

    def __init__(self, mesh: Mesh, cells: Array) -> None:
        self._nodes = mesh.geometry.x[compat.cell_points(mesh)[cells], : mesh.geometry.dim]
        shape = mesh.topology.cell_type.name
        self._cell = getattr(basix.CellType, shape)
        degree = compat.geometry_degree(shape, self._nodes.shape[1])
        variant = basix.LagrangeVariant.equispaced
        if degree and degree > 2:
            variant = getattr(mesh.ufl_domain().ufl_coordinate_element(), "lagrange_variant", variant)
        self._element = basix.create_element(basix.ElementFamily.P, self._cell, degree, variant)

    def at(self, reference_points: Array) -> tuple[Array, Array]:
        """The points on the surface, and the Jacobians there."""
        table = self._element.tabulate(1, reference_points)[..., 0]
        points = np.einsum("nk,nki->ni", table[0], self._nodes)
        return points, np.einsum("jnk,nki->nij", table[1:], self._nodes)

    def reference_points(self, points: Array) -> Array:
        """Those whose images are nearest to ``points``, by the Gauss-Newton method."""
        found = np.tile(basix.geometry(self._cell).mean(axis=0), (len(points), 1))
        for _ in range(_NEWTON_STEPS):
            images, jacobians = self.at(found)
            found += np.einsum("nij,nj->ni", np.linalg.pinv(jacobians), points[:, : images.shape[1]] - images)
        return found


def _piola_maps(field: FunctionSpace, jacobians: Array) -> Array:
    metrics = jacobians.swapaxes(1, 2) @ jacobians
    map_type = field.element.basix_element.map_type
    if map_type == basix.MapType.covariantPiola:
        return jacobians @ np.linalg.inv(metrics)
    if map_type == basix.MapType.contravariantPiola:
        return jacobians / np.sqrt(np.linalg.det(metrics))[:, None, None]
    raise InputError("On a surface, a tensor field needs a Lagrange element for each of its components.")


def _own_cells(mesh: Mesh) -> Array:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)


def _to_dofs(field: FunctionSpace) -> scipy.sparse.csr_matrix:
    """It adds the reference coefficients of this rank's cells to their dofs. On edges it is orthogonal."""
    return gather_matrix(field, _own_cells(field.mesh)).T.tocsr()


def _mean_dofs(field: FunctionSpace, coefficients: Array) -> Array:
    """From the reference coefficients of each of this rank's cells, each dof's mean over its cells."""
    to_dofs = _to_dofs(field)
    counts = _summed_dofs(field, to_dofs.power(2) @ np.ones(coefficients.size))
    return _summed_dofs(field, to_dofs @ coefficients.ravel()) / counts


def _summed_dofs(field: FunctionSpace, local: Array) -> Array:
    total = dolfinx.fem.Function(field)
    total.x.array[:] = local
    compat.add_ghosts_to_owners(total)
    total.x.scatter_forward()
    return total.x.array.copy()
