"""The exact projection of a term that is quadratic in the state and the control, such as convection."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors, summed
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.quadratic_tensor import QuadraticTensor


def exact_projection(
    comm: Comm, term: ElementSum, basis: Array, test_basis: Array, sizes: Array, is_split: bool
) -> tuple[Array, Array, QuadraticTensor]:
    """The value and the slope at zero, and the rest. ``sizes`` are those of the coordinates. Collective.

    If the elements are not split over the ranks, the basis is shared out instead.
    """
    size, integrand, t = len(basis), term.integrand, np.zeros(1)
    trial = (term.trial @ basis.T).reshape(term.count, integrand.inputs, size)
    zero, hessians = np.zeros((1, basis.shape[1])), np.zeros((size, size, len(test_basis)))
    scatter = term.test.T.tocsr()

    def projected(blocks: Array, first: int) -> Array:
        return (scatter @ (blocks @ trial[:, :, first:]).reshape(-1, size - first)).T @ test_basis.T

    with shared_errors(comm):
        at_zero = integrand.first(term.inputs(zero), t)[0]
        for j in range(size) if is_split else range(comm.rank, size, comm.size):
            blocks = (integrand.first(term.inputs(sizes[j] * basis[[j]]), t)[0] - at_zero) / sizes[j]
            hessians[j, j:] = hessians[j:, j] = projected(blocks, j)
        affine = np.vstack([term.value(zero, t) @ test_basis.T, projected(at_zero, 0)])
    affine = summed(comm, affine) if is_split else affine
    return affine[0], affine[1:], QuadraticTensor(summed(comm, hessians))
