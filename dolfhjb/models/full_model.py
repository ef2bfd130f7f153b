"""The user's model in discrete time. Each of its steps calls the user's own code."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.parallel import SerialComm, batches
from dolfhjb._support.partition import Partition
from dolfhjb._support.progress import Progress
from dolfhjb.discrete.actuated_step import ActuatedStep
from dolfhjb.discrete.limit_accuracy import refined_for_limits
from dolfhjb.discrete.model import DiscreteModel, HeldStep
from dolfhjb.discrete.rollout import Run, StateFeedback, rollout
from dolfhjb.discrete.stepping import Step
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.actuators import Actuation
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.limits import Rows
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.models.plant import Plant, blow_up
from dolfhjb.models.terminal import TerminalCost

# The entries in the states of a batch of runs, over all ranks. Factors solve a batch faster than its rows
# in turn. A Krylov method does not, so its batches need only hide the cost of calls in Python.
_ENTRIES_AT_ONCE = 100_000_000
_ITERATED_ENTRIES_AT_ONCE = 10_000_000
# A run of a split model stores so many entries, but at least so many states. A longer one keeps checkpoints.
_STORED_ENTRIES = 40_000_000
_LEAST_STORED_STATES = 200
# A state below this share of its start has decayed. A quadratic cost is then down to a hundredth.
_DECAYED = 0.1


class FullModel(DiscreteModel):
    """A plant on a time grid. Its steps communicate only if the plant's system does.

    Parameters
    ----------
    terminal : TerminalCost, optional
        The cost at the final time, if the horizon is finite.
    substeps : int
        The steps that the plant takes while a control is held.
    actuation, is_ahead
        As for ``DiscreteModel``.
    """

    #: (scaled parameters, times) -> those that take their place from these times on. It acts after each step.
    schedule: Callable[[Array, Array], Array] | None = None
    #: Whether nothing was sent before the grid's time zero, so that the later controls are still idle then.
    begins_idle = False
    #: It multiplies the error that is allowed in a step, and so lets substeps be longer.
    slack = 1.0
    #: Whether the slack grows as a run decays.
    is_rough = False

    def __init__(
        self,
        plant: Plant,
        grid: TimeGrid,
        terminal: TerminalCost | None = None,
        deadline: Deadline = NEVER,
        substeps: int = 1,
        actuation: Actuation | None = None,
        is_ahead: bool = False,
    ) -> None:
        limits = plant.limits and plant.limits.on_parts(plant.system.partition)
        super().__init__(
            plant.problem,
            grid,
            plant.scales,
            plant.system.partition,
            limits,
            actuation,
            is_ahead=is_ahead,
        )
        if limits:
            self.around = self.around._replace(of_rows=limits.layout)
        self.plant = plant
        self.terminal = terminal
        self.deadline = deadline
        self._substeps = substeps
        #: The ranks that take each step together.
        self.step_comm = plant.comm if plant.system.collective else SerialComm()
        if plant.system.collective:
            self.most_states = max(_LEAST_STORED_STATES, _STORED_ENTRIES // plant.size)

    def varied(self, **attributes: Any) -> "FullModel":
        """A copy with other values of these attributes."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def rough(self) -> "FullModel":
        """For runs that only give a cost or snapshots, and need not show whether a small motion grows.

        Once such a run of a split model has decayed, its error counts against the size of its start. It then
        takes longer substeps, and no longer follows each faint vibration.
        """
        return self.varied(is_rough=self.plant.system.collective)

    def loosened(self, y: Array, starts: Array) -> "FullModel":
        if not self.is_rough:
            return self
        units = self.plant.stepper.scales.state
        sizes = self.partition.largest(np.abs(y) / units) + NEGLIGIBLE
        floors = _DECAYED * self.partition.largest(np.abs(starts) / units)
        return self.varied(slack=self.slack * max(1.0, float((floors / sizes).min())))

    def finer(self, substeps: int) -> "FullModel":
        return self.varied(_substeps=substeps)

    def step(self, y: Array, u: Array, t: Array, length: float) -> HeldStep:
        if self.schedule is None:
            return super().step(y, u, t, length)
        step = ActuatedStep(self.advance, self.around, y, u, t + self.lead_time, length)
        first = y.shape[1] - len(self.problem.parameters)
        named = slice(first, first + len(self.problem.parameters.names))
        step.end[:, named] = self.schedule(step.end[:, named], t + length)
        return step

    def admissible(self, y: Array, u: Array, t: Array) -> Array:
        u = super().admissible(y, u, t)
        return np.where(self.is_idle(t), idle_control(self.box), u) if self.begins_idle else u

    def is_idle(self, t: Array) -> Array:
        """For each of these times and each control, whether nothing that was sent has arrived yet."""
        return self.begins_idle & (t[:, None] < (self.actuation.lags - 0.5) * self.dt)

    def lead_ins(self, starts: Array) -> list[Run]:
        """The runs from the user's starts up to the grid's time zero, before which no control arrives."""
        idle = idle_control(self.box)
        steps = self.actuation.lead
        return rollout(self, lambda k, runs, y, t: idle, starts, steps, firsts=-steps)

    def arrivals(self, starts: Array) -> tuple[list[Run], Array]:
        """Any ``lead_ins``, and the states at the grid's time zero. Collective."""
        steps = self.actuation.lead
        if not steps:
            return [], starts
        runs = self.split(len(starts), steps, lambda mine: self.lead_ins(starts[mine]))
        if not all(run.is_finite for run in runs):
            raise blow_up("before the first control arrives", min(len(run.u) for run in runs) * self.dt)
        return runs, np.array([self.last_state(run) for run in runs])

    def advance(self, y: Array, u: Array, t: Array, length: float) -> HeldStep:
        if self._substeps == 1:
            return self.plant_step(y, u, t, length)
        return _Substeps(self, y, u, t, length / self._substeps, self._substeps)

    def plant_step(self, y: Array, u: Array, t: Array, length: float) -> HeldStep:
        """One step of the plant. It is taken again in shorter substeps where a limit needs that."""
        step = self.plant.step(y, u, t, length, self.slack)
        if not (self.around.limits and isinstance(step, Step)):
            return step
        with np.errstate(all="ignore"):
            return refined_for_limits(self.plant.stepper, step, self.around.limits, self.around.of_rows)

    @contextmanager
    def watched(self, task: str) -> Iterator[Callable[[], None]]:
        with Progress(self.plant.comm, f"{task} the full model") as progress:

            def after_step() -> None:
                progress.update()
                self.deadline.check(self.step_comm)

            yield after_step

    def split(self, count: int, length: int, work: Callable[[range], list[Any]]) -> list[Any]:
        """The results of ``work`` on ``count`` runs of about ``length`` steps, in batches. Collective."""
        system = self.plant.system
        is_iterated = system.collective and not system.has_constraints
        at_once = (_ITERATED_ENTRIES_AT_ONCE if is_iterated else _ENTRIES_AT_ONCE) / (length * self.size)
        return self.plant.split(
            count, lambda mine: [one for part in batches(mine, at_once) for one in work(part)]
        )

    @property
    def limit_count(self) -> int:
        return len(self.plant.limits.names) if self.plant.limits else 0

    @cached_property
    def all_check_rows(self) -> Array:
        """``check_rows``, for all ranks together."""
        assert self.plant.limits
        return self.plant.limits.rows.in_step(len(self.actuation.pieces(self.dt)))

    @cached_property
    def all_checks(self) -> Rows:
        """``checks``, for all ranks together."""
        assert self.plant.limits
        return self.plant.limits.rows.take(self.all_check_rows)

    @cached_property
    def of_checks(self) -> Partition:
        """How the excesses of a step are split over the ranks."""
        of_rows = self.around.of_rows
        if of_rows.is_split:
            return of_rows.of_some(self.all_check_rows)
        return Partition(SerialComm(), len(self.check_rows))

    def of_whole_states(self, controls: StateFeedback) -> StateFeedback:
        """For the parts that a rollout gives its law, from a law that needs whole states."""
        return lambda y, t: controls(self.partition.whole(y), t)

    def last_state(self, run: Run) -> Array:
        return self.partition.whole(run.y[-1])

    def step_weights(self, run: Run) -> Array:
        """The discount factor at the beginning of each of the run's steps."""
        times = self.grid.times(run.first + np.arange(len(run.u)))
        return np.exp(-self.problem.discount * (times - times[:1]))

    def spent(self, run: Run) -> float:
        """The discounted sum of the sizes of its steps' costs, in which profits do not cancel."""
        return float(self.step_weights(run) @ np.abs(run.step_costs))

    def end_time(self, run: Run) -> float:
        return float(self.grid.times(np.array(run.first + len(run.u))))

    def is_over(self, run: Run) -> bool:
        """Whether the run has reached the final time of a finite horizon."""
        if self.terminal is None:
            return False
        return self.end_time(run) + self.lead_time + self.dt / 2 > self.terminal.time


class _Substeps:
    """Several steps of the plant under one control."""

    def __init__(self, model: FullModel, y: Array, u: Array, t: Array, length: float, count: int) -> None:
        self._decay = np.exp(-model.problem.discount * length)
        self._cost = np.zeros(len(y))
        self.end = y
        for i in range(count):
            step = model.plant_step(self.end, u, t + i * length, length)
            self._cost += self._decay**i * step.cost()
            self.end = step.end

    def cost(self) -> Array:
        return self._cost

    def gradient(self, costate: Array) -> Array:
        raise NotImplementedError("Substeps serve simulations and checks, which need no derivatives.")
