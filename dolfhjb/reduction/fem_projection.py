"""The projection of a finite element model, term by term."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors, summed
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.system import ControlSetting, Points, System
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.nonlinear.hyper_reduction import HyperReduction
from dolfhjb.reduction.reduced_semilinear import ReducedSemilinear
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable


class Embedding(NamedTuple):
    """(Y, u) = origin + (z, u) @ trial, and z' = test @ f(Y, u, t). Of Y, each holds this rank's part."""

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
    origin = np.append(basis.partition.part(basis.origin), np.zeros(m))
    return Embedding(trial, system.partition.mapped(system.solve_mass, basis.duals), origin)


def project_embedded(
    system: Any, embedding: Embedding, problem: ControlSetting, samples: Points, control_scales: Array
) -> ReducedSemilinear:
    """Project the right-hand side and the cost of a finite element system. Collective.

    The affine and quadratic parts become dense matrices. The nonlinear sums over elements are projected
    exactly where that is cheap, and are otherwise hyper-reduced to a few weighted elements. In a split
    system, each rank projects its share of the terms, and the small results are summed.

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
    share, with_ghosts = system.own_share()
    comm = system.sharing
    trial = with_ghosts(embedding.trial)
    test = with_ghosts(embedding.test)
    origin = with_ghosts(embedding.origin[None])[0]
    with_origin = np.vstack([trial, origin])
    force = _affine_force(system, embedding, share.force_terms.matrix, with_origin, test)
    cost = _quadratic_cost(system, embedding, share.cost_terms.matrix, with_origin)

    def full_costs(points: Array, t: Array) -> Array:
        y, u = np.hsplit(origin + points @ trial, [test.shape[1]])
        with shared_errors(comm):
            costs = share.cost(y, u, t)
        return summed(comm, costs)

    def about_origin(terms: Terms) -> list[ElementSum]:
        return [term.about(origin) if is_shifted else term for term in terms.sums]

    is_shifted = system.partition.any(origin != 0)
    unknowns = system.size + len(system.problem.controls)
    nonlinear = HyperReduction(comm, trial, unknowns, samples, problem.controls, control_scales, full_costs)
    force, others = nonlinear.exact_force(force, about_origin(share.force_terms), test, system.comm)
    with system.guard():
        force = nonlinear.force(force, others, test)
        cost = nonlinear.cost(cost, about_origin(share.cost_terms))
    reduced = ReducedSemilinear(problem, force, cost, samples, control_scales)
    reduced.fit_error = nonlinear.error
    return reduced


def _affine_force(system: Any, embedding: Embedding, share: Any, points: Array, test: Array) -> Terms:
    """Project the affine part of the force.

    ``share`` is this rank's share of its matrix. ``points`` are the trial vectors, and then the origin.
    """
    partition = system.partition
    forces = summed(system.sharing, points @ (share @ test.T))
    if system.fractional is not None:
        parts = np.ascontiguousarray(points[:, : len(partition.entries)])
        forces -= partition.products(partition.mapped(system.fractional.apply, parts), embedding.test)
    with system.guard():
        data = _projected_data(system.force_terms.data, partition, embedding.test)
    at_origin = forces[-1]
    return Terms(forces[:-1], data.mapped(lambda row: row + at_origin))


def _quadratic_cost(system: Any, embedding: Embedding, share: Any, points: Array) -> Terms:
    """Project the quadratic part of the cost. The arguments are as for ``_affine_force``."""
    products = summed(system.sharing, points @ (share @ points.T))
    at_origin = np.append(products[:-1, -1], products[-1, -1] / 2)
    # The data multiply (Y, u, 1).
    rows = np.column_stack([np.vstack([embedding.trial, embedding.origin]), np.zeros(len(points))])
    rows[-1, -1] = 1.0
    partition = system.partition.with_tail(len(system.problem.controls) + 1)
    data = _projected_data(system.cost_terms.data, partition, rows)
    return Terms(products[:-1, :-1].copy(), data.mapped(lambda row: row + at_origin))


def _projected_data(data: TimeTable, partition: Partition, parts: Array) -> TimeTable:
    """The products of the data with these split vectors."""
    if not data.varies:
        return data.mapped(lambda row: partition.products(parts, partition.part(row)))
    # Each rank asks for its own times later, so it must keep the whole vectors.
    vectors = partition.whole(parts)
    return data.mapped(lambda row: vectors @ row)
