"""The solvers of PETSc that a sparse matrix is tried with, in their order.

A step solves for the rate of the state, which is close to a combination of the rates of the steps before.
From that guess, a Krylov method needs few iterations, and unlike a factorisation it scales with the ranks.
"""

import math
from typing import Any, NamedTuple

from petsc4py import PETSc

# By the mesh's dimension. Up to about this size, factors on each rank are as quick as a few iterations.
FACTORED_ON_EACH_RANK = {1: 10_000_000, 2: 15_000, 3: 3_000}
# In 3D, factors of more unknowns take far more memory than all the rest.
_MOST_FACTORED_IN_3D = 60_000
# Estimates of a solve by multigrid and of its set-up, in iterations with incomplete factors.
_MULTIGRID_SOLVE = 60
_MULTIGRID_SETUP = 2000
# Beyond so many iterations with the factors of overlapping parts, those of the whole matrix are faster.
_SCHWARZ_ITERATIONS = 3
# The percentages by which MUMPS may exceed its estimate of the workspace, in a first and a second try.
_WORKSPACES = (50, 1000)


class Method(NamedTuple):
    """PETSc's options without their prefix, and what the next method costs, in iterations of this one."""

    options: dict[str, Any]
    next_solve: float = math.inf
    next_setup: float = 0.0

    def is_outdone(self, solves: int, iterations: int) -> bool:
        """Whether the next method would have been set up and have made these solves in less time."""
        return iterations > self.next_setup + self.next_solve * solves


def methods_for(size: int, dimension: int, is_symmetric: bool, ranks: int) -> list[Method]:
    """For a matrix M - shift W, whose diagonal needs no pivoting as a rule."""
    factors = {"pc_type": "cholesky" if is_symmetric else "lu", "pc_factor_mat_ordering_type": "nd"}
    of_parts = {f"sub_{name}": value for name, value in factors.items()}
    if ranks > 1:  # a last resort, as PETSc keeps a communicator for each such solver
        factors = {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in factors.items()}
    plain = Method({"ksp_type": "preonly"} | factors)
    if size <= FACTORED_ON_EACH_RANK[dimension] and ranks == 1:
        return [plain, *pivoting_methods()]
    direct = [plain] if ranks == 1 and dimension < 3 else []
    direct += pivoting_methods(is_symmetric) or [plain]
    krylov = {
        "ksp_type": "cg" if is_symmetric else "gmres",
        "ksp_max_it": 1000,
    } | _guess(20)
    # The residual itself is measured, so that the accuracy does not depend on the preconditioner.
    krylov |= {"ksp_norm_type": "unpreconditioned"} if is_symmetric else {"ksp_pc_side": "right"}
    incomplete = krylov | {"pc_type": "bjacobi", "sub_pc_type": "icc" if is_symmetric else "ilu"}
    if dimension == 3 and size > _MOST_FACTORED_IN_3D:
        multigrid = Method(krylov | {"pc_type": "gamg"})
        return [Method(incomplete, _MULTIGRID_SOLVE, _MULTIGRID_SETUP), multigrid, *direct]
    # These costs of factors follow from nested dissection. In 3D, their solves gain little from more ranks.
    if dimension == 3:
        return [Method(incomplete, size ** (1 / 3) / 2 * math.sqrt(ranks), size / 20), *direct]
    first = Method(incomplete, math.log2(size) / 4, math.sqrt(size))
    if ranks == 1:
        return [first, *direct]
    # The inverse falls off exponentially with distance. With a wide overlap, one iteration mends the guess.
    overlap = math.ceil(math.sqrt(size / ranks) / 5)
    schwarz = {"ksp_type": "richardson", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 50}
    schwarz |= {"pc_type": "asm", "pc_asm_overlap": overlap} | of_parts | _guess(10)
    return [first, Method(schwarz, _SCHWARZ_ITERATIONS * math.sqrt(ranks), math.sqrt(size)), *direct]


def _guess(solutions: int) -> dict[str, Any]:
    """Fischer's initial guess, from so many of the last solutions."""
    return {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"3,{solutions}"}


def pivoting_methods(is_symmetric: bool = False) -> list[Method]:
    """MUMPS, and again with more workspace. None if PETSc was built without it."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return []
    mumps = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if is_symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
    }
    return [Method(mumps | {"mat_mumps_icntl_14": percent}) for percent in _WORKSPACES]
