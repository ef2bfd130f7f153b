"""PETSc's solvers, for matrices and vectors that are whole on every rank."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, lasting
from dolfhjb._support.partition import Partition
from dolfhjb.fem.sparse.preparation import with_unit_diagonal
from dolfhjb.fem.sparse.split_matrix import petsc_matrix
from dolfhjb.fem.sparse.substructuring import Substructures

Product = Callable[[Array, bool], Array]

_TOLERANCE = 1e-3  # steps solve for increments, so this leaves about 1% of the error of time stepping
_SCHWARZ_TOLERANCE = 1e-6  # so that results hardly depend on the number of ranks
#: Unknowns from which a solve takes long enough to gain from being split.
SPLIT_FROM = 30_000
# By the mesh's dimension. Up to this size, PETSc's own LU on each rank solves faster than MUMPS over all.
FACTORED_ON_EACH_RANK = {1: 10_000_000, 2: 500_000, 3: 5_000}


class PetscSolver:
    """Factors a sparse matrix. Collective.

    A large definite matrix on up to a few ranks goes to ``Substructures``. Otherwise, the inverse of
    M - shift W falls off exponentially with distance. So where the ranks' parts are wider than its reach,
    each factors its own with an overlap, and one step of restricted additive Schwarz is a solve.

    Given ``product(rows, transpose)``, it solves with that operator by GMRES, preconditioned by the factors.
    A row that cannot be solved for comes back as NaN.
    """

    def __init__(self, mesh: Any, matrix: scipy.sparse.csr_matrix, product: Product | None = None) -> None:
        size, comm, given = matrix.shape[0], lasting(mesh.comm), matrix
        matrix, self._unit = with_unit_diagonal(given)
        self._symmetric = abs(matrix - matrix.T).max() <= 1e-14 * abs(matrix).max()
        layers = size ** (1 / mesh.topology.dim) / comm.size
        is_split = size >= SPLIT_FROM and product is None
        self._substructures: Substructures | None = None
        is_flat = mesh.topology.dim < 3  # in 3D, SuperLU is far slower than MUMPS
        if is_split and is_flat and self._symmetric and (parts := Substructures(comm, matrix)).is_usable:
            self._partition, self._substructures = Partition(comm, size), parts
            return
        if is_split and comm.size > 1 and (reach := _reach(given, mesh.topology.dim)) < layers / 2:
            self._set_up(comm, matrix, None, "petsc", math.ceil(reach))
            if self._is_accurate():
                return
        is_large = size > FACTORED_ON_EACH_RANK[mesh.topology.dim]
        if is_large and PETSc.Sys.hasExternalPackage("mumps") and (comm.size > 1 or mesh.topology.dim > 2):
            self._set_up(comm, matrix, product, "mumps")
        else:
            self._set_up(MPI.COMM_SELF, matrix, product, "petsc")

    def solve(self, rows: Array, transpose: bool) -> Array:
        own = self._partition.own
        result = np.full((len(rows), own.stop - own.start), np.nan)
        for k in np.flatnonzero(np.isfinite(rows).all(axis=1)):
            if self._substructures:
                result[k] = self._substructures.solve(rows[k] * self._unit) * self._unit[own]
                continue
            np.multiply(rows[k, own], self._unit[own], out=self._load.array)
            # PETSc's transposed solve is three times slower.
            solve = self._ksp.solveTranspose if transpose and not self._symmetric else self._ksp.solve
            solve(self._load, self._solution)
            if self._ksp.getConvergedReason() > 0:
                np.multiply(self._solution.array_r, self._unit[own], out=result[k])
        return self._partition.whole(result)

    def _set_up(
        self, comm: Comm, matrix: Any, product: Product | None, package: str, overlap: int = 0
    ) -> None:
        self._partition, factored = Partition(comm, matrix.shape[0]), petsc_matrix(comm, matrix)
        self._solution, self._load = factored.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        if product is None:
            self._ksp.setOperators(factored)
            self._ksp.setType("preonly")
        else:
            shell = PETSc.Mat().createPython(
                factored.getSizes(), _Shell(self._partition, product, self._unit), comm=comm
            )
            shell.setUp()
            self._ksp.setOperators(shell, factored)
            self._ksp.setType("gmres")
            self._ksp.setTolerances(rtol=_TOLERANCE, atol=1e-300, max_it=500)
        factors = self._ksp.getPC()
        if overlap:
            factors.setType("asm")
            factors.setASMOverlap(overlap)
            self._ksp.setUp()
            factors = factors.getASMSubKSP()[0].getPC()
        factors.setType("cholesky" if self._symmetric else "lu")
        factors.setFactorSolverType(package)
        if package == "petsc":
            factors.setFactorOrdering("nd")
        self._ksp.setUp()

    def _is_accurate(self) -> bool:
        """For a smooth load, whose effect reaches farthest."""
        self._load.set(1.0)
        self._ksp.solve(self._load, self._solution)
        residual = self._ksp.getOperators()[0] * self._solution - self._load
        return bool(residual.norm() <= 100 * _SCHWARZ_TOLERANCE * self._load.norm())


def _reach(matrix: scipy.sparse.csr_matrix, dimension: int) -> float:
    """About how many layers of cells the inverse takes to fall below the tolerance, from its rows' sums."""
    with np.errstate(all="ignore"):
        rate = np.sqrt(2 * dimension * np.median(matrix @ np.ones(matrix.shape[1]) / matrix.diagonal()))
    return float(-np.log(_SCHWARZ_TOLERANCE) / min(rate, 1.0)) if rate > 0 else np.inf


class _Shell:
    def __init__(self, partition: Partition, product: Product, unit: Array) -> None:
        self._partition, self._product, self._unit = partition, product, unit

    def mult(self, matrix: Any, x: Any, y: Any, transpose: bool = False) -> None:
        product = self._product(self._partition.whole(x.array_r[None]) * self._unit, transpose)
        y.array[:] = (product[0] * self._unit)[self._partition.own]

    def multTranspose(self, matrix: Any, x: Any, y: Any) -> None:
        self.mult(matrix, x, y, True)
