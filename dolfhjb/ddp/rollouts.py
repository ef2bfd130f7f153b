"""Paths of the reduced system, run side by side."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import kernel
from dolfhjb._support.parallel import batches
from dolfhjb.ddp.end_cost import EndCost
from dolfhjb.ddp.quadratics import Quadratic
from dolfhjb.discrete.compiled.stepper import CompiledStepper
from dolfhjb.discrete.stepping import Stepper
from dolfhjb.dynamics.system import Points, ReducedSystem

# (steps taken, which runs, their states, their times) -> (controls, which of them end here)
Steering = Callable[[int, Array, Array, Array], tuple[Array, Array]]

_COSTS_AT_ONCE = 2000
_MAX_HALVINGS = 10
#: From this size on, a nonlinear reduced model that cannot be compiled takes seconds for each path.
_COSTLY_SIZE = 64
_ROUGH_SLACK = 30.0  # on an error estimate of second order, for steps of fourth
_BLOW_UP = 1e12  # times the scale of the state


class Path(NamedTuple):
    """States (n + 1, r) and controls (n, m) from step ``first`` on, with the cost after them if it is known.

    ``cost`` is that of its steps, and ``weight`` the discount factor at its end. A path that blew up is cut
    before that, and costs infinity.
    """

    first: int
    z: Array
    u: Array
    cost: float = 0.0
    weight: float = 1.0
    end: Quadratic | EndCost | None = None
    #: The cost of each step, discounted to its beginning.
    step_costs: Array = np.empty(0)

    @property
    def whole(self) -> bool:
        return self.cost < np.inf

    @property
    def total(self) -> float:
        return self.cost + (self.weight * self.end.at(self.z[-1]).value if self.end else 0.0)


class Integrator:
    """Steps a reduced system at the solver's time step. With ``end``, the problem has a final time."""

    def __init__(self, system: ReducedSystem, dt: float, end: EndCost | None = None) -> None:
        self.end = end
        #: Whether steps are so dear that paths are only optimised roughly.
        self.is_costly = system.size >= _COSTLY_SIZE and not (system.linear_quadratic or system.programs)
        self.slack = _ROUGH_SLACK if self.is_costly else 1.0
        self.system, self.dt, self.box = system, dt, system.problem.controls
        self.decay = float(np.exp(-system.problem.discount * dt))
        self._limit = _BLOW_UP * system.scales.state.max()
        self._batched = Stepper(system, system.scales, max_halvings=_MAX_HALVINGS)
        self.stepper: Stepper | CompiledStepper = self._batched
        if system.programs:
            self.stepper = CompiledStepper(system, system.scales, dt, _MAX_HALVINGS)

    def run(
        self, starts: Array, firsts: Array, lengths: Array, steer: Steering, slack: float = 1.0
    ) -> list[Path]:
        """Run each start from its first step, for its length or until ``steer`` ends it."""
        z = np.empty((lengths.max() + 1, *starts.shape))
        u = np.empty((lengths.max(), len(starts), len(self.box)))
        costs = np.zeros((lengths.max(), len(starts)))
        z[0], lengths, whole = starts, lengths.copy(), np.ones(len(starts), bool)
        runs, state = np.arange(len(starts)), np.ascontiguousarray(starts)
        slack = max(slack, self.slack)
        is_compiled = self.system.programs and self.system.programs.are_quick(len(starts))
        stepper = self.stepper if is_compiled else self._batched
        for k in range(len(u)):
            t = (firsts[runs] + k) * self.dt
            control, ending = steer(k, runs, state, t)
            step = stepper.step(state, control, t, self.dt, slack)
            z[k + 1, runs], u[k, runs] = (state := step.end), control
            if is_compiled:
                costs[k, runs] = step.cost()
            finite = np.abs(state).max(axis=1) < self._limit
            going = finite & ~ending & (lengths[runs] > k + 1)
            if not going.all():
                lengths[runs[~going]], whole[runs] = k + finite[~going], finite
                runs, state = runs[going], state[going]
                if not len(runs):
                    break
        if not is_compiled:  # a few large batches take far fewer calls of the model
            steps, runs = np.nonzero((np.arange(len(u))[:, None] < lengths) & whole)
            for part in batches(range(len(steps)), _COSTS_AT_ONCE):
                at, i = steps[part], runs[part]
                step = stepper.step(z[at, i], u[at, i], (firsts[i] + at) * self.dt, self.dt, slack)
                costs[at, i] = step.cost()
        return self._paths(firsts, lengths, whole, z, u, costs)

    def run_schedules(
        self, starts: Array, firsts: Array, lengths: Array, offsets: Array, gains: Array
    ) -> list[Path]:
        """Run under u = offsets[k, i] + gains[k, i] z, clipped to the box, at step k of run i."""
        if isinstance(self.stepper, CompiledStepper):
            reached, bounds = lengths.copy(), np.array([self.box.lower, self.box.upper])
            runs = self.stepper.follow(starts, firsts * self.dt, reached, offsets, gains, bounds, self._limit)
            return self._paths(firsts, reached, reached == lengths, *runs)

        def steer(k: int, runs: Array, z: Array, t: Array) -> tuple[Array, Array]:
            u = offsets[k, runs] + (gains[k, runs] @ z[:, :, None])[..., 0]
            return np.minimum(np.maximum(u, self.box.lower), self.box.upper), np.zeros(len(runs), bool)

        return self.run(starts, firsts, lengths, steer)

    def _paths(
        self, firsts: Array, lengths: Array, whole: Array, z: Array, u: Array, costs: Array
    ) -> list[Path]:
        totals = self.decay ** np.arange(len(costs)) @ costs
        totals[~(whole & np.isfinite(totals))] = np.inf
        return [
            Path(
                first,
                z[: n + 1, i].copy(),
                u[:n, i].copy(),
                totals[i],
                self.decay**n,
                None,
                costs[:n, i].copy(),
            )
            for i, (first, n) in enumerate(zip(firsts.tolist(), lengths.tolist(), strict=True))
        ]

    def points(self, path: Path) -> Points:
        return Points(path.z[:-1], path.u, (path.first + np.arange(len(path.u))) * self.dt)

    def to_go(self, costs: Array, after: float) -> Array:
        """The discounted sum of ``costs`` and ``after``, from each step on."""
        return _discounted_sums(costs, after, self.decay)


@kernel
def _discounted_sums(costs: Array, after: float, decay: float) -> Array:
    sums = np.empty(len(costs))
    for k in range(len(costs) - 1, -1, -1):
        sums[k] = after = costs[k] + decay * after
    return sums


def follow_affine(integrator: Integrator, offsets: Array, gain: Array, starts: Array) -> list[Path]:
    """From step 0 on, under u = offsets[k] + gain z, clipped to the box."""
    shape = len(offsets), len(starts), 1
    gains = np.tile(gain, (*shape, 1))
    firsts, lengths = np.zeros(len(starts), int), np.full(len(starts), len(offsets))
    return integrator.run_schedules(starts, firsts, lengths, np.tile(offsets[:, None], shape[1:]), gains)


def follow(
    integrator: Integrator, law: Callable[[Array, Array], Array], starts: Array, first: int, length: int
) -> list[Path]:
    count = len(starts)
    never = np.zeros(count, bool)
    return integrator.run(
        starts, np.full(count, first), np.full(count, length), lambda k, runs, z, t: (law(z, t), never[runs])
    )
