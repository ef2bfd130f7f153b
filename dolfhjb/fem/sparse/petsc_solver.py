"""Solve with a sparse matrix by PETSc, with the next method if one fails or is slow."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.errors import SolverError
from dolfhjb.fem import compat
from dolfhjb.fem.sparse.accuracy import Accuracy
from dolfhjb.fem.sparse.methods import Method

#: (parts, transpose) -> a matrix or its transpose times each
Product = Callable[[Array, bool], Array]

PREFIX = "dolfhjb_"
# A tolerance is changed towards this share of the allowed residual: by these factors at most, and so often.
_AIM = 0.3
_LOOSENING = 1.5
_TIGHTENING = 1e-4
_TIGHTENINGS = 6
_TIGHTEST = 1e-20
_REASONS = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if name[:3] == "DIV"}
_MUMPS_ERRORS = {-8: "workspace too small", -9: "workspace too small", -10: "singular", -13: "out of memory"}


class PetscSolver:
    """Collective.

    The user's options with the prefix override those of each method. One that names the preconditioner makes
    the first method the only one.

    Parameters
    ----------
    matrix : PETSc.Mat
    methods : list of Method
    tolerance : float
        Of a Krylov method, relative to the right-hand side.
    accuracy : Accuracy, optional
        It judges each solution, and tightens the tolerance as far as needed, unless the user has set one.
    product : callable, optional
        The true operator, if the matrix only preconditions it.
    fields : dict, optional
        By their names, the entries of this rank's part that belong to each block of a field split.
    """

    def __init__(
        self,
        partition: Partition,
        matrix: Any,
        methods: list[Method],
        tolerance: float,
        *,
        accuracy: Accuracy | None = None,
        product: Product | None = None,
        fields: dict[str, Array] | None = None,
        prefix: str = PREFIX,
    ) -> None:
        self._partition = partition
        self._matrix = matrix
        options = PETSc.Options(prefix)
        self._is_users = options.hasName("pc_type") or options.hasName("ksp_type")
        self._methods = methods[:1] if options.hasName("pc_type") else list(methods)
        self._accuracy = None if options.hasName("ksp_rtol") else accuracy
        self._tolerance = tolerance
        self._product = product
        self._fields = fields or {}
        self._prefix = prefix
        self._solution, self._load = matrix.createVecs()
        self._residual = self._load.duplicate()
        self._failures: list[str] = []
        #: For the matrix, and for its transpose if that has been asked for.
        self._solvers: dict[bool, Any] = {}
        self._solves = 0
        self._iterations = 0

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """For each row. One that is not finite gives NaN, which shortens the step that asked for it."""
        sizes = self._partition.largest(np.abs(loads))
        solutions = np.where(np.isfinite(sizes), 0.0, np.nan)[:, None].repeat(loads.shape[1], axis=1)
        rows = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
        if len(rows):
            # Scaled, so that no norm overflows.
            scaled = loads[rows] / sizes[rows, None]
            while (found := self._attempt(scaled, transpose)) is None:
                self._next_method()
            solutions[rows] = found * sizes[rows, None]
        if len(self._methods) > 1 and self._methods[0].is_outdone(self._solves, self._iterations):
            self._next_method()
        return solutions

    def _attempt(self, loads: Array, transpose: bool) -> Array | None:
        """By the present method. None if it fails."""
        try:
            solver, solve = self._solver(transpose)
            is_batch = len(loads) > 1 and not (transpose or self._is_users)
            if is_batch and _takes_batches(solver):
                solutions = self._solve_batch(solver, loads)
                return None if self._has_failed(solver) else solutions
            solutions = np.empty(loads.shape)
            for load, solution in zip(loads, solutions, strict=True):
                self._load.array_w[:] = load
                if not self._solve_one(solver, solve):
                    return None
                solution[:] = self._solution.array_r
        except PETSc.Error as error:
            lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
            self._failures.append(f"error {error.ierr} ({', '.join(filter(None, lines))})")
            return None
        return solutions

    def _solve_one(self, solver: Any, solve: Callable[[Any, Any], None]) -> bool:
        """From ``_load`` to ``_solution``. Return whether that worked."""
        self._solves += 1
        for _ in range(_TIGHTENINGS):
            solve(self._load, self._solution)
            if self._has_failed(solver):
                return False
            self._iterations += solver.getIterationNumber()
            if self._accuracy is None or (solver.getType() == "preonly" and not self._is_users):
                return True
            matrix = solver.getOperators()[0]
            multiply = matrix.multTranspose if solve == solver.solveTranspose else matrix.mult
            multiply(self._solution, self._residual)
            excess = self._accuracy.excess(
                self._solution.array_r, self._residual.array_r - self._load.array_r
            )
            # The next solve aims at a share of what is allowed, so that it seldom has to be repeated.
            change = np.clip(_AIM / max(excess, _AIM / _LOOSENING), _TIGHTENING, None)
            tolerance = solver.getTolerances()[0] * change
            solver.setTolerances(rtol=np.clip(tolerance, _TIGHTEST, self._tolerance))
            if excess <= 1:
                return True
        self._failures.append(f"{solver.getType()} with {solver.getPC().getType()} left too large a residual")
        return False

    def _solve_batch(self, solver: Any, loads: Array) -> Array:
        """MUMPS takes a few right-hand sides nearly as fast as one."""
        sizes = self._matrix.getSizes()[0], (PETSc.DECIDE, len(loads))
        solutions = np.empty(loads.shape)
        pair = [
            PETSc.Mat().createDense(sizes, array=rows.T, comm=self._matrix.comm)
            for rows in (loads, solutions)
        ]
        solver.matSolve(*pair)
        for dense in pair:
            dense.destroy()
        return solutions

    def _has_failed(self, solver: Any) -> bool:
        reason = solver.getConvergedReason()
        if reason >= 0:
            return False
        words = f"{solver.getType()} with {solver.getPC().getType()} gave {_REASONS.get(reason, reason)}"
        if _is_mumps(solver):
            code = _mumps_status(solver)
            words += f", and MUMPS's INFOG(1) is {code} ({_MUMPS_ERRORS.get(code, 'see its manual')})"
        self._failures.append(words)
        return True

    def _next_method(self) -> None:
        if len(self._methods) == 1:
            failures, self._failures = self._failures, []
            raise SolverError(
                f"PETSc could not solve a linear system of {self._partition.size} unknowns: "
                f"{'; then '.join(dict.fromkeys(failures))}. Check that the model is well posed, or choose "
                f"another solver through PETSc's options with the prefix {self._prefix}."
            )
        del self._methods[0]
        self._solvers.clear()
        self._solves = 0
        self._iterations = 0
        if self._partition.comm.rank == 0:
            logging.getLogger("dolfhjb").debug("a linear solver changes to %s", self._methods[0].options)

    def _solver(self, transpose: bool) -> tuple[Any, Callable[[Any, Any], None]]:
        """A KSP, and the method of it that solves.

        Factors serve the transpose too. A Krylov method gets a KSP of its own, as its guesses are others.
        """
        if False not in self._solvers:
            self._solvers[False] = self._new_solver(False)
        solver = self._solvers[False]
        if transpose and solver.getType() == "preonly":
            return solver, solver.solveTranspose
        if transpose not in self._solvers:
            self._solvers[transpose] = self._new_solver(transpose)
        return self._solvers[transpose], self._solvers[transpose].solve

    def _new_solver(self, transpose: bool) -> Any:
        matrix = self._matrix.copy().transpose() if transpose else self._matrix
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOptionsPrefix(self._prefix)
        solver.setTolerances(rtol=self._tolerance)
        defaults = self._methods[0].options
        operator = matrix
        if self._product:
            shell = _Shell(self._product, transpose)
            operator = PETSc.Mat().createPython(matrix.getSizes(), shell, comm=matrix.comm).setUp()
            defaults = defaults | {"ksp_type": "gmres"}
        solver.setOperators(operator, matrix)
        with _default_options(self._prefix, defaults):
            solver.setFromOptions()
            first = matrix.getOwnershipRange()[0]
            for name, entries in self._fields.items():
                numbers = (first + entries).astype(PETSc.IntType)
                solver.getPC().setFieldSplitIS((name, PETSc.IS().createGeneral(numbers, comm=matrix.comm)))
            solver.setUp()
            solver.getPC().setUpOnBlocks()
        return solver


def _is_mumps(solver: Any) -> bool:
    factors = solver.getPC()
    is_direct = solver.getType() == "preonly" and factors.getType() in ("lu", "cholesky")
    return is_direct and factors.getFactorSolverType() == "mumps"


def _takes_batches(solver: Any) -> bool:
    """Whether it holds sound factors of MUMPS, and can be given several right-hand sides."""
    return compat.has_batch_solve(solver) and _is_mumps(solver) and _mumps_status(solver) >= 0


def _mumps_status(solver: Any) -> int:
    """MUMPS's INFOG(1), which is negative after a failure and the same on all ranks."""
    return solver.getPC().getFactorMatrix().getMumpsInfog(1)


@contextmanager
def _default_options(prefix: str, defaults: dict[str, Any]) -> Iterator[None]:
    """Within the block, PETSc's options hold those of the ``defaults`` that the user has not set."""
    options = PETSc.Options(prefix)
    if options.hasName("pc_type"):  # our Krylov method may not suit the user's preconditioner
        defaults = {"ksp_type": "gmres"}
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)


class _Shell:
    def __init__(self, product: Product, transpose: bool) -> None:
        self._product = product
        self._transpose = transpose

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._product(x.array_r[None], self._transpose)[0]
