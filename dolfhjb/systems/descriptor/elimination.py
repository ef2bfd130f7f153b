"""Solve for the rate and the algebraic unknowns at given states, and for the adjoint of that.

Where the algebraic unknowns enter linearly, one solve with K does it. Else the same solve is repeated as a
chord method, and Newton's method takes the states at which that converges too slowly.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import Points
from dolfhjb.fem.sparse.lu import SparseFactors
from dolfhjb.systems.descriptor.structure import Structure
from dolfhjb.systems.fem_system import FiniteElementSystem
from dolfhjb.systems.products import sparse_products

_TOLERANCE = 1e-12  # the relative change at which an iteration has converged
_CHORD_STEPS = 14  # with the old factors, for all rows together
_NEWTON_STEPS = 30  # with new factors each, for one row that is left


class _Chord:
    """K at one point, and the columns of the algebraic unknowns in the Jacobian there."""

    def __init__(self, structure: Structure, jacobian: scipy.sparse.csr_matrix) -> None:
        self.factors = SparseFactors(structure.matrix(jacobian))
        self.slopes = jacobian[:, structure.algebraic]


# (K, which rows, their present solutions) -> better ones
_Update = Callable[[_Chord, Array, Array], Array]


class Elimination:
    """Solves K (y', a) = f - J a for the rates y' and the algebraic unknowns a. ``structure`` defines K.

    Its points hold vectors Y of all unknowns. A row for which no solution is found comes back as NaN.
    """

    def __init__(self, inner: FiniteElementSystem, structure: Structure) -> None:
        self._inner = inner
        self._structure = structure
        jacobian = inner.sparse_jacobian(structure.generic)
        structure.check_solvable(jacobian)
        self._chord = _Chord(structure, jacobian)
        #: Of K at one point. Any will do for a solve whose algebraic equations have no load.
        self.factors = self._chord.factors

    def solve(self, at: Points) -> tuple[Array, Array]:
        """The rates, and Y with its algebraic unknowns, which are zero in ``at``."""
        structure = self._structure
        size = self._structure.size

        def completed(rows: Array, solutions: Array) -> Points:
            whole = at.y[rows]
            whole[:, structure.algebraic] = solutions[:, size:]
            return Points(whole, at.u[rows], at.t[rows])

        def update(chord: _Chord, rows: Array, solutions: Array) -> Array:
            force = self._inner.force(*completed(rows, solutions))
            if not structure.is_linear:
                force -= sparse_products(chord.slopes, solutions[:, size:])
            return chord.factors.solve(force[:, structure.unknowns] * structure.is_driven)

        solutions = self._fixed_points(at, update, completed, transpose=False)
        return solutions[:, :size], completed(np.arange(len(at.t)), solutions).y

    def multipliers(self, at: Points, loads: Array) -> Array:
        """The weights of the equations whose sum has the derivatives of ``loads . (rate, a)``."""
        structure = self._structure

        def weights(solutions: Array) -> Array:
            whole = np.zeros((len(solutions), self._inner.size))
            whole[:, structure.unknowns] = solutions * structure.is_driven
            return whole

        def points(rows: Array, solutions: Array) -> Points:
            return Points(*(part[rows] for part in at))

        def update(chord: _Chord, rows: Array, solutions: Array) -> Array:
            right = loads[rows]
            if solutions.any():
                pulled = self._inner.force_pullback(*points(rows, solutions), weights(solutions))
                linear = sparse_products(chord.slopes.T, weights(solutions))
                right[:, structure.size :] += pulled[:, structure.algebraic] - linear
            return chord.factors.solve(right, True)

        return weights(self._fixed_points(at, update, points, transpose=True))

    def _fixed_points(
        self, at: Points, update: _Update, points: Callable[[Array, Array], Points], transpose: bool
    ) -> Array:
        """Iterate ``update`` to convergence in each row: by the chord method, and then by Newton's.

        ``points`` gives the points at which Newton's method takes its Jacobians.
        """
        rows = np.arange(len(at.t))
        solutions = update(self._chord, rows, np.zeros((len(rows), len(self._structure.unknowns))))
        if self._structure.is_linear:
            return solutions
        first = solutions.copy()
        rows = rows[np.isfinite(at.y).all(axis=1)]

        def iterate(rows: Array) -> Array:
            """Update these rows of the solutions, and return those that have not converged."""
            factors = self._chord.factors
            before = solutions[rows]
            solutions[rows] = update(self._chord, rows, solutions[rows])
            if transpose:
                part = slice(None)
                units = factors.row_units
            else:  # the rates follow from the algebraic unknowns, and their own rounding may be far larger
                part = slice(self._structure.size, None)
                units = factors.column_units[part]
            change = np.abs((solutions[rows] - before)[:, part] * units).max(axis=1)
            size = np.abs(solutions[rows][:, part] * units).max(axis=1)
            return rows[~(change <= _TOLERANCE * size)]

        for _ in range(_CHORD_STEPS):
            if not len(rows):
                break
            rows = iterate(rows)
        for row in rows[:, None]:
            solutions[row] = np.nan_to_num(first[row], posinf=0, neginf=0)
            with suppress(RuntimeError):  # K is singular there
                for _ in range(_NEWTON_STEPS):
                    jacobian = self._inner.sparse_jacobian(points(row, solutions[row]))
                    self._chord = _Chord(self._structure, jacobian)
                    row = iterate(row)  # empty once it has converged, so that nothing is set to NaN below
                    if not len(row):
                        break
            solutions[row] = np.nan
        return solutions
