"""Reduce nonlinear terms, so that their cost does not grow with the mesh.

A quadratic force becomes an exact tensor. Any other term becomes its exact Taylor polynomial at one point,
plus a weighted sum of the remainder over a few elements. The point is the cheapest one known: that is where a
controller takes the state, and where an error would be paid for longest.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, batches, shared_errors, summed
from dolfhjb.dynamics.box import Box, idle_control
from dolfhjb.dynamics.system import Points
from dolfhjb.reduction.nonlinear.empirical_quadrature import Training, fit_elements, taylor
from dolfhjb.reduction.nonlinear.exact_projection import exact_projection
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.gradient_sum import with_gradient, without_gradient
from dolfhjb.systems.semilinear import Terms

# A sum over this many elements or fewer is kept as it is, unless the model has more unknowns than that.
_KEEP_WHOLE, _SMALL_MODEL = 400, 1000
_CENTRES = 60  # the samples among which the cheapest point is sought
_COSTS_AT_ONCE = 8
# The number of training points grows with the basis.
_LEAST_POINTS, _POINTS_PER_VECTOR, _MOST_POINTS = 40, 6, 300
# A sample moves by a share from these ranges towards another, and then away from the centre.
_TOWARDS_OTHER = (-0.2, 0.6)
_FROM_CENTRE = (-0.5, 0.3)
# It then gets noise of this share of the samples' spread, which is at least the second share of their size.
_NOISE, _LEAST_SPREAD = 0.15, 0.01


class HyperReduction:
    """Adds full sums to reduced terms. Collective.

    Parameters
    ----------
    comm : Comm
        The ranks over which the elements of the sums are split.
    basis : array
        It takes reduced states and controls to the vectors that this rank's elements read.
    unknowns : int
        The number of the full model's states and controls.
    samples : Points
        Typical reduced points, around which the sums are fitted.
    box, control_scales
        The bounds of the controls, and their typical sizes.
    cost : callable
        The full running cost, at reduced points and their times.
    """

    def __init__(
        self,
        comm: Comm,
        basis: Array,
        unknowns: int,
        samples: Points,
        box: Box,
        control_scales: Array,
        cost: Callable[..., Array],
    ) -> None:
        self._comm = comm
        self._basis = basis
        self._unknowns = unknowns
        self._samples = samples
        self._box = box
        self._control_scales = control_scales
        self._cost = cost
        #: The largest relative error of the fits so far.
        self.error = 0.0

    def exact_force(
        self, affine: Terms, sums: list[ElementSum], test_basis: Array, helpers: Comm
    ) -> tuple[Terms, list[ElementSum]]:
        """With the sums that become tensors, and the others.

        ``helpers`` are all ranks that make this call, whether the sums are split over them or not.
        """
        matrix = affine.matrix.copy()
        constant = np.zeros(len(test_basis))
        others = []
        tensors: list[Any] = []
        for term in sums:
            if not self._suits_a_tensor(term):
                others.append(term)
                continue
            is_split = self._comm.size > 1
            value, slope, tensor = exact_projection(
                helpers, term, self._basis, test_basis, self._sizes, is_split
            )
            tensors.append(tensor)
            matrix += slope
            constant += value
        return Terms(matrix, affine.data.mapped(constant.__add__), tensors), others

    def force(self, affine: Terms, sums: list[ElementSum], test_basis: Array) -> Terms:
        """The ``affine`` terms, with these sums of the force added."""
        matrix = affine.matrix.copy()
        constant = np.zeros(len(test_basis))
        kept = list(affine.sums)
        for term in sums:
            if self._is_small(term):
                kept.append(term.projected(self._basis, test_basis).gathered(self._comm))
                continue
            few, centre, value, slope = self._fit(term, test_basis)
            kept.append(few)
            matrix += slope
            constant += value - centre @ slope
        return Terms(matrix, affine.data.mapped(constant.__add__), kept)

    def cost(self, quadratic: Terms, sums: list[ElementSum]) -> Terms:
        """The ``quadratic`` terms, with these sums of the cost added."""
        matrix = quadratic.matrix.copy()
        constant = np.zeros(len(self._basis) + 1)
        kept = []
        one = np.ones((1, 1))
        for term in sums:
            if self._is_small(term):
                kept.append(term.projected(self._basis, one).gathered(self._comm))
                continue
            # One number a point would not determine the weights, so the gradient is fitted along with it.
            sizes = self._sizes
            test_basis = scipy.linalg.block_diag(sizes[:, None] * self._basis, one)
            few, centre, value, slope = self._fit(with_gradient(term), test_basis)
            kept.append(without_gradient(few))
            gradient = value[:-1] / sizes
            hessian = slope[:, :-1] / sizes
            matrix += (hessian + hessian.T) / 2
            constant[:-1] += gradient - hessian @ centre
            constant[-1] += value[-1] - gradient @ centre + centre @ hessian @ centre / 2
        return Terms(matrix, quadratic.data.mapped(constant.__add__), kept)

    def _suits_a_tensor(self, term: ElementSum) -> bool:
        if self._is_small(term) and len(self._basis) ** 2 > summed(self._comm, term.trial.shape[0]):
            return False
        return term.is_autonomous and term.integrand.degree <= 2

    def _is_small(self, term: ElementSum) -> bool:
        most = _KEEP_WHOLE if self._unknowns <= _SMALL_MODEL else len(self._basis)
        return summed(self._comm, term.count) <= most

    def _fit(self, term: ElementSum, test_basis: Array) -> "_Fit":
        for centre, time in zip(*self._centres, strict=True):
            training = Training(self._basis, centre[None], time[None], *self._training_points)
            value, slope = taylor(self._comm, term, test_basis, training)
            if np.isfinite(value).all() and np.isfinite(slope).all():  # a root has no tangent at zero
                break
        few, error = fit_elements(self._comm, term, test_basis, training, value, slope)
        self.error = max(self.error, error)
        with shared_errors(self._comm), np.errstate(all="ignore"):
            few_value = few.value(training.centre, training.centre_time)[0]
            few_slope = few.jacobian(training.centre, training.centre_time)[0]
        return _Fit(few, centre, value - few_value, slope - few_slope)

    @cached_property
    def _centres(self) -> tuple[Array, Array]:
        """The origin and some of the samples, cheapest first, and their times."""
        y, u, t = (part[:: math.ceil(len(part) / _CENTRES)] for part in self._samples)
        y = np.vstack([np.zeros(y.shape[1]), y])
        u = np.vstack([idle_control(self._box), u])
        t = np.append(0.0, t)
        groups = batches(range(len(t)), _COSTS_AT_ONCE)
        with np.errstate(all="ignore"):
            costs = [self._cost(np.hstack([y[rows], u[rows]]), t[rows]) for rows in groups]
        order = np.argsort(np.concatenate(costs), kind="stable")
        return np.hstack([y, u])[order], t[order]

    @cached_property
    def _sizes(self) -> Array:
        """The typical size of each entry of a point: one for all states, and one for each control."""
        y, u, _ = self._samples
        return np.append(
            np.full(y.shape[1], np.abs(y).max() or 1.0),
            np.maximum(np.abs(u).max(axis=0), self._control_scales),
        )

    @cached_property
    def _training_points(self) -> tuple[Array, Array]:
        """Points at, between and somewhat beyond the samples, and on the way to the centre, with times."""
        random = np.random.default_rng(0)
        samples = self._samples
        count = min(_MOST_POINTS, _LEAST_POINTS + _POINTS_PER_VECTOR * len(self._basis))
        own, other = (np.resize(random.permutation(len(samples.t)), count) for _ in range(2))
        known = np.hstack([samples.y, samples.u])
        centre = self._centres[0][0]
        towards_other = random.uniform(*_TOWARDS_OTHER, (count, 1))
        points = known[own] + towards_other * (known[other] - known[own])
        points += random.uniform(*_FROM_CENTRE, (count, 1)) * (points - centre)
        spread = np.maximum(np.abs(known - centre).max(axis=0), _LEAST_SPREAD * self._sizes)
        points += _NOISE * spread * random.standard_normal(points.shape)
        points[::3] = known[own[::3]]  # a third are samples as they are
        points[:, -len(self._box) :] = self._box.clip(points[:, -len(self._box) :])
        return points, samples.t[own]


class _Fit(NamedTuple):
    """A weighted sum over a few elements, and what it lacks in value and slope at the centre."""

    few: ElementSum
    centre: Array
    value: Array
    slope: Array
