"""The projection of a model that is known only through its callbacks."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import batches
from dolfhjb.dynamics.compiled.program import Programs
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.polynomial_terms import linear_quadratic_terms
from dolfhjb.reduction.reduced_semilinear import ReducedSemilinear
from dolfhjb.systems.array_system import BLOCK_ENTRIES, ArraySystem
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable
from dolfhjb.systems.tracing.callbacks import TracedCallbacks
from dolfhjb.systems.tracing.programs import traced_programs


def project_arrays(
    full: ArraySystem, basis: Basis, samples: Points, control_scales: Array, inherited: ReducedSystem | None
) -> ReducedSystem:
    """Project a model that is written with arrays. Local.

    A trace of the user's code may show that the right-hand side is affine, or that the cost is quadratic.
    Such a part becomes a small dense matrix. Any other part is evaluated on the full state.

    Parameters
    ----------
    full : ArraySystem
        The system to project.
    basis, samples, control_scales
        As for ``projection.project``.
    inherited : ReducedSystem or None
        The projection of the finite element model that the user's class extends, if any.
    """
    callbacks = full.traced(basis.origin, basis.vectors, basis.duals.T)
    if isinstance(inherited, ReducedSemilinear):
        force = inherited.force_terms if full.inherits("rhs") else callbacks.affine_force
        cost = inherited.cost_terms if full.inherits("running_cost") else callbacks.quadratic_cost
    else:
        force = callbacks.affine_force
        cost = callbacks.quadratic_cost
    system: ReducedSystem
    if force and cost:
        system = ReducedSemilinear(full.problem, force, cost, samples, control_scales)
    else:
        system = _PartlyKnown(full, basis, samples, control_scales, callbacks, force, cost)
    system.fit_error = 0.0 if inherited is None else inherited.fit_error
    return system


def project_calls(full: Any, basis: Basis, samples: Points, control_scales: Array) -> ReducedSystem:
    """Of a descriptor system, with or without parameters, that cannot be projected term by term. Local."""
    lifted = _Lifted(full, basis, samples, control_scales)
    if not full.linear_quadratic:
        descriptor = full.without_parameters()
        lifted.affine = descriptor.affine and not descriptor.slopes_vary
        if descriptor.has_constant_hessians:
            lifted.hessians_vary_in_time = False
        return lifted
    return ReducedSemilinear(full.problem, *linear_quadratic_terms(lifted), samples, control_scales)


class _Lifted(ReducedSystem):
    """Lifts to the full state, calls the full system, and projects back."""

    def __init__(self, full: Any, basis: Basis, samples: Points, control_scales: Array) -> None:
        self._full = full
        self._states = basis.states
        self._projector = basis.duals.T.copy()
        self.problem = full.problem
        self.size = basis.size
        self._lift = scipy.linalg.block_diag(basis.vectors, np.eye(len(self.problem.controls)))
        self.set_scales(samples, control_scales)

    def force(self, z: Array, u: Array, t: Array) -> Array:
        return self._full.force(self._states(z), u, t) @ self._projector

    def cost(self, z: Array, u: Array, t: Array) -> Array:
        return self._full.cost(self._states(z), u, t)

    def jacobian(self, z: Array, u: Array, t: Array) -> Array:
        if not self._full.has_jacobian:
            return super().jacobian(z, u, t)
        chunks = batches(range(len(z)), BLOCK_ENTRIES / self._full.size**2)
        parts = (self._full.given_jacobian(self._states(z[rows]), u[rows], t[rows]) for rows in chunks)
        return np.concatenate([self._lift @ part @ self._projector for part in parts])

    def cost_gradient(self, z: Array, u: Array, t: Array) -> Array:
        if self._full.has_gradient:
            return self._full.cost_gradient(self._states(z), u, t) @ self._lift.T
        return super().cost_gradient(z, u, t)


class _PartlyKnown(ReducedSystem):
    """An array model, of which the terms of the force or those of the cost may be known."""

    def __init__(
        self,
        full: ArraySystem,
        basis: Basis,
        samples: Points,
        control_scales: Array,
        callbacks: TracedCallbacks,
        force: Terms | None,
        cost: Terms | None,
    ) -> None:
        self.problem = full.problem
        self.size = basis.size
        self.set_scales(samples, control_scales)
        self._samples = samples
        self._callbacks = callbacks
        self._force_terms = force
        self._cost_terms = cost
        self.affine = force is not None and not force.sums
        width = len(self.sizes)
        no_force = Terms(np.zeros((width, self.size)), TimeTable(lambda t: np.zeros(self.size), False))
        no_cost = Terms(np.zeros((width, width)), TimeTable(lambda t: np.zeros(width + 1), False))
        known = ReducedSemilinear(self.problem, force or no_force, cost or no_cost, samples, control_scales)
        called = _Lifted(full, basis, samples, control_scales)
        self._of_force: ReducedSystem = known if force else called
        self._of_cost: ReducedSystem = known if cost else called

    @cached_property
    def programs(self) -> Programs | None:
        callbacks = self._callbacks
        if callbacks.untraceable:
            return None
        force = self._force_terms or callbacks.force
        return traced_programs(self, force, self._cost_terms or callbacks.cost, self._samples)

    def force(self, z: Array, u: Array, t: Array) -> Array:
        return self._of_force.force(z, u, t)

    def jacobian(self, z: Array, u: Array, t: Array) -> Array:
        return self._of_force.jacobian(z, u, t)

    def curvature(self, z: Array, u: Array, t: Array, costate: Array) -> Array:
        return self._of_force.curvature(z, u, t, costate)

    def cost(self, z: Array, u: Array, t: Array) -> Array:
        return self._of_cost.cost(z, u, t)

    def cost_gradient(self, z: Array, u: Array, t: Array) -> Array:
        return self._of_cost.cost_gradient(z, u, t)

    def cost_hessian(self, z: Array, u: Array, t: Array) -> Array:
        return self._of_cost.cost_hessian(z, u, t)
