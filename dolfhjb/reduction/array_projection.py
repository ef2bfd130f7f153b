"""The projection of a model that is known only through its callbacks."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import batches
from dolfhjb.dynamics.compiled.program import Programs
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.errors import InputError
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.reduced_semilinear import ReducedSemilinear
from dolfhjb.systems.array_system import BLOCK_ENTRIES, ArraySystem
from dolfhjb.systems.polynomials import TOLERANCE, call_at, constant_hessian, constant_slopes, has_degree
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable
from dolfhjb.systems.tracing.programs import Clock, traced_programs


def project_callbacks(full: Any, basis: Basis, samples: Points, control_scales: Array) -> ReducedSystem:
    if full.collective and full.comm.size > 1:
        raise InputError(
            f"{type(full.model).__name__} overrides rhs or running_cost of a model whose mesh is split "
            "over the ranks. Write the change in UFL, as a FormModel, or run on one rank."
        )
    lifted = _Lifted(full, basis, samples, control_scales)
    with np.errstate(all="ignore"):
        # The terms call their system at new times, so it must not be the one that uses them.
        force, cost = _polynomial_terms(_Lifted(full, basis, samples, control_scales), samples)
    if force and cost:
        return ReducedSemilinear(full.problem, force, cost, samples, control_scales)
    lifted.terms = force, cost
    if cost:
        no_force = Terms(np.zeros((len(lifted.sizes), basis.size)), TimeTable(lambda t: np.zeros(1), False))
        lifted.quadratic = ReducedSemilinear(full.problem, no_force, cost, samples, control_scales)
    return lifted


class _Lifted(ReducedSystem):
    """Lifts to the full state, calls the user's methods, and projects back."""

    #: A system with the same cost, where that is quadratic.
    quadratic: ReducedSystem | None = None
    #: The force if it is affine, and the cost if it is quadratic.
    terms: tuple[Terms | None, Terms | None] = (None, None)

    def __init__(self, full: Any, basis: Basis, samples: Points, control_scales: Array) -> None:
        self._full, self._states, self._projector = full, basis.states, basis.duals.T.copy()
        self.problem, self.size = full.problem, basis.size
        self._lift = scipy.linalg.block_diag(basis.vectors, np.eye(len(self.problem.controls)))
        self.set_scales(samples, control_scales)
        self._samples = samples

    @cached_property
    def programs(self) -> Programs | None:
        if not isinstance(self._full, ArraySystem):
            return None
        model, r = self._full.model, self.size

        def force(w: Any, clock: Clock) -> Any:
            return (
                w.like(np.zeros((1, self._full.size)))
                + model.rhs(self._states(w[:, :r]), w[:, r:], clock(float))
            ) @ self._projector

        def cost(w: Any, clock: Clock) -> Any:
            return model.running_cost(self._states(w[:, :r]), w[:, r:], clock(float))

        return traced_programs(self, self.terms[0] or force, self.terms[1] or cost, self._samples)

    def force(self, z: Array, u: Array, t: Array) -> Array:
        return self._full.force(self._states(z), u, t) @ self._projector

    def cost(self, z: Array, u: Array, t: Array) -> Array:
        return self.quadratic.cost(z, u, t) if self.quadratic else self._full.cost(self._states(z), u, t)

    def jacobian(self, z: Array, u: Array, t: Array) -> Array:
        if not self._full.has_jacobian:
            return super().jacobian(z, u, t)
        chunks = batches(range(len(z)), BLOCK_ENTRIES / self._full.size**2)
        parts = (self._full.given_jacobian(self._states(z[rows]), u[rows], t[rows]) for rows in chunks)
        return np.concatenate([self._lift @ part @ self._projector for part in parts])

    def cost_gradient(self, z: Array, u: Array, t: Array) -> Array:
        if self.quadratic:
            return self.quadratic.cost_gradient(z, u, t)
        if self._full.has_gradient:
            return self._full.cost_gradient(self._states(z), u, t) @ self._lift.T
        return super().cost_gradient(z, u, t)

    def cost_hessian(self, z: Array, u: Array, t: Array) -> Array:
        return self.quadratic.cost_hessian(z, u, t) if self.quadratic else super().cost_hessian(z, u, t)


def _polynomial_terms(system: ReducedSystem, samples: Points) -> tuple[Terms | None, Terms | None]:
    """The force if it is affine, and the cost if it is quadratic, at and well beyond the samples.

    Only the source, and the cost's linear and constant terms, may depend on time.
    """
    box, size, steps = system.problem.controls, system.size, 0.1 * system.sizes
    random, times = np.random.default_rng(0), samples.t
    around = random.uniform(-1, 1, (len(times), len(steps))) * system.sizes
    known = np.hstack([samples.y, samples.u])
    points, times = np.vstack([known, 2 * known + around]), np.tile(times, 2)
    points[:, size:] = box.clip(points[:, size:])
    zero = Points(np.zeros((1, size)), np.zeros((1, len(box))), np.zeros(1))

    def at(t: float) -> Points:
        return zero._replace(t=np.array([t]))

    def cost_data(t: float) -> Array:
        return np.append(constant_slopes(system.cost, at(t), steps), system.cost(*at(t)))

    def agree(found: Array, expected: Array, terms: Array) -> bool:
        return bool((np.abs(found - expected) <= TOLERANCE * (terms.max() + np.abs(expected).max())).all())

    force, cost, varies = None, None, system.problem.time_dependent
    if has_degree(system.force, 1, zero, points, times):
        matrix = constant_slopes(system.force, zero, steps)
        data = TimeTable(lambda t: system.force(*at(t))[0], varies)
        if agree(
            points @ matrix + data(times),
            call_at(system.force, zero, points, times),
            np.abs(points) @ np.abs(matrix),
        ):
            force = Terms(matrix, data)
    if has_degree(system.cost, 2, zero, points, times):
        matrix, data = constant_hessian(system.cost, zero, steps), TimeTable(cost_data, varies)
        rows = data(times)
        found = ((points @ matrix / 2 + rows[..., :-1]) * points).sum(axis=1) + rows[..., -1]
        if agree(
            found, call_at(system.cost, zero, points, times), np.abs(points) @ np.abs(matrix) * np.abs(points)
        ):
            cost = Terms(matrix, data)
    return force, cost
