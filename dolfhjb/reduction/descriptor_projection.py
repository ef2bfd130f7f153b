"""The projection of a descriptor system, term by term wherever its algebraic unknowns allow that.

The test vectors are the multipliers of the duals, so an algebraic unknown that enters linearly, such as a
pressure, drops out. One that is affine in the state becomes part of the trial vectors. The forms show
whether either holds. If neither does, or if the lifting varies in time, the full force is called.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import Points
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.fem_projection import Embedding
from dolfhjb.systems.descriptor.dependence import are_affine, read_by_cost
from dolfhjb.systems.descriptor.system import DescriptorSystem
from dolfhjb.systems.element_sum import entries_read


def descriptor_embedding(
    system: DescriptorSystem, basis: Basis, samples: Points, control_scales: Array
) -> Embedding | None:
    """The affine map from the reduced coordinates to all unknowns of ``system.inner``. Local.

    It is None if the unknowns that are needed are not affine in the coordinates, or vary in time.
    """
    inner = system.inner
    needed = entries_read(inner.force_terms.sums, inner.size) | read_by_cost(inner.cost_terms, inner.size)
    if system.lifting.varies or not are_affine(system.structure, inner.force_terms, needed, may_vary=False):
        return None
    largest = np.abs(samples.y).max(axis=0)
    sizes = np.append(largest + (largest.max() or 1.0), control_scales)
    with np.errstate(all="ignore"):
        embedding = _embedding(system, basis, sizes, bool(needed[system.structure.algebraic].any()))
    # The equations may have no solution that far from the samples.
    return embedding if all(np.isfinite(part).all() for part in embedding) else None


def _embedding(system: DescriptorSystem, basis: Basis, sizes: Array, with_algebraic: bool) -> Embedding:
    """Read the affine map off its values at zero, and at a move of ``sizes`` along each entry of (z, u)."""
    r = basis.size
    m = len(system.problem.controls)
    moves = np.vstack([np.zeros(r + m), np.diag(sizes)])
    at = (basis.states(moves[:, :r]), moves[:, r:], np.zeros(len(moves)))
    fields = system.completed(*at) if with_algebraic else system.lifted(*at)
    images = np.hstack([fields.y, moves[:, r:]])
    trial = (images[1:] - images[0]) / sizes[:, None]

    at_origin = system.completed(*(part[:1] for part in at))
    centre = Points(*(part[:1].repeat(r, axis=0) for part in at_origin))
    loads = np.pad(basis.duals, ((0, 0), (0, len(system.structure.algebraic))))
    test = system.elimination.multipliers(centre, loads)
    return Embedding(trial, test, images[0])
