"""Sort the unknowns and the equations of M Y' = f(Y, u, t), and factor the matrix that solves for them.

Y holds differential unknowns y, algebraic ones a, for which M has no column, and given boundary values. An
equation that holds neither a time derivative nor any a is a constraint B y = b, as incompressibility is. With
each constraint replaced by its derivative, and J the derivative of f, the rate and a solve one linear system:

    K (y', a) = f - J a,   K = (M + B | -J)   in the columns of y and of a.
"""

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import Points
from dolfhjb.errors import InputError
from dolfhjb.fem.sparse.lu import SparseFactors
from dolfhjb.systems.element_sum import entries_read
from dolfhjb.systems.fem_system import FiniteElementSystem

_ROUNDING = 1e-10  # of the terms of a sum, below which it is zero
_NOISE = _ROUNDING**1.4  # of the largest sum's terms, below which a smaller sum is zero too
_SOLVE_ERROR = 1e-3  # K is taken as singular if a solve misses a known solution of size one by this much


class Structure:
    """Which unknowns are differential or algebraic, and which equations are constraints.

    The pattern is read off the Jacobian at one generic point.

    Parameters
    ----------
    inner : FiniteElementSystem
        It gives M and f.
    given : array of int
        The entries of Y that have boundary values.
    parts : array of int
        For each entry of Y, the number of its field.
    """

    def __init__(self, inner: FiniteElementSystem, given: Array, parts: Array) -> None:
        size = inner.size
        mass = inner.mass_matrix
        is_free = ~np.isin(np.arange(size), given)
        has_mass = _column_sums(mass) > 0
        self.differential = np.flatnonzero(is_free & has_mass)
        self.algebraic = np.flatnonzero(is_free & ~has_mass)
        if not len(self.differential):
            raise InputError(
                "mass is zero for every unknown, so nothing evolves. Check the form and the bcs."
            )
        #: The unknowns in the order of K, and their equations.
        self.unknowns = np.append(self.differential, self.algebraic)
        self.size = len(self.differential)
        state = np.random.default_rng(0).uniform(0.4, 0.6, (1, size))  # no term vanishes there by chance
        self.generic = Points(state, idle_control(inner.problem.controls)[None] + 0.37, np.full(1, 0.61))
        jacobian = inner.sparse_jacobian(self.generic)[self.unknowns]
        linear = scipy.sparse.csr_matrix(inner.force_terms.matrix)[:size].T.tocsr()
        nonlinear = abs(jacobian - linear[self.unknowns])
        self.mass = mass[self.unknowns]
        self.is_constraint = _column_sums(self.mass.T) + _column_sums(jacobian[:, self.algebraic].T) == 0
        if nonlinear[self.is_constraint].count_nonzero():
            raise InputError(
                "An equation without a time derivative holds no algebraic unknown, and is nonlinear. Such a "
                "constraint must be linear. Differentiate it by time, or impose it by a penalty."
            )
        #: Whether a enters with constant coefficients only.
        self.is_linear = not entries_read(inner.force_terms.sums, size)[self.algebraic].any()
        self.constraints = scipy.sparse.diags(self.is_constraint.astype(float)) @ jacobian
        #: The fields that are fixed only up to a constant, as places in K. The first of each is held at zero.
        self.floating: list[Array] = []
        for part in np.unique(parts[self.algebraic]):
            places = np.flatnonzero(parts[self.algebraic] == part)
            if _has_zero_sums(jacobian[:, self.algebraic[places]]):
                self.floating.append(self.size + places)
        self._is_pinned = np.isin(np.arange(len(self.unknowns)), [places[0] for places in self.floating])
        #: One for the rows of K whose right-hand side is f, and zero for the others.
        self.is_driven = np.where(self.is_constraint | self._is_pinned, 0.0, 1.0)

    def matrix(self, jacobian: scipy.sparse.csr_matrix, shift: float = 0.0) -> scipy.sparse.csr_matrix:
        """K for the Jacobian of all of f, with M - shift J in place of M."""
        driven = scipy.sparse.diags(self.is_driven) @ jacobian[self.unknowns]
        of_rates = (self.mass - shift * driven)[:, self.differential]
        columns = [of_rates + self.constraints[:, self.differential], -driven[:, self.algebraic]]
        # The row of a pinned unknown is that of the identity.
        pinned = self._is_pinned.astype(float)
        return scipy.sparse.diags(1.0 - pinned) @ scipy.sparse.hstack(columns) + scipy.sparse.diags(pinned)

    def check_solvable(self, jacobian: scipy.sparse.csr_matrix) -> None:
        matrix = self.matrix(jacobian)
        try:
            factors = SparseFactors(matrix)
            known = np.random.default_rng(0).standard_normal(matrix.shape[0])
            found = factors.solve((matrix @ (known / factors.column_units))[None])[0] * factors.column_units
            if np.abs(found - known).max() < _SOLVE_ERROR:
                return
        except RuntimeError:
            pass
        raise InputError(
            "The equations do not determine the unknowns that mass leaves out, or the time derivatives of "
            "the others. Check that each such unknown has an equation, that a velocity and a pressure form "
            "a stable pair such as Taylor and Hood's, and that mass is regular on the rest."
        )


def _column_sums(matrix: scipy.sparse.spmatrix) -> Array:
    return np.asarray(abs(matrix).sum(axis=0)).ravel()


def _has_zero_sums(columns: scipy.sparse.csr_matrix) -> bool:
    ones = np.ones(columns.shape[1])
    terms = abs(columns) @ ones
    return bool((np.abs(columns @ ones) <= _ROUNDING * terms + _NOISE * terms.max()).all())
