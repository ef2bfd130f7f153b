"""Step a batch of states under held controls, with the step's cost and its derivatives."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.schemes import ExponentialScheme, ImplicitScheme, Scheme, row_size
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import DENSE_LIMIT, Dynamics, LinearPart, Points, System

# Data are read at least this share of a step inside it, so that a jump at its end is seen from one side.
INSIDE = 1e-9
MAX_HALVINGS = 16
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


class Step:
    """A step that was taken. Rows that blew up end in NaN."""

    def __init__(self, dynamics: Dynamics, start: Points, length: float, slack: float) -> None:
        self.dynamics, self.start, self.length, self.slack = dynamics, start, length, slack
        self.end = start.y
        self.substeps: list[Substep] = []
        #: How often the linear part was renewed. The substeps then hold factors of their own.
        self.renewals = 0

    def entries(self) -> int:
        """About how many numbers it keeps alive. A substep begins where another ended."""
        stages = sum(stage.size for substep in self.substeps for stage in substep.stages[1:])
        return stages + self.renewals * _FACTOR_ENTRIES * self.dynamics.size

    def converted(
        self, convert: Callable[[Array], Array], start: Array | None = None, end: Array | None = None
    ) -> "Step":
        """With each of its states converted once. The start and the end may be given as converted already."""
        known = {id(self.start.y): start, id(self.end): end}

        def once(states: Array) -> Array:
            if (result := known.get(id(states))) is None:
                result = known[id(states)] = convert(states)
            return result

        other = Step(self.dynamics, self.start._replace(y=once(self.start.y)), self.length, self.slack)
        other.end = once(self.end)
        other.substeps = [part._replace(stages=list(map(once, part.stages))) for part in self.substeps]
        return other

    def stage(self, substep: Substep, i: int, of_force: bool = False) -> Points:
        times = substep.scheme.force_times if of_force else substep.scheme.times
        delay = inside(substep.offset + times[i] * substep.length, self.length)
        return Points(substep.stages[i], self.start.u[substep.rows], self.start.t[substep.rows] + delay)

    def quadrature(self, substep: Substep) -> Iterator[tuple[int, float]]:
        """The stages that enter the cost, with their discounted weights."""
        rate = self.dynamics.problem.discount
        for i, (time, weight) in enumerate(zip(substep.scheme.times, substep.scheme.weights, strict=True)):
            if weight:
                yield i, weight * substep.length * np.exp(-rate * (substep.offset + time * substep.length))

    def cost(self) -> Array:
        """The cost of each row, discounted to the beginning of the step."""
        total = np.where(np.isfinite(self.end).all(axis=1), 0.0, np.nan)
        with np.errstate(all="ignore"):
            for substep in self.substeps:
                for i, weight in self.quadrature(substep):
                    total[substep.rows] += weight * self.dynamics.cost(*self.stage(substep, i))
        return total

    def gradient(self, costate: Array) -> Array:
        """The derivative of cost + costate . end by (y, u), of shape (n, d + m)."""
        gradient = np.hstack([costate, np.zeros_like(self.start.u)])
        for substep in reversed(self.substeps):
            self._adjoint(substep, gradient)
        return gradient

    def _adjoint(self, substep: Substep, gradient: Array) -> None:
        system, rows, size = self.dynamics, substep.rows, self.dynamics.size
        assert isinstance(system, System)

        def state_part(derivative: Array) -> Array:
            gradient[rows, size:] += derivative[:, size:]
            return derivative[:, :size]

        def pullback(i: int, weights: Array) -> Array:
            return state_part(system.force_pullback(*self.stage(substep, i, of_force=True), weights))

        loads = [np.zeros_like(stage) for stage in substep.stages]
        for i, weight in self.quadrature(substep):
            loads[i] = state_part(weight * system.cost_gradient(*self.stage(substep, i)))
        gradient[rows, :size] = substep.scheme.adjoint(pullback, gradient[rows, :size], loads)


class Stepper:
    """Takes steps of any length. A row's result depends on that row alone.

    Where the explicit part of a step is inaccurate the step is halved, and where it is unstable the linear
    part is renewed at the present state. A row that still fails after ``max_halvings`` has blown up.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        scales: Scales,
        *,
        schemes: "Schemes | None" = None,
        max_halvings: int = MAX_HALVINGS,
    ) -> None:
        """``schemes`` lets several steppers share their factorisations."""
        self.dynamics, self.scales, self._max_halvings = dynamics, scales, max_halvings
        self._default_schemes = schemes or Schemes(dynamics)

    def step(self, y: Array, u: Array, t: Array, dt: float, slack: float = 1.0) -> Step:
        """``slack`` multiplies the error that is allowed."""
        step = Step(self.dynamics, Points(y, u, t), dt, slack)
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
        y, u, t = start
        scheme, force = schemes.of_length(length), self.dynamics.force
        attempt = scheme.advance(
            lambda i, stage: force(
                stage, u, t + inside(offset + scheme.force_times[i] * length, step.length)
            ),
            y,
        )
        weights, tolerance = self.scales.error_weights(y, attempt.end), step.slack * scheme.tolerance
        error = attempt.error(weights, tolerance)
        renewable = schemes is self._default_schemes and not self.dynamics.affine
        if renewable and not self.dynamics.has_multipliers:
            error[attempt.frozen(weights)] = np.inf
        last_try = halvings == self._max_halvings
        good = error <= (scheme.unstable if last_try else tolerance)
        if good.all():
            step.substeps.append(Substep(rows, scheme, offset, length, attempt.stages))
            return attempt.end
        if good.any():
            step.substeps.append(
                Substep(rows[good], scheme, offset, length, [s[good] for s in attempt.stages])
            )
        end, before = np.where(good[:, None], attempt.end, np.nan), row_size(y)
        retry = ~good & np.isfinite(before) & (not last_try)
        # A mild instability shows only as halvings that do not help.
        # Convection is not stiff, and a halving is far cheaper than new factors of its saddle point matrix.
        may_halve = ((error <= scheme.unstable) | self.dynamics.has_multipliers) & (halvings % 5 < 4)
        stiff = retry & ~may_halve & (before > 0) & renewable
        if stiff.any():  # the layer that a jump of a boundary value sets off is the same under any W
            stiff &= ~(np.isfinite(error) & (attempt.explicit_error(weights) <= tolerance))
        for i in np.flatnonzero(stiff):
            point = Points(y[[i]], u[[i]], t[[i]])
            local = Schemes(self.dynamics, point._replace(t=point.t + inside(offset, step.length)))
            step.renewals += 1
            end[i] = self._cover(step, local, rows[[i]], point, offset, length, halvings)
        if (split := retry & ~stiff).any():
            rows, start, half = rows[split], Points(y[split], u[split], t[split]), length / 2
            middle = self._cover(step, schemes, rows, start, offset, half, halvings + 1)
            start = start._replace(y=middle)  # a renewed linear part does not hold there any more
            end[split] = self._cover(
                step, self._default_schemes, rows, start, offset + half, half, halvings + 1
            )
        return end


class Schemes:
    """The schemes of the linear part at one point, or of the default one, for the step lengths used last."""

    def __init__(self, dynamics: Dynamics, at: Points | None = None) -> None:
        self.dynamics, self._at = dynamics, at
        self._recent: OrderedDict[float, Scheme] = OrderedDict()

    @cached_property
    def _linear(self) -> LinearPart:
        return self.dynamics.linear_part(self._at)

    def of_length(self, length: float) -> Scheme:
        key, dense = float(f"{length:.11g}"), self.dynamics.size <= DENSE_LIMIT
        if key not in self._recent:
            if len(self._recent) >= np.clip(_KEPT_UNKNOWNS // self.dynamics.size, 6, 20):
                self._recent.popitem(last=False)
            self._recent[key] = (ExponentialScheme if dense else ImplicitScheme)(
                self.dynamics, self._linear, key
            )
        self._recent.move_to_end(key)
        return self._recent[key]
