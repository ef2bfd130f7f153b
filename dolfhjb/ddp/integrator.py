"""A reduced system in discrete time, with the runs that trajectory optimisation needs."""

import copy

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.parallel import SerialComm
from dolfhjb._support.partition import Partition
from dolfhjb.ddp.actuated_expansion import SmoothRows, expand_actuated
from dolfhjb.ddp.end_cost import EndCost
from dolfhjb.ddp.expansion import Expansion, expand
from dolfhjb.ddp.interior_point import SoftRows
from dolfhjb.discrete.actuated_step import ActuatedStep, Memory
from dolfhjb.discrete.compiled.stepper import CompiledStepper
from dolfhjb.discrete.excess import Penalty
from dolfhjb.discrete.model import DiscreteModel, HeldStep
from dolfhjb.discrete.rollout import Outcome, Run, rollout
from dolfhjb.discrete.stepping import Stepper
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.actuators import Actuation
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.kernels.library import kernels

_MAX_HALVINGS = 10  # of a step, which bounds the work on a trial that strays far
#: The share of a path's cost to which it is optimised by default. Steps then have their usual error.
FINE_TOLERANCE = 1e-5
# A step's error estimate is of second order and the step of fourth, so the estimate may be exceeded so far.
_MOST_SLACK = 30.0
_LEAST_STEP_COST = 1e-2  # of a typical run's, for a guess that costs nothing but breaks a limit
_BLOW_UP = 1e12  # times the scale of the state


class Integrator(DiscreteModel):
    """A reduced system at the solver's time step: the model on which paths are optimised. Local.

    Its dynamics run ahead of its grid by the whole steps of any delay.

    Parameters
    ----------
    end : EndCost, optional
        With it, the problem has a final time.
    tolerance : float
        The share of their cost to which paths are optimised. A rough one allows rougher steps too.
    actuation, memory : optional
        The rate, the delay and the cost of moves, and where a state holds the last control.

    Attributes
    ----------
    penalty : Penalty
        What an optimiser pays for breaking the ``limits``.
    """

    penalty = Penalty(cost=1.0, price=1.0)

    def __init__(
        self,
        system: ReducedSystem,
        dt: float,
        end: EndCost | None = None,
        deadline: Deadline = NEVER,
        tolerance: float = FINE_TOLERANCE,
        actuation: Actuation | None = None,
        memory: Memory | None = None,
    ) -> None:
        replicated = Partition(SerialComm(), system.size)
        super().__init__(
            system.problem, TimeGrid(dt), system.scales, replicated, None, actuation, memory, True
        )
        self.limits: SmoothRows | None = None
        self.system = system
        self.end = end
        self.deadline = deadline
        self.largest_entry = _BLOW_UP * system.scales.state.max()
        self.tolerance = float(np.clip(tolerance, FINE_TOLERANCE, _MOST_SLACK * FINE_TOLERANCE))
        #: The factor on the error that a step may have.
        self.slack = self.tolerance / FINE_TOLERANCE
        self._batched = Stepper(system, system.scales, max_halvings=_MAX_HALVINGS)
        self._compiled: dict[float, CompiledStepper] = {}
        self.stepper = self._stepper_for(dt)

    @property
    def is_linear_quadratic(self) -> bool:
        """Whether the system is linear-quadratic and any limits are affine. There is then one optimum."""
        return self.system.linear_quadratic and (self.limits is None or self.limits.is_affine)

    @property
    def has_rows(self) -> bool:
        """Whether anything but the box bounds its paths."""
        return self.limits is not None or self.actuation.has_rate

    def with_limits(self, limits: SmoothRows) -> "Integrator":
        other = copy.copy(self)
        other.limits = limits
        other.around = self.around._replace(limits=limits)
        for name in ("check_rows", "checks"):
            vars(other).pop(name, None)
        return other

    def advance(self, y: Array, u: Array, t: Array, length: float) -> HeldStep:
        is_compiled = self.system.programs and self.system.programs.are_quick(len(y))
        stepper = self._stepper_for(length) if is_compiled else self._batched
        return stepper.step(y, u, t, length, self.slack)

    def expand(
        self, points: Points, costates: Array | None, multipliers: Array | None = None
    ) -> tuple[Expansion, SoftRows | None]:
        """The steps from these points. Curvatures need the ``costates`` and the rows' ``multipliers``."""

        def expand_piece(at: Points, length: float) -> Expansion:
            return expand(self._stepper_for(length), at, length, costates, self.slack)

        if self.around.is_plain:
            return expand_piece(points, self.dt), None
        t = points.t + self.lead_time
        step = ActuatedStep(self.advance, self.around, points.y, points.u, t, self.dt)
        expansion, (values, slopes) = expand_actuated(step, self.around, t, expand_piece, multipliers)
        if not self.has_rows:
            return expansion, None
        least_cost = _LEAST_STEP_COST * self.penalty.cost / len(t)
        return expansion, SoftRows(values, slopes, self.prices, self.penalty.softness, least_cost)

    @property
    def prices(self) -> Array:
        """Those of a step's soft rows."""
        rate_rows = 2 * len(self.box) if self.actuation.has_rate else 0
        return self.penalty.prices(self.checks if self.limits else None, rate_rows)

    def charge(self, excesses: Array, multipliers: Array) -> float:
        """What a line search adds to a path's cost for the ``excesses`` of its checks alone."""
        if not self.limits:
            return 0.0
        count = self.checks.size
        charges = self.penalty.charges(excesses[:, :count], self.prices[:count], multipliers)
        return float(self.decay ** np.arange(len(charges)) @ charges)

    def merit(self, run: Run) -> float:
        """Its total cost, and the penalty for breaking the limits."""
        return run.total + self.penalty.of_run(self, run)

    def _stepper_for(self, length: float) -> Stepper | CompiledStepper:
        if not self.system.programs:
            return self._batched
        if length not in self._compiled:
            self._compiled[length] = CompiledStepper(self.system, self.scales, length, _MAX_HALVINGS)
        return self._compiled[length]

    def rougher(self, slack: float) -> "Integrator":
        """The same model, whose steps may have ``slack`` times the usual error."""
        other = copy.copy(self)
        other.slack = max(slack, self.slack)
        return other

    def run_schedules(
        self, starts: Array, firsts: Array, lengths: Array, offsets: Array, gains: Array
    ) -> list[Run]:
        """Run under u = offsets[k, i] + gains[k, i] z, clipped to the box, at step k of run i.

        A compiled system without actuators or limits takes such runs without returning to Python.
        """
        if not (isinstance(self.stepper, CompiledStepper) and self.around.is_plain):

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
