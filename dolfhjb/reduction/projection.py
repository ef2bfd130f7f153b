"""The Petrov-Galerkin projection of a full system: z' = duals M^-1 force(origin + z vectors, u, t)."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import Points, ReducedSystem, System
from dolfhjb.errors import InputError
from dolfhjb.reduction.array_projection import project_arrays, project_calls
from dolfhjb.reduction.basis import WHOLE, Basis
from dolfhjb.reduction.parametric_projection import for_assembled
from dolfhjb.systems.array_system import ArraySystem


def project(system: System, basis: Basis, samples: Points, control_scales: Array) -> ReducedSystem:
    """Project a full system onto a basis. Collective, but the result is local and the same on all ranks.

    Parameters
    ----------
    system : System
        Any full system. Each kind has its own rule, which keeps as much of its structure as it can.
    basis : Basis
        The trial and test bases, split or not.
    samples : Points
        A few hundred typical points, with states in the coordinates of the basis. Nonlinear terms may be
        fitted to them.
    control_scales : array
        The typical size of each control.
    """
    reduced = _project(system, basis, samples, control_scales)
    if basis.kind == WHOLE:  # time stepping must still tell a trace species from the other entries
        reduced.scales = reduced.scales._replace(fields=system.fields)
    return reduced


def _project(system: System, basis: Basis, samples: Points, control_scales: Array) -> ReducedSystem:
    if isinstance(system, ArraySystem):
        return _project_array_system(system, basis.replicated(), samples, control_scales)
    # Array models need no dolfinx.
    from dolfhjb.reduction.descriptor_projection import DescriptorSystem, descriptor_embedding
    from dolfhjb.reduction.fem_projection import plain_embedding, project_embedded
    from dolfhjb.reduction.state_mass_projection import ReducedStateMass
    from dolfhjb.systems.state_mass_system import StateMassSystem

    assembled = system.without_parameters()
    count = len(system.problem.parameters)
    # A descriptor system holds its matrices whole on every rank, and so takes whole vectors.
    basis = basis.replicated() if isinstance(assembled, DescriptorSystem) else basis.split(system.partition)
    own_basis, own_samples = for_assembled(basis, samples, count) if count else (basis, samples)
    integrals = None
    with system.guard():
        if isinstance(assembled, DescriptorSystem):
            embedding = descriptor_embedding(
                assembled, own_basis, own_samples, np.append(control_scales, np.ones(count))
            )
            if embedding is None:
                return project_calls(system, basis, samples, control_scales)
            assembled = assembled.inner
        elif isinstance(assembled, StateMassSystem):
            integrals = assembled.integrals
            assembled = assembled.inner
            embedding = plain_embedding(assembled, own_basis)
            if basis.kind == WHOLE:  # this keeps the mass sparse
                embedding = embedding._replace(test=own_basis.vectors)
        else:
            embedding = plain_embedding(assembled, own_basis)
    embedding = embedding.with_parameters(basis, count) if count else embedding
    reduced = project_embedded(assembled, embedding, system.problem, samples, control_scales)
    return ReducedStateMass(reduced, integrals, embedding, samples) if integrals else reduced


def _project_array_system(
    system: ArraySystem, basis: Basis, samples: Points, control_scales: Array
) -> ReducedSystem:
    if system.collective and system.comm.size > 1:
        raise InputError(
            f"{type(system.model).__name__} overrides rhs or running_cost of a model whose mesh is split "
            "over the ranks. Write the change in UFL, as a FormModel, or run on one rank."
        )
    inherited = None
    if system.inherited is not None and (system.inherits("rhs") or system.inherits("running_cost")):
        inherited = project(system.inherited, basis, samples, control_scales)
    with system.guard():
        return project_arrays(system, basis, samples, control_scales, inherited)
