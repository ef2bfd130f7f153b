"""A term that is quadratic in the state and the control, as a dense tensor."""

from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array


class QuadraticTensor:
    """The function with entries w' hessians[:, :, i] w / 2. It stands in for a reduced ``ElementSum``."""

    is_autonomous = True

    def __init__(self, hessians: Array) -> None:
        self.hessians = hessians
        self._pairs = np.triu_indices(len(hessians))
        is_diagonal = np.equal(*self._pairs)
        self._of_pairs = hessians[self._pairs] / np.where(is_diagonal, 2, 1)[:, None]

    def value(self, w: Array, t: Any) -> Array:
        return (w[:, self._pairs[0]] * w[:, self._pairs[1]]) @ self._of_pairs

    def jacobian(self, w: Array, t: Array) -> Array:
        return np.tensordot(w, self.hessians, 1)

    def curvature(self, w: Array, t: Array, weights: Array) -> Array:
        return np.tensordot(weights, self.hessians, (1, 2))
