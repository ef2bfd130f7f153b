"""A reduced system in discrete time, with the runs that trajectory optimisation needs."""

import copy

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.parallel import SerialComm
from dolfhjb._support.partition import Partition
from dolfhjb.ddp.end_cost import EndCost
from dolfhjb.discrete.compiled.stepper import CompiledStepper
from dolfhjb.discrete.model import DiscreteModel, HeldStep
from dolfhjb.discrete.rollout import Outcome, Run, rollout
from dolfhjb.discrete.stepping import Stepper
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.kernels.library import kernels

_MAX_HALVINGS = 10
#: The share of a path's cost to which it is optimised by default. Steps then have their usual error.
FINE_TOLERANCE = 1e-5
_MOST_SLACK = 30.0  # on an error estimate of second order, for steps of fourth
_BLOW_UP = 1e12  # times the scale of the state


class Integrator(DiscreteModel):
    """A reduced system at the solver's time step. Local.

    With ``end``, the problem has a final time. Paths are optimised to the share ``tolerance`` of their cost.
    """

    def __init__(
        self,
        system: ReducedSystem,
        dt: float,
        end: EndCost | None = None,
        deadline: Deadline = NEVER,
        tolerance: float = FINE_TOLERANCE,
    ) -> None:
        super().__init__(system.problem, TimeGrid(dt), system.scales, Partition(SerialComm(), system.size))
        self.system = system
        self.end = end
        self.deadline = deadline
        self.largest_entry = _BLOW_UP * system.scales.state.max()
        self.tolerance = float(np.clip(tolerance, FINE_TOLERANCE, _MOST_SLACK * FINE_TOLERANCE))
        #: The factor on the error that a step may have.
        self.slack = self.tolerance / FINE_TOLERANCE
        self._batched = Stepper(system, system.scales, max_halvings=_MAX_HALVINGS)
        self.stepper: Stepper | CompiledStepper = self._batched
        if system.programs:
            self.stepper = CompiledStepper(system, system.scales, dt, _MAX_HALVINGS)

    def step(self, y: Array, u: Array, t: Array, length: float) -> HeldStep:
        is_compiled = self.system.programs and self.system.programs.are_quick(len(y))
        stepper = self.stepper if is_compiled else self._batched
        return stepper.step(y, u, t, length, self.slack)

    def rougher(self, slack: float) -> "Integrator":
        """The same model, whose steps may have ``slack`` times the usual error."""
        other = copy.copy(self)
        other.slack = max(slack, self.slack)
        return other

    def run_schedules(
        self, starts: Array, firsts: Array, lengths: Array, offsets: Array, gains: Array
    ) -> list[Run]:
        """Run under u = offsets[k, i] + gains[k, i] z, clipped to the box, at step k of run i.

        A compiled system takes such runs without returning to Python.
        """
        if not isinstance(self.stepper, CompiledStepper):

            def law(k: int, runs: Array, z: Array, t: Array) -> Array:
                return self.box.clip(offsets[k, runs] + (gains[k, runs] @ z[:, :, None])[..., 0])

            return rollout(self, law, starts, lengths, firsts=firsts)
        self.deadline.check()
        reached = lengths.copy()
        bounds = np.array([self.box.lower, self.box.upper])
        z, u, step_costs = self.stepper.follow(
            starts, firsts * self.dt, reached, offsets, gains, bounds, self.largest_entry, self.slack
        )
        with np.errstate(all="ignore"):
            costs = self.decay ** np.arange(len(step_costs)) @ step_costs
        is_finite = (reached == lengths) & np.isfinite(costs)
        return [
            Run(
                first=int(firsts[i]),
                y=z[: steps + 1, i].copy(),
                u=u[:steps, i].copy(),
                step_costs=step_costs[:steps, i].copy(),
                cost=costs[i] if is_finite[i] else np.inf,
                end_weight=self.decay**steps,
                outcome=Outcome.LENGTH if is_finite[i] else Outcome.BLOW_UP,
            )
            for i, steps in enumerate(reached.tolist())
        ]

    def run_affine(self, starts: Array, offsets: Array, gain: Array | None = None) -> list[Run]:
        """From step 0 on, under u = offsets[k, i] + gain z in run i. Offsets may be shared by all runs."""
        shape = (len(offsets), len(starts), len(self.box))
        gains = np.zeros((*shape, self.size))
        if gain is not None:
            gains[:] = gain
        firsts = np.zeros(len(starts), int)
        lengths = np.full(len(starts), len(offsets))
        return self.run_schedules(starts, firsts, lengths, np.broadcast_to(offsets, shape), gains)

    def points(self, path: Run) -> Points:
        return Points(path.y[:-1], path.u, self.grid.times(path.first + np.arange(len(path.u))))

    def to_go(self, costs: Array, after: float) -> Array:
        """The discounted sum of ``costs`` and ``after``, from each step on."""
        sums = np.empty(len(costs))
        kernels.discounted_sums(costs, after, self.decay, sums)
        return sums
