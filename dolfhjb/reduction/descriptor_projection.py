"""The projection of a descriptor system, term by term wherever its algebraic unknowns allow that.

The test vectors are the multipliers of the duals, so an algebraic unknown that enters linearly, such as a
pressure, drops out. One that is affine in the state becomes part of the trial vectors. A trial at the samples
shows whether either holds. If neither does, or if the lifting varies in time, the full force is called.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import Points
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.fem_projection import Embedding
from dolfhjb.systems.descriptor.system import DescriptorSystem

_TRIALS = 12
_AGREEMENT = 1e-8


def descriptor_embedding(
    system: DescriptorSystem, basis: Basis, samples: Points, control_scales: Array
) -> Embedding | None:
    """Into the inner system, if there is one. Local."""
    z, u, t = (part[:: 1 + len(part) // _TRIALS] for part in samples)
    u = u + control_scales * np.random.default_rng(0).uniform(-0.1, 0.1, u.shape)
    with np.errstate(all="ignore"):
        forces = system.force(basis.states(z), u, t) @ basis.duals.T
        costs = system.cost(basis.states(z), u, t)
        for with_algebraic in (False, True):
            embedding = _embedding(
                system,
                basis,
                np.append(np.abs(z).max(axis=0) + np.abs(z).max(), control_scales),
                with_algebraic,
            )
            whole = (embedding.origin + np.hstack([z, u]) @ embedding.trial)[:, : system.inner.size]
            force = system.inner.force(whole, u, t)
            is_steady = np.allclose(
                system.lifting.parts(t), system.lifting.parts(t[:1] * 0), rtol=1e-12, atol=0
            )
            allowed = _AGREEMENT * (np.abs(force) @ np.abs(embedding.test).T).max()
            if (
                is_steady
                and np.abs(force @ embedding.test.T - forces).max() <= allowed
                and np.abs(system.inner.cost(whole, u, t) - costs).max() <= _AGREEMENT * np.abs(costs).max()
            ):
                return embedding
    return None


def _embedding(system: DescriptorSystem, basis: Basis, sizes: Array, with_algebraic: bool) -> Embedding:
    r, m = basis.size, len(system.problem.controls)
    moves = np.vstack([np.zeros(r + m), np.diag(sizes)])
    at = (basis.states(moves[:, :r]), moves[:, r:], np.zeros(len(moves)))
    whole = np.hstack([(system.completed if with_algebraic else system.lifted)(*at).y, moves[:, r:]])
    centre = Points(*(part[:1].repeat(r, axis=0) for part in system.completed(*(part[:1] for part in at))))
    test = system.elimination.multipliers(
        centre, np.pad(basis.duals, ((0, 0), (0, len(system.structure.algebraic))))
    )
    return Embedding((whole[1:] - whole[0]) / sizes[:, None], test, whole[0])
