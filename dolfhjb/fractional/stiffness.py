"""The stiffness matrix of the integral fractional Laplacian, as a PETSc matrix."""

from typing import Any

import numpy as np

from dolfhjb._support.arguments import fractional_order, number
from dolfhjb._support.memory import require_memory
from dolfhjb._support.parallel import Comm, shared_errors, warn_once
from dolfhjb.errors import InputError, TooLargeError
from dolfhjb.fem.simplices import Simplices, gather_simplices
from dolfhjb.fem.sparse.communicator import petsc_comm
from dolfhjb.fractional.dense import dense_rows
from dolfhjb.fractional.h2_matrix import H2Matrix, estimated_bytes
from dolfhjb.fractional.hats import interior_hats
from dolfhjb.fractional.layout import Layout, plan
from dolfhjb.fractional.rows import Rows

from petsc4py import PETSc  # isort: skip  (after dolfhjb.fem, which loads MPI or says what is missing)

LAYOUT_ATTRIBUTE = "dolfhjb_layout"
_LEAST_TOL = 1e-12


def fractional_stiffness(
    V: Any, s: float, *, tol: float | None = None, compressed: bool = False
) -> PETSc.Mat:
    r"""The stiffness matrix of the integral fractional Laplacian, for functions that vanish outside the mesh.

    .. math::
        A_{ij} = \frac{C(n, s)}{2} \iint
        \frac{(\phi_i(x) - \phi_i(y)) (\phi_j(x) - \phi_j(y))}{|x - y|^{n + 2s}} \, dx \, dy

    Collective; the caller destroys the matrix.

    Parameters
    ----------
    V : dolfinx.fem.FunctionSpace
        P1, on intervals, triangles or tetrahedra.
    s : float
        In (0, 1).
    tol : float, optional
        The relative error allowed in the energy ``u' A u`` of any function. By default 1e-8 on intervals,
        1e-5 on triangles and 1e-4 on tetrahedra.
    compressed : bool
        Give an H2 matrix, as a shell with products and a diagonal. Its size grows as the number of dofs does.

    Returns
    -------
    PETSc.Mat
        With the size and the row ownership of a dolfinx matrix on ``V``. Rows and columns of the boundary are
        zero, with 1 on the diagonal.
    """
    s = fractional_order("s", s)
    if tol is not None:
        tol = number("tol", tol)
        if not _LEAST_TOL <= tol < 1:
            raise InputError(
                f"tol is a relative error from {_LEAST_TOL:g} to below 1, but is {tol:g}. Try 1e-6."
            )
    if not isinstance(compressed, int | np.bool_):
        raise InputError(f"compressed must be True or False, but is {compressed!r:.80}.")

    mesh = gather_simplices(V)
    if not compressed:
        _require_memory_for_rows(mesh)
    layout = plan(interior_hats(mesh.points, mesh.cells), s, tol)
    if layout.rounding_error > layout.tol:
        warn_once(
            mesh.comm,
            f"The mesh has thin cells, {layout.hats.thinness():.0f} times as long as high, so rounding may "
            f"change energies by {layout.rounding_error:.0e}, above tol. Use rounder cells, or raise tol.",
        )
    rows = Rows(layout.hats, mesh.starts, mesh.comm.rank)
    build = _shell_matrix if compressed else _dense_matrix
    matrix = build(layout, rows, mesh.comm)

    numbering = PETSc.LGMap().create(mesh.local_vertices.astype(PETSc.IntType), comm=matrix.comm)
    matrix.setLGMap(numbering, numbering)
    numbering.destroy()
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setAttr(LAYOUT_ATTRIBUTE, layout)
    return matrix


def _require_memory_for_rows(mesh: Simplices) -> None:
    size = len(mesh.points)
    count = int(np.diff(mesh.starts).max())
    what = f"A dense matrix of {size} x {size} ({8 * size**2 / 1e9:.3g} GB in all)"
    cure = "Pass compressed=True, or run on more machines."
    with shared_errors(mesh.comm):
        require_memory(8.0 * size * count, what, cure)
    if size * count > np.iinfo(PETSc.IntType).max:
        raise TooLargeError(f"{what} has more entries on a rank than this PETSc can number. {cure}")


def _dense_matrix(layout: Layout, rows: Rows, comm: Comm) -> PETSc.Mat:
    values = dense_rows(layout, rows, comm).ravel()
    return PETSc.Mat().createDense(((rows.count, rows.size),) * 2, array=values, comm=petsc_comm(comm))


def _shell_matrix(layout: Layout, rows: Rows, comm: Comm) -> PETSc.Mat:
    what = f"The compressed matrix of {rows.size} dofs"
    cure = "Raise tol, coarsen the mesh, or use more machines."
    with shared_errors(comm):
        require_memory(estimated_bytes(layout) / comm.size, what, cure)
    context = H2Matrix(layout, rows, comm)
    return PETSc.Mat().createPython(((rows.count, rows.size),) * 2, context, comm=petsc_comm(comm)).setUp()
