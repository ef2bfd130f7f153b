"""A preconditioner for the fractional stiffness, from a few sparse solves."""

import numpy as np

from dolfhjb._support.arguments import non_negative
from dolfhjb._support.parallel import Comm
from dolfhjb.errors import InputError
from dolfhjb.fractional.layout import Layout
from dolfhjb.fractional.rows import Rows
from dolfhjb.fractional.shifted_solves import ShiftedSolves, partial_fractions, spaced_shifts
from dolfhjb.fractional.stiffness import LAYOUT_ATTRIBUTE, PETSc

_SHIFT_RATIO = 300.0  # between successive shifts: a rough fit is enough, and each shift costs a solve


def fractional_preconditioner(A: PETSc.Mat, *, mass: float = 0.0) -> PETSc.PC:
    r"""A preconditioner for CG on ``A + mass * M``. Collective; the caller destroys it.

    With the Laplacian's stiffness L and the mass matrix M, it is

    .. math:: \sum_k w_k (L + t_k M)^{-1} \approx ((M^{-1} L)^s + \mathrm{mass})^{-1} M^{-1}.

    That operator's energy is equivalent to A's, so the number of iterations hardly depends on the mesh or s.

    Parameters
    ----------
    A : PETSc.Mat
        As ``fractional_stiffness`` returned it.
    mass : float
        Zero or more.

    Returns
    -------
    PETSc.PC
        Pass it to ``ksp.setPC``, which also makes ``A`` the operator.
    """
    layout = A.getAttr(LAYOUT_ATTRIBUTE) if isinstance(A, PETSc.Mat) and A else None
    if layout is None:
        raise InputError("A must be a matrix that fractional_stiffness returned, and not a copy or a sum.")
    mass = non_negative("mass", mass)
    rows = Rows(layout.hats, A.getOwnershipRanges(), A.comm.rank)
    context = _Preconditioner(layout, mass, rows, A.comm.tompi4py())
    preconditioner = PETSc.PC().createPython(context, comm=A.comm)
    preconditioner.setOperators(A)
    return preconditioner


class _Preconditioner:
    def __init__(self, layout: Layout, mass: float, rows: Rows, comm: Comm) -> None:
        hats = layout.hats
        corners = hats.dimension + 1
        laplacian = hats.gather(hats.cell_laplacians(), hats.cell_hats, hats.count)
        cell_masses = hats.volumes[:, None, None] * (1 + np.eye(corners)) / (corners * (corners + 1))
        masses = hats.gather(cell_masses, hats.cell_hats, hats.count)
        lowest = hats.least_frequency**2
        highest = max(4 * (laplacian.diagonal() / masses.diagonal()).max(), 2 * lowest)
        factor = mass * hats.unit ** (2 * layout.s)
        shifts, weights, _ = partial_fractions(
            lambda x: 1 / (x**layout.s + factor),
            lowest,
            highest,
            spaced_shifts(lowest, highest, _SHIFT_RATIO),
        )
        self._rows = rows
        self._solves = ShiftedSolves(comm, laplacian, masses, shifts, weights / layout.scale)

    def apply(self, preconditioner: PETSc.PC, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        comm = preconditioner.comm.tompi4py()
        solution = self._solves.own_part(self._rows.at_hats(comm, vector.array_r))
        result.array_w[:] = self._rows.summed(comm, solution, vector.array_r)

    applyTranspose = apply
