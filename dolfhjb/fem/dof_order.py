"""States: the free dofs of a function space, replicated on every rank and sorted by coordinate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_points import COMPONENT, FIELD, POINT, fields, has_points, sorting_keys
from dolfhjb.fem.forms.compiler import dolfinx_form
from dolfhjb.fem.objects import Function, FunctionSpace, Mesh
from dolfhjb.fem.orientation import orientation_of
from dolfhjb.fem.periodic import periodic_partners

_SAME_COORDINATE = 1e-13  # coordinates that differ by less than this share of the largest are tied


class Relabelling(NamedTuple):
    """The matrices that take a state to that of an earlier release, and back."""

    to_old: scipy.sparse.csr_matrix
    to_new: scipy.sparse.csr_matrix


class DofOrder:
    """Maps between states and dolfinx's dofs. Collective to make.

    A state holds the free dofs in the order of their coordinates, so it is the same on any number of ranks.

    Parameters
    ----------
    space : dolfinx.fem.FunctionSpace
        Any space, which may be mixed.
    fixed : array of int
        The local dofs that boundary conditions fix. They are no part of a state.
    lift : dolfinx.fem.Function, optional
        It holds the values of those dofs, which are zero by default.
    periodic : sequence of int
        Along each of these axes, a dof on the upper side shares the entry of its partner on the lower.
    lumped : array of bool, optional
        The local dofs that are marked here share one entry for each of their components.
    """

    def __init__(
        self,
        space: FunctionSpace,
        fixed: Array,
        lift: Function | None = None,
        periodic: Sequence[int] = (),
        lumped: Array | None = None,
    ) -> None:
        self.space = space
        self.comm = space.mesh.comm
        self.lift = dolfinx.fem.Function(space) if lift is None else lift
        index_map = space.dofmap.index_map
        block = space.dofmap.index_map_bs
        self._owned = index_map.size_local * block
        self._first = index_map.local_range[0] * block
        marks = dolfinx.fem.Function(space)
        marks.x.array[fixed] = 1.0
        compat.add_ghosts_to_owners(marks)
        free = np.flatnonzero(self._whole(marks.x.array) == 0)
        if not len(free):
            raise InputError(
                "The mesh has no interior dofs: every dof is fixed by a boundary condition. Refine the mesh."
            )
        keys = self._whole(sorting_keys(space))
        #: How many dofs each unmixed part of the space has, fixed ones included.
        self.field_sizes = np.bincount(keys[:, FIELD].astype(int))
        partners = self._partners(keys, free, periodic)
        if lumped is not None:
            self._lump(keys, np.flatnonzero(self._whole(lumped)), partners)
        free = free[partners[free] == free]
        keys = keys[free]
        order = coordinate_order(keys)
        self.size = len(free)
        self.points = keys[order, : space.mesh.geometry.dim]
        #: The unmixed part of the space that each entry of a state belongs to.
        self.fields = keys[order, FIELD].astype(int)
        #: The component of that part, if it is a block of scalar fields.
        self.places = keys[order, COMPONENT].astype(int)
        #: The scalar component of the whole space that each entry belongs to.
        labels = self.fields * (keys[:, COMPONENT].max() + 1) + keys[order, COMPONENT]
        self.components = np.unique(labels, return_inverse=True)[1]
        self.points.flags.writeable = False
        #: dolfinx's global number of each entry of a state.
        self.dofs = free[order]
        self.total = index_map.size_global * block
        entry = np.full(self.total, -1)
        entry[self.dofs] = np.arange(self.size)
        entry = entry[partners]
        blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)
        #: The entry of a state at each local dof, or -1.
        self.entries = entry.reshape(-1, block)[blocks].ravel()
        self._orientation = orientation_of(space)

    def state(self, function: Function) -> Array:
        """The free dofs of a Function on the space, replicated on every rank. Collective."""
        return self._whole(self._orientation.forward @ function.x.array)[self.dofs]

    def function(self, state: Array) -> Function:
        """The Function that has these free dofs, and the boundary values at the others."""
        function = dolfinx.fem.Function(self.space)
        free = self._orientation.back @ np.where(self.entries < 0, 0.0, state[self.entries])
        function.x.array[:] = np.where(self.entries < 0, self.lift.x.array, free)
        return function

    def as_released(self, version: int) -> Relabelling:
        """The states of the files of format 1 or 2, on as many ranks. Collective."""
        dofs = self.dofs
        signs = self._orientation.signs
        if version == 1:
            dofs = np.sort(dofs)
            keys = self._whole(sorting_keys(self.space, as_first_released=True))
            dofs = dofs[coordinate_order(keys[dofs])]
            signs = np.ones(len(signs))
        signed = scipy.sparse.diags(signs)
        to_old = self._stacked(signed @ self.to_local())[dofs]
        dual = self._stacked(signed @ self._orientation.forward.T @ self._selection())[dofs]
        return Relabelling(to_old, dual.T.tocsr())

    def to_local(self) -> scipy.sparse.csr_matrix:
        """The matrix that takes a state to the local dofs, with zero at the fixed ones."""
        return self._orientation.back @ self._selection()

    def own_entries(self) -> Array:
        """The entries of a state whose dofs this rank owns."""
        return np.flatnonzero((self._first <= self.dofs) & (self.dofs < self._first + self._owned))

    def from_local(self) -> scipy.sparse.csr_matrix:
        """The matrix that takes the local dofs to this rank's share of a state."""
        rows = self.own_entries()
        places = rows, self.dofs[rows] - self._first
        shape = self.size, len(self.entries)
        return scipy.sparse.csr_matrix((np.ones(len(rows)), places), shape) @ self._orientation.forward

    def assemble(self, form: ufl.Form) -> scipy.sparse.csr_matrix:
        """The matrix of a bilinear UFL form, on states and replicated on every rank. Collective."""
        from dolfinx.fem.petsc import assemble_matrix

        matrix = assemble_matrix(dolfinx_form(self.comm, form))
        matrix.assemble()
        own_rows = scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1], (self._owned, self.total))
        matrix.destroy()
        spread = self._stacked(self.to_local())
        return (spread.T @ self._stacked(own_rows) @ spread).tocsr()

    def _selection(self) -> scipy.sparse.csr_matrix:
        """It takes each entry of a state to its local dofs."""
        rows = np.flatnonzero(self.entries >= 0)
        shape = len(self.entries), self.size
        return scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, self.entries[rows])), shape)

    def _stacked(self, local: scipy.sparse.spmatrix) -> scipy.sparse.csr_matrix:
        """From a row for each local dof to one for each global dof."""
        return scipy.sparse.vstack(self.comm.allgather(local.tocsr()[: self._owned]), "csr")

    def _partners(self, keys: Array, free: Array, axes: Sequence[int]) -> Array:
        if not axes:
            return np.arange(len(keys))
        if not all(has_points(field) for field, _ in list(fields(self.space))):
            raise InputError("Periodic needs elements whose dofs are values at points, such as Lagrange's.")
        partners = periodic_partners(keys[:, POINT], keys[:, [FIELD, COMPONENT]], list(axes))
        is_free = np.isin(np.arange(len(keys)), free)
        return np.where(is_free & is_free[partners], partners, np.arange(len(keys)))

    def _lump(self, keys: Array, dofs: Array, partners: Array) -> None:
        """Let the first of these dofs in each component stand for all."""
        dofs = dofs[coordinate_order(keys[dofs])]
        kinds = keys[dofs][:, [FIELD, COMPONENT]].astype(int)
        _, first, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        partners[dofs] = dofs[first[kind.ravel()]]
        self.field_sizes[kinds[:, 0]] = 1

    def _whole(self, local: Array) -> Array:
        return np.concatenate(self.comm.allgather(local[: self._owned]))


def require_double_precision(mesh: Mesh) -> None:
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single precision coordinates. Make it with dtype=numpy.float64.")


def interior_order(mesh: Mesh, insulated: Any = ()) -> DofOrder:
    """The P1 functions that vanish on the boundary, but for the ``insulated`` facets."""
    require_double_precision(mesh)
    space = compat.function_space(mesh, ("Lagrange", 1))
    facet = mesh.topology.dim - 1
    mesh.topology.create_connectivity(facet, facet + 1)
    boundary = np.setdiff1d(dolfinx.mesh.exterior_facet_indices(mesh.topology), insulated)
    return DofOrder(space, dolfinx.fem.locate_dofs_topological(space, facet, np.asarray(boundary, np.int32)))


def tie_ranks(rows: Array, tolerance: float) -> Array:
    """The rank of each entry within its column.

    Neighbouring values share a rank if they differ by at most ``tolerance`` times the column's largest.
    """
    ranks = np.empty(rows.shape, np.int64)
    for column, of_column in zip(rows.T, ranks.T, strict=True):
        order = np.argsort(column)
        rises = np.diff(column[order], prepend=-np.inf) > tolerance * np.abs(column).max(initial=0.0)
        of_column[order] = np.cumsum(rises)
    return ranks


def coordinate_order(keys: Array) -> Array:
    """Sorts rows by their first column, then their second, and so on. Rounding errors break no ties."""
    return np.lexsort(tie_ranks(keys, _SAME_COORDINATE).T[::-1])
