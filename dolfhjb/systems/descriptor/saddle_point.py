"""A descriptor system whose algebraic unknowns are all multipliers, in the form that is quickest to step.

Its force is that of M y' = force + B' a, without the last term. An implicit scheme solves for a along with
each stage, so it needs no solve for the rate as well.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import LinearPart, Points, System
from dolfhjb.fem.sparse.lu import SparseFactors


class SaddlePointSystem(System):
    """For ``ImplicitScheme`` alone. ``whole`` is a ``DescriptorSystem`` with a symmetric mass."""

    def __init__(self, whole: Any) -> None:
        self._whole, self.comm, self.has_multipliers = whole, whole.comm, whole.has_constraints
        self.problem, self.size, self.affine = whole.problem, whole.size, whole.affine
        self.linear_quadratic = whole.linear_quadratic

    def force(self, y: Array, u: Array, t: Array) -> Array:
        whole = self._whole
        return whole.inner.force(*whole.lifted(y, u, t))[:, whole.structure.differential]

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        whole = self._whole
        spread = np.zeros((len(y), whole.inner.size))
        spread[:, whole.structure.differential] = weights
        return whole.by_state(whole.inner.force_pullback(*whole.lifted(y, u, t), spread), t)

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        return self._whole.cost(y, u, t)

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        return self._whole.cost_gradient(y, u, t)

    def mass(self, rows: Array) -> Array:
        return self._whole.gram(rows)

    def mass_diagonal(self) -> Array:
        return self._whole.gram_diagonal()

    def linear_part(self, at: Points | None = None) -> LinearPart:
        return _ConstrainedPart(self._whole, at)


class _ConstrainedPart(LinearPart):
    def __init__(self, whole: Any, at: Points | None) -> None:
        self._structure, self._jacobian = whole.structure, whole.sparse_jacobian(at)
        self._block = self._jacobian[whole.structure.differential][:, whole.structure.differential]

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return rows @ (self._block if transpose else self._block.T)

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        structure, factors = self._structure, SparseFactors(self._structure.matrix(self._jacobian, shift))
        padding = (0, 0), (0, len(structure.algebraic))
        return lambda rows, transpose: factors.solve(np.pad(rows, padding), transpose)[:, : structure.size]
