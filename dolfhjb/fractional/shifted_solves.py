"""A function of the discrete Laplacian as a sum of sparse solves: f(M^-1 L) M^-1 = sum of w (L + t M)^-1.

The shifts t are evenly spaced in their logarithm, as in the sinc quadrature of Bonito and Pasciak (2015). The
weights w come from SciPy's non-negative least squares, which also stand in for the tails of that integral. As
they are positive, the sum is symmetric and positive definite.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize
from scipy import sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors, summed
from dolfhjb.errors import DolfhjbError
from dolfhjb.fem.sparse.preparation import with_unit_diagonal
from dolfhjb.fem.sparse.split_matrix import serial_matrix

from petsc4py import PETSc  # isort: skip

_SAMPLES_PER_SHIFT = 20
_ITERATION_TOLERANCE = 1e-10


def partial_fractions(
    function: Callable[[Array], Array], lowest: float, highest: float, shifts: Array
) -> tuple[Array, Array, float]:
    """Fit ``function(x)`` by the sum of w / (x + t) over the shifts t, with w >= 0, in the relative error.

    Returns the shifts that get a weight, their weights, and the largest relative error for x from ``lowest``
    to ``highest``.
    """
    x = np.geomspace(lowest, highest, _SAMPLES_PER_SHIFT * len(shifts))[:, None]
    terms = 1 / (function(x) * (x + shifts))
    scales = terms.max(axis=0)
    weights = scipy.optimize.nnls(terms / scales, np.ones(len(x)), maxiter=200 * len(shifts))[0] / scales
    return shifts[weights > 0], weights[weights > 0], float(np.abs(terms @ weights - 1).max())


def spaced_shifts(lowest: float, highest: float, ratio: float) -> Array:
    return np.geomspace(lowest, highest, 1 + math.ceil(math.log(highest / lowest) / math.log(ratio)))


class ShiftedSolves:
    """The sum of w (L + t M)^-1. The ranks share out the shifts of replicated matrices. Collective.

    PETSc solves by Cholesky's method, or with ``iterate`` by conjugate gradients.
    """

    def __init__(
        self,
        comm: Comm,
        laplacian: sparse.spmatrix,
        mass: sparse.spmatrix,
        shifts: Array,
        weights: Array,
        iterate: bool = False,
    ) -> None:
        own = list(zip(shifts, weights, strict=True))[comm.rank :: comm.size]
        with shared_errors(comm):
            self._terms = [(weight, *_solver(laplacian + shift * mass, iterate)) for shift, weight in own]

    def own_part(self, load: Array) -> Array:
        """This rank's terms of the sum, times a replicated vector. Local."""
        total = np.zeros(len(load))
        for weight, solver, units in self._terms:
            right = PETSc.Vec().createWithArray(load * units, comm=PETSc.COMM_SELF)
            solution = right.duplicate()
            solver.solve(right, solution)
            if solver.getConvergedReason() < 0 and np.isfinite(load).all():
                raise DolfhjbError("A solve with the Laplacian failed. Check the mesh for degenerate cells.")
            total += weight * units * solution.array_r
        return total

    def apply(self, comm: Comm, load: Array) -> Array:
        with shared_errors(comm):
            part = self.own_part(load)
        return summed(comm, part)


def _solver(matrix: sparse.spmatrix, iterate: bool) -> tuple[PETSc.KSP, Array]:
    """A solver for the matrix scaled to a diagonal of ones, and that scaling."""
    scaled, units = with_unit_diagonal(matrix)
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOperators(serial_matrix(scaled))
    solver.setType("cg" if iterate else "preonly")
    solver.setTolerances(rtol=_ITERATION_TOLERANCE, atol=1e-300, max_it=100_000)
    solver.getPC().setType("icc" if iterate else "cholesky")
    if not iterate:
        solver.getPC().setFactorOrdering("nd")
    solver.setUp()
    return solver, units
