"""Choose a few elements, with positive weights, whose sum matches the sum over all of them.

This is energy-conserving sampling and weighting (Farhat, Avery, Chapman and Cortial, 2014), applied to what
remains of a term beyond its tangent. Positive weights keep a dissipative term dissipative.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, on_root, shared_errors, summed
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import coordinate_order
from dolfhjb.reduction.nonlinear.sparse_weights import sparse_weights
from dolfhjb.systems.element_sum import ElementSum

_TOLERANCE = 1e-4
_CANDIDATES = (1200, 3000)  # the least and the most, for a small and a large basis
_MOST_ELEMENTS = 1200
_POINTS_AT_ONCE = 12


class Training(NamedTuple):
    """Points are reduced states followed by their controls. ``basis`` takes them to the full model."""

    basis: Array
    centre: Array
    centre_time: Array
    points: Array
    times: Array


def taylor(comm: Comm, term: ElementSum, test_basis: Array, training: Training) -> tuple[Array, Array]:
    """The projected value and Jacobian of a full sum at the centre. Collective."""
    at = (training.centre @ training.basis, training.centre_time)
    with shared_errors(comm), np.errstate(all="ignore"):
        value = test_basis @ term.value(*at)[0]
        slope = training.basis @ (term.jacobian_matrix(*at) @ test_basis.T)
    return summed(comm, value), summed(comm, slope)


def fit_elements(
    comm: Comm, term: ElementSum, test_basis: Array, training: Training, value: Array, slope: Array
) -> tuple[ElementSum, float]:
    """Fit weights for a few elements of a full sum. Collective.

    Parameters
    ----------
    term : ElementSum
        Over this rank's elements.
    test_basis : array
        The vectors that its value is projected on.
    value, slope : arrays
        The projected sum's tangent at the centre, from ``taylor``.

    Returns
    -------
    few : ElementSum
        The weighted sum in reduced coordinates, alike on all ranks.
    error : float
        Its relative error at the training points.
    """
    with shared_errors(comm), np.errstate(all="ignore"):
        starts = range(0, len(training.times), _POINTS_AT_ONCE)
        batches = [slice(start, start + _POINTS_AT_ONCE) for start in starts]
        own = [
            term.value(training.points[k] @ training.basis, training.times[k]) @ test_basis.T for k in batches
        ]
    totals = summed(comm, np.vstack(own))
    remainders = totals - value - (training.points - training.centre) @ slope
    usable = np.isfinite(remainders).all(axis=1)
    if not usable.any():
        raise InputError(
            "A nonlinear term of the model, or its derivative, is NaN at all the states reached."
        )
    training = training._replace(points=training.points[usable], times=training.times[usable])
    remainders, norms = remainders[usable], np.linalg.norm(remainders[usable], axis=1)
    noise = 1e-9 * np.abs(totals[usable]).max() + 1e-150
    # Each point counts by its relative error, but for those at which the remainder is small.
    emphasis = 1 / np.maximum(norms, max(0.1 * np.quantile(norms, 0.9), noise))
    candidates = _candidates(comm, term, test_basis, training)

    def fit() -> tuple[Array, Array, float]:
        gram, overlap = _normal_equations(candidates, training, remainders, emphasis)
        square = float(((emphasis * norms) ** 2).sum())
        return sparse_weights(gram, overlap, square, _TOLERANCE, _MOST_ELEMENTS)

    chosen, weights, error = on_root(comm, fit)
    return candidates.take(chosen).weighted(weights), error


def _remainders(term: ElementSum, centre: Array, time: Array, points: Array, times: Array) -> Array:
    """What each element gives beyond its tangent at the centre, of shape (n, elements, outputs)."""
    at_centre, at_points = term.inputs(centre), term.inputs(points)
    tangent = np.einsum("eoi,nei->neo", term.integrand.first(at_centre, time)[0], at_points - at_centre)
    return term.integrand.value(at_points, times) - term.integrand.value(at_centre, time) - tangent


def _candidates(comm: Comm, term: ElementSum, test_basis: Array, training: Training) -> ElementSum:
    """The projected sum over elements that are spread over the mesh, whatever the partition.

    They lie more densely where the remainder is large.
    """
    with shared_errors(comm):
        points, centre = training.points[:8] @ training.basis, training.centre @ training.basis
        remainders = _remainders(term, centre, training.centre_time, points, training.times[:8])
    reach = (abs(term.test) @ np.linalg.norm(test_basis, axis=0)).reshape(remainders.shape[1:])
    parts = comm.allgather((np.abs(remainders).sum(axis=0) * reach).sum(axis=1))
    order = coordinate_order(np.vstack(comm.allgather(term.centres)))
    count = int(np.clip(65 * len(training.basis), *_CANDIDATES))
    if len(order) > count:
        importance = np.concatenate(parts)[order]
        shares = np.cumsum(importance + (importance.mean() or 1.0))
        draws = (np.arange(count) + np.random.default_rng(0).random(count)) / count
        order = order[np.unique(np.searchsorted(shares, draws * shares[-1]))]
    start, ascending = sum(map(len, parts[: comm.rank])), np.sort(order)
    own = ascending[(ascending >= start) & (ascending < start + term.count)] - start
    projected = term.take(own).projected(training.basis, test_basis)
    return projected.gathered(comm).take(np.searchsorted(ascending, order))


def _normal_equations(
    term: ElementSum, training: Training, remainders: Array, emphasis: Array
) -> tuple[Array, Array]:
    test = term.test.reshape(term.count, term.integrand.outputs, -1)
    gram, overlap = np.zeros((term.count, term.count), order="F"), np.zeros(term.count)
    for start in range(0, len(emphasis), 4 * _POINTS_AT_ONCE):
        k = slice(start, start + 4 * _POINTS_AT_ONCE)
        local = _remainders(
            term, training.centre, training.centre_time, training.points[k], training.times[k]
        )
        columns = ((local * emphasis[k, None, None]).transpose(1, 0, 2) @ test).reshape(term.count, -1)
        gram = scipy.linalg.blas.dsyrk(1.0, columns.T, 1.0, gram, trans=1, overwrite_c=True)
        overlap += columns @ (remainders[k] * emphasis[k, None]).ravel()
    return np.ascontiguousarray(gram + np.triu(gram, 1).T), overlap
