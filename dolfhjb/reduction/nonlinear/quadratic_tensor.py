"""The exact projection of a term that is quadratic in the state and the control, such as convection."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors, summed
from dolfhjb.systems.element_sum import ElementSum

_MOST_TRACED = 30  # entries of w. A program's Jacobian takes their fourth power, and the tensor's their third


class QuadraticTensor:
    """The function with entries w' hessians[:, :, i] w / 2. It stands in for a reduced ``ElementSum``."""

    is_autonomous = True

    def __init__(self, hessians: Array) -> None:
        self.hessians, self._pairs = hessians, np.triu_indices(len(hessians))
        self._of_pairs = hessians[self._pairs] / (1 + np.equal(*self._pairs))[:, None]

    def value(self, w: Array, t: Any) -> Array:
        return (w[:, self._pairs[0]] * w[:, self._pairs[1]]) @ self._of_pairs

    def traced(self, w: Any, clock: Callable[..., Any]) -> Any:
        if len(self.hessians) > _MOST_TRACED:
            w.recorder.refuse("matrix products are faster than a program of this size")
        return self.value(w, None)

    def jacobian(self, w: Array, t: Array) -> Array:
        return np.tensordot(w, self.hessians, 1)

    def curvature(self, w: Array, t: Array, weights: Array) -> Array:
        return np.tensordot(weights, self.hessians, (1, 2))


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
