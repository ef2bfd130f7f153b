"""Step a batch of states under held controls, with the step's cost and its derivatives."""

import copy
import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import UNSPLIT
from dolfhjb.discrete.domain import Domain, StagePoints
from dolfhjb.discrete.schemes import Attempt, ExponentialScheme, ImplicitScheme, Scheme
from dolfhjb.discrete.stiffness import is_wrong_at, leaping_entries, suspect_entries, with_trace_species
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import DENSE_LIMIT, Dynamics, LinearPart, Points, System

# Data are read at least this share of a step inside it, so that a jump at its end is seen from one side.
INSIDE = 1e-9
# Any number of substeps may be halved this often.
MAX_HALVINGS = 16
# Fast transients need shorter substeps. A row gets this many of them in a step, so that every step ends.
SHORT_SUBSTEPS = 2000
# No substep is halved more often than this, or is shorter than this share of the time since its step began.
DEEPEST_HALVING = 60
SHORTEST_SHARE = 2.0**-40
# Derivatives that grow by more than this factor in one substep may show an instability of the scheme.
SUSPECT_GROWTH = 5.0
# What forming a scheme was measured to cost, in multiplications. An exponential one takes the first figure
# times the cube of the unknowns. An implicit one takes the second, up to a few hundred unknowns.
_DENSE_COST, _SPARSE_COST = 40, 2e7
_SMALL_STAGE = 2000  # entries, below which a call of the model takes longer than its arithmetic
_FACTOR_ENTRIES = 500  # for each unknown, as in the LU factors of a flow
_KEPT_UNKNOWNS = 1_000_000  # over the kept factorisations, which take about a kilobyte for each


def inside(delay: float, dt: float) -> float:
    """The time after the beginning of a step at which data are read for a stage at ``delay``."""
    return min(max(delay, INSIDE * dt), (1 - INSIDE) * dt)


class Substep(NamedTuple):
    """An accepted part of a step for some rows. It begins ``offset`` after the step does."""

    rows: Array
    scheme: Scheme
    offset: float
    length: float
    stages: list[Array]

    def of_rows(self, chosen: Array) -> "Substep":
        return self._replace(rows=self.rows[chosen], stages=[stage[chosen] for stage in self.stages])


class Step:
    """A step that was taken. Rows that blew up end in NaN."""

    def __init__(
        self, dynamics: Dynamics, scales: Scales, start: Points, length: float, slack: float
    ) -> None:
        self.dynamics = dynamics
        self.scales = scales
        self.start = start
        self.length = length
        self.slack = slack
        self.end = start.y
        self.substeps: list[Substep] = []
        #: How often the linear part was renewed. The substeps then hold factors of their own.
        self.renewals = 0
        #: For each row, how many more substeps it may take beyond the stepper's ``max_halvings``.
        self.short_substeps_left = np.full(len(start.y), SHORT_SUBSTEPS)
        #: Whether an attempt has left the model's domain.
        self.is_near_edge = False
        #: For each row, the longest substep that the error of its last one lets it expect to stand.
        self.reach = np.full(len(start.y), np.inf)
        #: For each row, the longest substep that the caller allows.
        self.longest = np.full(len(start.y), np.inf)

    def entries(self) -> int:
        """About how many numbers it keeps alive. A substep begins where another ended."""
        stages = sum(len(substep.rows) * (len(substep.stages) - 1) for substep in self.substeps)
        return (stages + self.renewals * _FACTOR_ENTRIES) * self.dynamics.size

    def stage(self, substep: Substep, i: int, of_force: bool = False) -> Points:
        times = substep.scheme.force_times if of_force else substep.scheme.times
        delay = inside(substep.offset + times[i] * substep.length, self.length)
        return Points(substep.stages[i], self.start.u[substep.rows], self.start.t[substep.rows] + delay)

    def quadrature(self, substep: Substep) -> Iterator[tuple[int, float]]:
        """The stages that enter the cost, with their discounted weights."""
        rate = self.dynamics.problem.discount
        for i, (time, weight) in enumerate(zip(substep.scheme.times, substep.scheme.weights, strict=True)):
            if weight:
                yield i, weight * substep.length * math.exp(-rate * (substep.offset + time * substep.length))

    def cost(self) -> Array:
        """The cost of each row, discounted to the beginning of the step."""
        total = np.where(self.dynamics.layout.are_finite(self.end), 0.0, np.nan)
        with np.errstate(all="ignore"):
            for substep in self.substeps:
                total[substep.rows] += sum(self._weighted(self.dynamics.cost, substep).values())
        return total

    def _weighted(
        self, function: Callable[[Array, Array, Array], Array], substep: Substep
    ) -> dict[int, Array]:
        """The terms of the quadrature of ``function``, by their stages. Small stages share one call."""
        weights = dict(self.quadrature(substep))
        stages = [self.stage(substep, i) for i in weights]
        if len(substep.rows) * self.dynamics.size > _SMALL_STAGE:
            values = [function(*stage) for stage in stages]
        else:
            joined = function(*Points.joined(stages))
            values = list(joined.reshape(len(stages), -1, *joined.shape[1:]))
        return {i: weight * value for (i, weight), value in zip(weights.items(), values, strict=True)}

    def gradient(self, costate: Array) -> Array:
        """The derivative of cost + costate . end by (y, u), of shape (n, d + m)."""
        with np.errstate(all="ignore"):
            gradient, growth = self._sweep(costate)
            suspect = (growth > SUSPECT_GROWTH) & self.dynamics.layout.are_finite(self.end)
            if suspect.any():
                other, other_growth = self.renewed(suspect)._sweep(costate)
                # A growth that is the model's own remains, and then the exact derivative is kept.
                was_unstable = suspect & (growth > 2 * other_growth)
                gradient[was_unstable] = other[was_unstable]
        return gradient

    def renewed(self, is_chosen: Array) -> "Step":
        """The same step, in which the chosen rows have the Jacobian for W in each substep. For derivatives.

        A fast reaction that has come to rest leaves no trace in the error estimate, so a step may stand
        although its W is far too soft. Its stages are then right, but its derivatives are unstable.
        """
        other = copy.copy(self)
        other.substeps = []
        for substep in self.substeps:
            chosen = is_chosen[substep.rows]
            if not chosen.all():
                other.substeps.append(substep.of_rows(~chosen))
            for i in np.flatnonzero(chosen):
                single = substep.of_rows(np.array([i]))
                scheme = Schemes(self.dynamics, self.stage(single, 0)).of_length(single.length)
                other.substeps.append(single._replace(scheme=scheme))
        return other

    def _sweep(self, costate: Array) -> tuple[Array, Array]:
        """The gradient by the discrete adjoint, and each row's largest growth of the costate in a substep."""
        gradient = np.hstack([costate, np.zeros_like(self.start.u)])
        growth = np.zeros(len(costate))
        size = costate.shape[1]
        for substep in reversed(self.substeps):
            if self.dynamics.affine or self.dynamics.has_multipliers:  # these have no stiff remainder
                self._adjoint(substep, gradient)
                continue
            rows = substep.rows
            sizes = self.scales.error_weights(substep.stages[0], substep.stages[-1])
            before = self._costate_sizes(gradient[rows, :size], sizes)
            loads = self._adjoint(substep, gradient)
            before += self._costate_sizes(sum(loads[1:], loads[0]), sizes)
            growth[rows] = np.fmax(growth[rows], self._costate_sizes(gradient[rows, :size], sizes) / before)
        return gradient, growth

    def _costate_sizes(self, costates: Array, state_sizes: Array) -> Array:
        sizes = np.broadcast_to(state_sizes, costates.shape)
        return self.dynamics.layout.paired_products(np.abs(costates), sizes)

    def _adjoint(self, substep: Substep, gradient: Array) -> list[Array]:
        """Carry ``gradient`` back over a substep. Return the derivatives of its cost by the stages."""
        system, rows, size = self.dynamics, substep.rows, self.end.shape[1]
        assert isinstance(system, System)

        def state_part(derivative: Array) -> Array:
            if not math.isfinite(derivative.sum()):  # a slope that does not exist, as at a root's zero, is 0
                derivative = np.where(np.isfinite(derivative), derivative, 0.0)
            gradient[rows, size:] += derivative[:, size:]
            return derivative[:, :size]

        def pullback(i: int, weights: Array) -> Array:
            return state_part(system.force_pullback(*self.stage(substep, i, of_force=True), weights))

        loads = [np.zeros_like(stage) for stage in substep.stages]
        for i, term in self._weighted(system.cost_gradient, substep).items():
            loads[i] = state_part(term)
        gradient[rows, :size] = substep.scheme.adjoint(pullback, gradient[rows, :size], loads)
        return loads


class Stepper:
    """Takes steps. A row's result depends on that row alone, up to the tolerance of solves.

    Where the explicit part of a step is inaccurate, or a stage leaves the model's domain, the step is halved.
    Where the linear part W is too soft or too stiff, it is renewed at the present state, as in a Rosenbrock
    method. A row has blown up if it fails in a substep that cannot be halved again.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        scales: Scales,
        *,
        schemes: "Schemes | None" = None,
        max_halvings: int = MAX_HALVINGS,
    ) -> None:
        """``schemes`` lets several steppers share their factorisations.

        Only ``SHORT_SUBSTEPS`` substeps of a row's step may be halved more than ``max_halvings`` times.
        """
        self.dynamics = dynamics
        self.scales = scales.on_parts(dynamics.layout)
        self._max_halvings = max_halvings
        self._default_schemes = schemes or Schemes(dynamics)

    def step(
        self, y: Array, u: Array, t: Array, dt: float, slack: float = 1.0, longest: Array | float = np.inf
    ) -> Step:
        """``slack`` multiplies the error that is allowed. ``longest`` bounds the substeps of each row."""
        step = Step(self.dynamics, self.scales, Points(y, u, t), dt, slack)
        step.longest[:] = longest
        with np.errstate(all="ignore"):
            step.end = self._cover(step, self._default_schemes, np.arange(len(y)), step.start, 0.0, dt, 0)
        return step

    def _cover(
        self,
        step: Step,
        schemes: "Schemes",
        rows: Array,
        start: Points,
        offset: float,
        length: float,
        halvings: int,
    ) -> Array:
        """Carry ``rows`` from ``start`` over a part of the step, and note the substeps that stand."""
        is_renewed = schemes is not self._default_schemes
        is_too_long = length > np.minimum(step.reach, step.longest)[rows]
        if is_too_long.any() and not is_renewed:  # an attempt would be wasted on these rows
            end = np.empty(start.y.shape)
            for chosen, cover in ((is_too_long, self._in_halves), (~is_too_long, self._cover)):
                if chosen.any():
                    end[chosen] = cover(
                        step, schemes, rows[chosen], _some(start, chosen), offset, length, halvings
                    )
            return end
        scheme = schemes.of_length(length)
        at = partial(_stage_points, step, scheme, start, offset, length)
        attempt = self._attempt(step, scheme, start.y, at, length)
        tolerance = step.slack * scheme.tolerance
        weights = self.scales.error_weights(start.y, attempt.end)
        may_be_stiff = not (self.dynamics.affine or self.dynamics.has_multipliers)
        if may_be_stiff:
            weights = with_trace_species(weights, self.scales, attempt, is_renewed)
        error = attempt.error(weights, tolerance)
        if may_be_stiff and (first := attempt.first_stage()):
            suspects = suspect_entries(first, self.scales, scheme.damped_share, weights, step.length)
            if is_renewed:
                suspects &= leaping_entries(first, self.scales, start.y)
            if self.dynamics.layout.any(suspects):
                is_wrong = is_wrong_at(
                    suspects, first, self.scales, self.dynamics, schemes.linear, at(0, start.y), length
                )
                error[is_wrong] = np.inf
        good = error <= tolerance
        if isinstance(scheme, ImplicitScheme):  # its estimate grows with the square of the length
            step.reach[rows] = np.where(good, length * np.sqrt(tolerance / error), np.inf)
        substep = Substep(rows, scheme, offset, length, attempt.stages)
        if halvings > self._max_halvings:
            step.short_substeps_left[rows[good]] -= 1
        if good.all():
            step.substeps.append(substep)
            return attempt.end

        # A jump in the force may never meet the tolerance, so the shortest substep need only be stable.
        is_shortest = self._is_shortest(step, rows, offset, length, halvings)
        good |= is_shortest & (error <= scheme.unstable)
        if good.any():
            step.substeps.append(substep.of_rows(good))
        end = np.where(good[:, None], attempt.end, np.nan)
        to_halve = ~good & ~is_shortest & self.dynamics.layout.are_finite(start.y)

        if not (is_renewed or self.dynamics.affine):
            # A mild instability shows only as halvings that do not help, so every fifth one renews W.
            # Convection is not stiff, and a halving is far cheaper than new factors of its saddle point.
            may_halve = ((error <= scheme.unstable) | self.dynamics.has_multipliers) & (halvings % 5 < 4)
            to_renew = to_halve & ~may_halve
            if to_renew.any():  # the layer that a jump of a boundary value sets off is the same under any W
                to_renew &= ~(np.isfinite(error) & (attempt.explicit_error(weights) <= tolerance))
            for i in np.flatnonzero(to_renew):
                point = _some(start, np.array([i]))
                local = Schemes(self.dynamics, point._replace(t=point.t + inside(offset, step.length)))
                step.renewals += 1
                end[i] = self._cover(step, local, rows[[i]], point, offset, length, halvings)
            to_halve &= ~to_renew

        if to_halve.any():
            points = _some(start, to_halve)
            end[to_halve] = self._in_halves(step, schemes, rows[to_halve], points, offset, length, halvings)
        return end

    def _in_halves(
        self,
        step: Step,
        schemes: "Schemes",
        rows: Array,
        start: Points,
        offset: float,
        length: float,
        halvings: int,
    ) -> Array:
        """Like ``_cover``. A renewed W serves the first half only, which begins where that W was taken."""
        half = length / 2
        end = self._cover(step, schemes, rows, start, offset, half, halvings + 1).copy()
        goes_on = self.dynamics.layout.are_finite(end)
        if goes_on.any():
            middle = _some(start._replace(y=end), goes_on)
            end[goes_on] = self._cover(
                step, self._default_schemes, rows[goes_on], middle, offset + half, half, halvings + 1
            )
        return end

    def _attempt(self, step: Step, scheme: Scheme, y: Array, at: StagePoints, length: float) -> Attempt:
        """One try of the scheme. A row that leaves the model's domain ends in NaN."""
        if not step.is_near_edge:
            attempt = scheme.advance(lambda i, stage: self.dynamics.force(*at(i, stage)), y)
            if self.dynamics.affine or not self._domain.is_left_by(attempt, at):
                return attempt
            step.is_near_edge = True
        return self._domain.advance(scheme, y, at, length, step.length)

    def _is_shortest(self, step: Step, rows: Array, offset: float, length: float, halvings: int) -> Array:
        """For each row, whether this substep cannot be halved again."""
        if halvings == DEEPEST_HALVING or length < SHORTEST_SHARE * offset:
            return np.ones(len(rows), bool)
        return (halvings >= self._max_halvings) & (step.short_substeps_left[rows] <= 0)

    @cached_property
    def _domain(self) -> Domain:
        return Domain(self.dynamics, self.scales)


def _stage_points(
    step: Step, scheme: Scheme, start: Points, offset: float, length: float, i: int, stage: Array
) -> Points:
    """Where the force of stage i is evaluated."""
    delay = inside(offset + scheme.force_times[i] * length, step.length)
    return Points(stage, start.u, start.t + delay)


def _some(points: Points, rows: Array) -> Points:
    return Points(points.y[rows], points.u[rows], points.t[rows])


class Schemes:
    """The schemes of the linear part at one point, or of the default one, for the step lengths used last."""

    def __init__(self, dynamics: Dynamics, at: Points | None = None) -> None:
        self.dynamics, self._at = dynamics, at
        self._recent: OrderedDict[float, Scheme] = OrderedDict()

    @cached_property
    def _uses(self) -> Counter[float]:
        return Counter()

    @property
    def linear(self) -> LinearPart:
        return self._linear

    @cached_property
    def _linear(self) -> LinearPart:
        return self.dynamics.linear_part(self._at)

    def of_length(self, length: float) -> Scheme:
        key = float(f"{length:.11g}")
        if key not in self._recent:
            if len(self._recent) >= self._capacity():
                # The usual length outlasts a burst of halvings.
                usual = max(self._recent, key=self._uses.__getitem__)
                oldest = next(length for length in self._recent if length != usual)
                del self._recent[oldest], self._uses[oldest]
            self._recent[key] = self._cheaper_kind()(self.dynamics, self._linear, key)
        self._recent.move_to_end(key)
        self._uses[key] += 1
        return self._recent[key]

    def _capacity(self) -> int:
        """A Krylov method is quick to set up again, and factors are not."""
        kept = _KEPT_UNKNOWNS if self.dynamics.has_multipliers else _KEPT_UNKNOWNS // 10
        return int(np.clip(kept // self.dynamics.size, 3, 20))

    def _cheaper_kind(self) -> type[ExponentialScheme] | type[ImplicitScheme]:
        """The default W serves all steps, which repays dense matrices. A renewed W serves one substep.

        The costs are counted and not timed, so that all ranks and all machines take the same steps.
        """
        size = self.dynamics.size
        is_used_once = self._at is not None and isinstance(self.dynamics, System)
        takes_parts = self.dynamics.layout is not UNSPLIT
        if takes_parts or size > DENSE_LIMIT or (is_used_once and _DENSE_COST * size**3 > _SPARSE_COST):
            return ImplicitScheme
        return ExponentialScheme
