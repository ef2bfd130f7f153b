"""What the algebraic unknowns depend on, and what depends on them, as the forms show it."""

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.systems.descriptor.structure import Structure
from dolfhjb.systems.element_sum import entries_read, entries_written
from dolfhjb.systems.semilinear import Terms


def timed_equations(force: Terms) -> Array:
    """For each equation, whether it may hold time itself."""
    size = force.matrix.shape[1]
    if force.data.varies and force.timed is None:
        return np.ones(size, bool)
    timed = [term for term in force.sums if not term.is_autonomous]
    return entries_written([*(force.timed or ()), *timed], size)


def read_by_cost(cost: Terms, size: int) -> Array:
    """For each unknown, whether the cost may depend on it."""
    if cost.data.varies and cost.timed is None:
        return np.ones(size, bool)
    in_hessian = np.asarray(abs(cost.matrix).sum(axis=0)).ravel()[:size] != 0
    in_slope = cost.data.at(0.0)[:size] != 0
    return in_hessian | in_slope | entries_read([*(cost.timed or ()), *cost.sums], size)


def are_affine(structure: Structure, force: Terms, wanted: Array, may_vary: bool) -> bool:
    """Whether the algebraic unknowns among ``wanted`` are affine in the state and the controls.

    They are if their own equations are affine and have no mass, and the same holds for all other algebraic
    unknowns in those. Such equations can be solved apart from the rest.

    Parameters
    ----------
    structure : Structure
        Which unknowns are algebraic.
    force : Terms
        The right-hand side of all equations.
    wanted : array of bool
        For each unknown, whether it is asked about.
    may_vary : bool
        Whether their offsets may depend on time.
    """
    size = len(wanted)
    is_unfit = entries_written(force.sums, size)
    if not may_vary:
        is_unfit |= timed_equations(force)
    if not is_unfit.any():
        return True
    has_mass = np.asarray(abs(structure.mass).sum(axis=1)).ravel() != 0
    is_unfit[structure.unknowns] |= has_mass | structure.is_constraint
    algebraic = structure.algebraic
    couplings = abs(scipy.sparse.csr_matrix(force.matrix)[algebraic][:, algebraic])
    reached = wanted[algebraic]
    while True:
        new = (couplings @ reached.astype(float) != 0) & ~reached
        if not new.any():
            return not is_unfit[algebraic[reached]].any()
        reached = reached | new
