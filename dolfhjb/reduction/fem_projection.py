"""The projection of a finite element model, term by term."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import ControlSetting, Points, System
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.nonlinear.hyper_reduction import HyperReduction
from dolfhjb.reduction.reduced_semilinear import ReducedSemilinear
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.semilinear import Terms


class Embedding(NamedTuple):
    """(Y, u) = origin + (z, u) @ trial, and z' = test @ f(Y, u, t)."""

    trial: Array
    test: Array
    origin: Array

    def with_parameters(self, basis: Basis, count: int) -> "Embedding":
        """The last ``count`` controls become the last coordinates of ``basis``, which do not move."""
        states, controls, parameters = np.split(self.trial, [len(self.test), len(self.trial) - count])
        trial = np.vstack([states, basis.vectors[-count:, -count:] @ parameters, controls])
        origin = self.origin + basis.origin[-count:] @ parameters
        return Embedding(trial, np.pad(self.test, ((0, count), (0, 0))), origin)


def plain_embedding(system: System, basis: Basis) -> Embedding:
    """The embedding for a system without algebraic unknowns. Its test vectors include the inverse mass."""
    m = len(system.problem.controls)
    trial = scipy.linalg.block_diag(basis.vectors, np.eye(m))
    origin = np.append(basis.origin, np.zeros(m))
    return Embedding(trial, system.solve_mass(basis.duals), origin)


def project_embedded(
    system: Any, embedding: Embedding, problem: ControlSetting, samples: Points, control_scales: Array
) -> ReducedSemilinear:
    """Project the right-hand side and the cost of a finite element system. Collective.

    The affine and quadratic parts become dense matrices. The nonlinear sums over elements are projected
    exactly where that is cheap, and are otherwise hyper-reduced to a few weighted elements.

    Parameters
    ----------
    system : FiniteElementSystem
        The assembled system, which takes any parameters as its last controls.
    embedding : Embedding
        The trial and test vectors.
    problem : ControlSetting
        The setting of the reduced system.
    samples, control_scales
        As for ``projection.project``.
    """
    trial, test, origin = embedding
    size = system.size
    box = problem.controls
    full_force = system.force_terms
    full_cost = system.cost_terms
    matrix = trial @ (full_force.matrix @ test.T)
    at_origin = origin @ full_force.matrix
    if system.fractional is not None:
        matrix -= system.fractional.apply(np.ascontiguousarray(trial[:, :size])) @ test.T
        at_origin = at_origin - system.fractional.apply(origin[None, :size])[0]
    with system.guard():
        force = Terms(matrix, full_force.data.mapped(lambda row: test @ (row + at_origin)))

    slope = full_cost.matrix @ origin

    def cost_data(row: Array) -> Array:
        return np.append(trial @ (row[:-1] + slope), row[-1] + (row[:-1] + slope / 2) @ origin)

    cost = Terms(trial @ (full_cost.matrix @ trial.T), full_cost.data.mapped(cost_data))

    def full_costs(points: Array, t: Array) -> Array:
        lifted = origin + points @ trial
        return system.cost(lifted[:, :size], lifted[:, size:], t)

    nonlinear = HyperReduction(system.sharing, trial, samples, box, control_scales, full_costs)

    def about_origin(terms: Terms) -> list[ElementSum]:
        return [term.about(origin) if origin.any() else term for term in terms.sums]

    force_sums = about_origin(full_force)
    cost_sums = about_origin(full_cost)
    force, others = nonlinear.exact_force(force, force_sums, test, system.comm)
    with system.guard():
        force = nonlinear.force(force, others, test)
        cost = nonlinear.cost(cost, cost_sums)
    reduced = ReducedSemilinear(problem, force, cost, samples, control_scales)
    reduced.fit_error = nonlinear.error
    return reduced
