"""The model as closed loops and optimisers see it. They never meet its time scheme."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Protocol

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.partition import Partition
from dolfhjb.discrete.actuated_step import ActuatedStep, Memory, Surroundings
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.actuators import Actuation
from dolfhjb.dynamics.limits import RowFunction, Rows
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import ControlSetting


class HeldStep(Protocol):
    """One step of a batch of states, each under a control that is held. A row that blew up holds NaN."""

    @property
    def end(self) -> Array:
        """The states F(y, u) after the step, of shape (n, d)."""

    def cost(self) -> Array:
        """The costs G(y, u) of the step, discounted to its beginning, of shape (n,)."""

    def gradient(self, costate: Array) -> Array:
        """The derivative of G + costate . F by (y, u), of shape (n, d + m)."""


class DiscreteModel(ABC):
    """A control problem in discrete time, on the times t_k of a grid:

        y_(k+1) = F_k(y_k, u_k),    cost = the sum of exp(-discount (t_k - t_0)) G_k(y_k, u_k).

    Full models, reduced models and those with the user's own ``step`` all take this form. A subclass steps
    the dynamics, and this class adds the actuators and the checks of the limits.

    Parameters
    ----------
    actuation : Actuation, optional
        By default that of the grid's time step.
    memory : Memory, optional
        Where a state holds the last control, if not in the control's own units.
    is_ahead : bool
        Leave out the whole steps of delay, by running the dynamics so far ahead of the grid's times. A time
        of the grid is then that at which its control is sent.

    Attributes
    ----------
    partition : Partition
        How states are split over the ranks. Its steps take and give this rank's parts of them.
    decay : float
        The discount factor of a whole step.
    lead_time : float
        How far the dynamics are ahead of the grid.
    """

    #: A state with a larger entry has blown up.
    largest_entry = math.inf
    #: A batch of runs stores no more states of each than this, and keeps as many steps for the adjoint.
    most_states = sys.maxsize
    #: Runs raise ``TimeIsUp`` once it has passed.
    deadline: Deadline = NEVER

    def __init__(
        self,
        problem: ControlSetting,
        grid: TimeGrid,
        scales: Scales,
        partition: Partition,
        limits: RowFunction | None = None,
        actuation: Actuation | None = None,
        memory: Memory | None = None,
        is_ahead: bool = False,
    ) -> None:
        self.problem = problem
        self.grid = grid
        self.scales = scales
        self.partition = partition
        self.size = partition.size
        self.box = problem.controls
        self.dt = grid.dt
        self.decay = math.exp(-problem.discount * grid.dt)
        self.actuation = actuation or Actuation(self.box, grid.dt, problem.discount)
        self.lead_time = self.actuation.lead * grid.dt if is_ahead else 0.0
        memory = memory or Memory(np.zeros(len(self.box)), np.ones(len(self.box)))
        self.around = Surroundings(
            self.actuation, memory if self.actuation.has_memory else None, limits, problem.discount
        )

    @abstractmethod
    def advance(self, y: Array, u: Array, t: Array, length: float) -> HeldStep:
        """A step of the dynamics alone, from their own times ``t`` on."""

    def step(self, y: Array, u: Array, t: Array, length: float) -> HeldStep:
        """Hold the controls ``u`` (n, m) at the states ``y`` (n, d), from the times ``t`` (n,) on."""
        if self.around.is_plain:
            return self.advance(y, u, t, length)
        return ActuatedStep(self.advance, self.around, y, u, t + self.lead_time, length)

    def loosened(self, y: Array, starts: Array) -> "DiscreteModel":
        """The model that takes the next step of runs which have come from ``starts`` to ``y``."""
        return self

    def admissible(self, y: Array, u: Array, t: Array) -> Array:
        """The controls that the actuators make of ``u``."""
        memory = self.around.memory
        return self.actuation.within_rate(u, memory.read(y)) if memory else u

    @cached_property
    def check_rows(self) -> Array:
        """The row of the limits behind each of a step's excesses. If the rows are split, of this rank's."""
        limits = self.around.limits
        return limits.rows.in_step(len(self.actuation.pieces(self.dt))) if limits else np.zeros(0, int)

    @cached_property
    def checks(self) -> Rows:
        """The table of those rows. The model must have limits."""
        assert self.around.limits
        return self.around.limits.rows.take(self.check_rows)

    @property
    def limit_count(self) -> int:
        return int(self.checks.limit.max()) + 1

    @contextmanager
    def watched(self, task: str) -> Iterator[Callable[[], None]]:
        """Give a function that the loop of this ``task`` calls after each step, to keep to the deadline."""
        yield self.deadline.check
