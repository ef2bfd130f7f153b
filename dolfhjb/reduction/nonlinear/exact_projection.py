"""The exact projection of a term that is quadratic in the state and the control, such as convection."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, batches, shared_errors, summed
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.quadratic_tensor import QuadraticTensor

_ENTRIES_AT_ONCE = 1_000_000  # of the basis on the elements


def exact_projection(
    comm: Comm, term: ElementSum, basis: Array, test_basis: Array, sizes: Array, is_split: bool
) -> tuple[Array, Array, QuadraticTensor]:
    """The value and the slope at zero, and the rest. ``sizes`` are those of the coordinates. Collective.

    If the elements are not split over the ranks, the basis is shared out instead.
    """
    size = len(basis)
    vectors = range(size) if is_split else range(comm.rank, size, comm.size)
    affine = np.zeros((1 + size, len(test_basis)))
    hessians = np.zeros((size, size, len(test_basis)))
    with shared_errors(comm):
        for elements in batches(range(term.count), _ENTRIES_AT_ONCE / (size * term.integrand.inputs)):
            _add_terms(term.take(np.array(elements)), basis, test_basis, sizes, vectors, affine, hessians)
    affine = summed(comm, affine) if is_split else affine
    return affine[0], affine[1:], QuadraticTensor(summed(comm, hessians))


def _add_terms(
    term: ElementSum,
    basis: Array,
    test_basis: Array,
    sizes: Array,
    vectors: range,
    affine: Array,
    hessians: Array,
) -> None:
    """Add a sum's value and slope to ``affine``, and its curvature along ``vectors`` to ``hessians``."""
    size = len(basis)
    t = np.zeros(1)
    read = np.unique(term.trial.indices)
    written = np.unique(term.test.indices)
    term = term.restricted(read, written)
    basis = basis[:, read]
    tests = test_basis[:, written].T
    trial = (term.trial @ basis.T).reshape(term.count, term.integrand.inputs, size)
    scatter = term.test.T.tocsr()

    def projected(blocks: Array, first: int) -> Array:
        return (scatter @ (blocks @ trial[:, :, first:]).reshape(-1, size - first)).T @ tests

    zero = np.zeros((1, len(read)))
    at_zero = term.integrand.first(term.inputs(zero), t)[0]
    affine += np.vstack([term.value(zero, t) @ tests, projected(at_zero, 0)])
    for j in vectors:
        moved = term.integrand.first(term.inputs(sizes[j] * basis[[j]]), t)[0]
        hessians[j, j:] += projected((moved - at_zero) / sizes[j], j)
        hessians[j + 1 :, j] = hessians[j, j + 1 :]
