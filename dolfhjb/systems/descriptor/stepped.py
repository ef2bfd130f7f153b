"""A descriptor system whose algebraic unknowns enter linearly, in the form that is quickest to step.

A large one takes the parts of split states. Its elements, its matrices and the factors of its steps are then
split over the ranks, as those of any other model are.
"""

from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors, summed
from dolfhjb._support.partition import UNSPLIT
from dolfhjb.dynamics.system import LinearPart, Points, System
from dolfhjb.systems.descriptor.linear_parts import ConstrainedPart, SchurComplement, Spaces


class SteppedDescriptor(System):
    """For ``ImplicitScheme`` alone.

    Parameters
    ----------
    whole : DescriptorSystem
    keeps_mass : bool
        If all algebraic unknowns are multipliers and the mass is symmetric, the system may be stepped as
        M y' = force + B' a, where the force leaves out the last term. The scheme then solves for a along with
        each stage. Otherwise the force is the rate y', which takes a solve of its own.
    """

    def __init__(self, whole: Any, keeps_mass: bool) -> None:
        structure = whole.structure
        self._whole = whole
        self._keeps_mass = keeps_mass
        self.comm = whole.comm
        self.collective = whole.collective
        self.problem = whole.problem
        self.size = whole.size
        self.affine = whole.affine
        self.linear_quadratic = whole.linear_quadratic
        self.has_multipliers = keeps_mass and whole.has_constraints
        self._inner = whole.inner.on_parts if whole.collective else whole.inner
        self._of_fields = of_fields = whole.inner.by_cells if whole.collective else whole.inner.partition
        self._spaces = spaces = Spaces.of(structure, of_fields)
        self.layout = spaces.states if whole.collective else UNSPLIT
        # The places of this rank's unknowns in its part of Y. The differential ones come first.
        self._unknowns = np.searchsorted(of_fields.entries, spaces.unknowns.part(structure.unknowns))
        self._differential, self._algebraic = np.split(self._unknowns, [len(spaces.states.entries)])
        self._is_driven = spaces.unknowns.part(structure.is_driven)
        self._mass = spaces.product(whole.gram_matrix, spaces.states)
        self._factors = whole.elimination.factors
        if of_fields.is_split and (whole.cost_is_algebraic or not keeps_mass):
            self._factors = spaces.factors(whole.inner.sparse_jacobian(structure.generic))

    def force(self, y: Array, u: Array, t: Array) -> Array:
        force = self._inner.force(self._lifted(y, u, t), u, t)
        return force[:, self._differential] if self._keeps_mass else self._solved(force)[:, : y.shape[1]]

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        field = self._lifted(y, u, t)
        of_equations = np.zeros(field.shape)
        if self._keeps_mass:
            of_equations[:, self._differential] = weights
        else:
            of_equations = self._multipliers(np.pad(weights, ((0, 0), (0, len(self._algebraic)))))
        return self._by_state(self._inner.force_pullback(field, u, t, of_equations), t)

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        return self._inner.cost(self._as_cost_reads(y, u, t), u, t)

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        field = self._as_cost_reads(y, u, t)
        gradient = self._inner.cost_gradient(field, u, t)
        if self._whole.cost_is_algebraic:
            loads = np.pad(gradient[:, self._algebraic], ((0, 0), (y.shape[1], 0)))
            gradient += self._inner.force_pullback(field, u, t, self._multipliers(loads))
        return self._by_state(gradient, t)

    def mass(self, rows: Array) -> Array:
        return self._mass(rows, False) if self._keeps_mass else rows

    def mass_diagonal(self) -> Array:
        diagonal = self._whole.gram_diagonal() if self._keeps_mass else np.ones(self.size)
        return self.layout.part(diagonal)

    def linear_part(self, at: Points | None = None) -> LinearPart:
        jacobian = self._whole.sparse_jacobian(at and at._replace(y=self.layout.whole(at.y)))
        if self._keeps_mass:
            return ConstrainedPart(self._spaces, jacobian)
        return SchurComplement(self._spaces, jacobian, self._factors)

    def _liftings(self, t: Array) -> Array:
        """This rank's part of ``Lifting.parts``."""
        lifting = self._whole.lifting
        if not (lifting.varies and self.collective):
            return self._of_fields.part(lifting.parts(t))
        with shared_errors(self.comm):  # a new time calls the user's functions
            return self._of_fields.part(lifting.parts(t))

    def _lifted(self, y: Array, u: Array, t: Array) -> Array:
        """Y, but for its algebraic unknowns."""
        liftings = self._liftings(t)
        field = liftings[:, 0] + (u[:, None] @ liftings[:, 1:])[:, 0]
        field[:, self._differential] += y
        return field

    def _as_cost_reads(self, y: Array, u: Array, t: Array) -> Array:
        field = self._lifted(y, u, t)
        if self._whole.cost_is_algebraic:
            field[:, self._algebraic] = self._solved(self._inner.force(field, u, t))[:, y.shape[1] :]
        return field

    def _solved(self, force: Array) -> Array:
        """The rates, followed by the algebraic unknowns."""
        return self._factors.solve(force[:, self._unknowns] * self._is_driven)

    def _multipliers(self, loads: Array) -> Array:
        """The weights of the equations whose sum has the derivatives of ``loads . (rate, a)``."""
        weights = np.zeros((len(loads), len(self._of_fields.entries)))
        weights[:, self._unknowns] = self._factors.solve(loads, True) * self._is_driven
        return weights

    def _by_state(self, gradient: Array, t: Array) -> Array:
        """From a derivative by (Y, u) to one by (y, u)."""
        by_field, by_control = np.hsplit(gradient, [len(self._of_fields.entries)])
        through_lifting = (self._liftings(t)[:, 1:] @ by_field[:, :, None])[..., 0]
        by_control = by_control + summed(self._of_fields.comm, through_lifting)
        return np.hstack([by_field[:, self._differential], by_control])
