"""Non-negative least squares with few non-zero weights.

SciPy's ``nnls`` cannot stop at a tolerance, and so takes on every column that helps at all.
"""

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array

_MOST_ROUNDS = 400


def sparse_weights(
    gram: Array, overlap: Array, square: float, tolerance: float, most: int
) -> tuple[Array, Array, float]:
    """Few positive weights w that bring A w near b, given A'A, A'b and b'b: indices, weights, relative error.

    This is Lawson and Hanson's active set method, stopped early. It takes on several columns in a round.
    A b shorter than 1e-3 counts as zero.
    """
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-30 * gram.diagonal().max() + 1e-300))
    gram, overlap = gram / lengths / lengths[:, None], overlap / lengths
    chosen, weights, error = np.zeros(0, int), np.zeros(0), float(square > 1e-6)
    for _ in range(_MOST_ROUNDS):
        gains = overlap - weights @ gram[chosen]
        gains[chosen] = 0.0
        if error <= tolerance or len(chosen) >= most or gains.max() <= 1e-12 * overlap.max():
            break
        new, reached = _distinct_best(gram, gains, 1 + len(chosen) // 12), weights @ overlap[chosen]
        widened = np.append(chosen, new), np.append(weights, np.zeros(len(new)))
        chosen, weights = _settle(gram, overlap, *widened, hasty=True)
        if weights @ overlap[chosen] <= reached:
            chosen, weights = _settle(gram, overlap, *widened, hasty=False)
        error = np.sqrt(max(1 - weights @ overlap[chosen] / square, 0.0))
    if not len(chosen):
        return np.zeros(1, int), np.zeros(1), error
    return chosen, weights / lengths[chosen], error


def _distinct_best(gram: Array, gains: Array, count: int) -> list[int]:
    """The columns of largest gain, skipping those nearly parallel to one already taken."""
    best: list[int] = []
    while len(best) < count and gains.max() > 0:
        best.append(int(np.argmax(gains)))
        gains = np.where(gram[best[-1]] > 0.9, 0.0, gains)
    return best


def _settle(gram: Array, overlap: Array, chosen: Array, weights: Array, hasty: bool) -> tuple[Array, Array]:
    """Drop columns until the least squares weights of the rest are positive.

    Dropping the first whose weight reaches zero on the way never raises the error. Haste drops all at once.
    """
    while len(chosen):
        block = gram[chosen].take(chosen, axis=1)
        block.flat[:: len(chosen) + 1] += 1e-12
        factor = scipy.linalg.cho_factor(block.T, overwrite_a=True, check_finite=False)
        goal = scipy.linalg.cho_solve(factor, overlap[chosen], check_finite=False)
        if (goal > 0).all():
            return chosen, goal
        steps = np.where(goal > 0, np.inf, weights / np.maximum(weights - goal, 1e-300))
        kept = goal > 0 if hasty else steps > steps.min()
        chosen, weights = chosen[kept], (weights + steps.min() * (goal - weights))[kept]
    return chosen, weights
