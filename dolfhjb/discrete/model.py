"""The model as closed loops and optimisers see it. They never meet its time scheme."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.partition import Partition
from dolfhjb.discrete.time_grid import TimeGrid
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

    Full models, reduced models and those with the user's own ``step`` all take this form.

    Attributes
    ----------
    partition : Partition
        How stored states are split over the ranks.
    decay : float
        The discount factor of a whole step.
    """

    #: A state with a larger entry has blown up.
    largest_entry = math.inf
    #: Runs raise ``TimeIsUp`` once it has passed.
    deadline: Deadline = NEVER

    def __init__(self, problem: ControlSetting, grid: TimeGrid, scales: Scales, partition: Partition) -> None:
        self.problem = problem
        self.grid = grid
        self.scales = scales
        self.partition = partition
        self.size = partition.size
        self.box = problem.controls
        self.dt = grid.dt
        self.decay = math.exp(-problem.discount * grid.dt)

    @abstractmethod
    def step(self, y: Array, u: Array, t: Array, length: float) -> HeldStep:
        """Hold the controls ``u`` (n, m) at the states ``y`` (n, d), from the times ``t`` (n,) on."""

    @contextmanager
    def watched(self, task: str) -> Iterator[Callable[[], None]]:
        """Give a function that the loop of this ``task`` calls after each step, to keep to the deadline."""
        yield self.deadline.check
