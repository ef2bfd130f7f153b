"""What the verdict and the reference solutions ask of a law."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.discrete.adjoint import Gains, Multipliers, Sensitivity, adjoint
from dolfhjb.discrete.checkpoints import in_blocks
from dolfhjb.discrete.rollout import Law, Run, feedback_law
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.system import Points
from dolfhjb.models.full_model import FullModel
from dolfhjb.runtime.law import Foresight

#: A state -> the cost from there on, and its gradient
LocalValue = Callable[[Array], tuple[float, Array]]


class Plan(NamedTuple):
    """The solution of a quadratic program around a run.

    Attributes
    ----------
    x : array of shape (n + 1, r + m)
        The change of each state and control.
    multipliers, excesses : array of shape (n, rows)
        Of its checks, and then of the bounds on the rate. The excesses are those after the change.
    saving : float
        What the change is foreseen to gain, in cost and in ``Subproblems.charge``.
    """

    x: Array
    gains: Array
    multipliers: Array
    excesses: Array
    saving: float


class Subproblems(Protocol):
    """The quadratic programs around one run."""

    def solve(self, sensitivity: tuple[Array, Array] | None, multipliers: Array | None) -> Plan | None:
        """With the guide's own gradient, or that of the full Lagrangian for these ``multipliers``.

        ``sensitivity`` holds the g_k and the K_k of ``discrete/adjoint.py``. None means that it failed.
        """

    def charge(self, excesses: Array, plan: Plan) -> float:
        """The penalty for the excesses of a run, in a line search along the plan."""


class Planner(Protocol):
    """The guide's model, which foresees how the limits answer a change of the controls."""

    #: The rows of the limits that the guide itself holds.
    rows: Array

    def around(
        self, points: Points, rows: Array, excesses: Array, multipliers: Array | None, is_fixed: Array
    ) -> Subproblems:
        """For a run in the guide's coordinates, last state included, and the ``excesses`` of ``rows``."""


class Guide(Protocol):
    """A law with a value function, both of the coordinates z = (y - origin) @ projection.T.

    Its gains and Hessians steer a search on the full model. They bear on the speed of that search, and
    never on the costs that it measures.
    """

    @property
    def projection(self) -> Array:
        """Of shape (r, d), or this rank's part of that after ``on_parts``."""

    @property
    def planner(self) -> Planner | None:
        """Needed for a model with limits or actuators."""

    def on_parts(self, partition: Partition) -> "Guide":
        """The same, but it also takes the parts of split states, which a rollout gives to its law."""

    def coordinates(self, y: Array) -> Array: ...

    def controls(self, y: Array, t: Array) -> Array:
        """For states at which the control arrives, without a preview."""

    def answer(self, y: Array, t: Array, known: Foresight) -> tuple[Array, Array]:
        """The controls and the values that a user gets."""

    def values(self, y: Array, t: Array) -> Array: ...

    def expected_costs(self, y: Array, t: Array) -> Array:
        """The value as the user is told it, which may take longer than ``values``."""

    def local_value(self, y: Array, t: float) -> LocalValue:
        """A smooth form of the value near the state ``y``."""

    def control_models(self, z: Array, t: Array) -> tuple[Array, ...]:
        """Q_uu (n, m, m) and Q_uz (n, m, r), where Q is a step's cost plus the value after it."""


class Tracking(NamedTuple):
    """Along a run: its coordinates (n + 1, r), the guide's gains (n, m, r) and its Q_uu (n, m, m)."""

    z: Array
    gains: Array
    hessians: Array


def guide_law(model: FullModel, guide: Guide) -> Law:
    """The guide's controls, for a rollout of the model."""
    return feedback_law(guide.on_parts(model.partition).controls)


def tracking(model: FullModel, guide: Guide, run: Run) -> Tracking:
    split = guide.on_parts(model.partition)
    z = np.vstack([split.coordinates(states) for states in in_blocks(run.y)])
    hessians, couplings = guide.control_models(z[:-1], model.grid.times(run.first + np.arange(len(run.u))))
    return Tracking(z, free_gains(model.box, run.u, hessians, couplings), hessians)


def free_gains(box: Box, u: Array, hessians: Array, couplings: Array) -> Array:
    """K = -Q_uu^-1 Q_uz at each of the controls ``u``. An entry of u that is at a bound gets no feedback."""
    free = (box.lower < u) & (u < box.upper)
    coupled = (free[:, :, None] & free[:, None]) | np.eye(len(box), dtype=bool)
    return -np.linalg.solve(hessians * coupled, couplings * free[:, :, None])


def value_after(model: FullModel, guide: Guide | None, run: Run) -> LocalValue:
    """The cost that follows a run: the terminal cost at the final time, else the guide's value, else none."""
    if model.terminal and (model.is_over(run) or guide is None):
        return model.terminal
    if guide is None:
        return lambda y: (0.0, np.zeros(len(y)))
    return guide.local_value(model.last_state(run), model.end_time(run))


def total_cost(model: FullModel, run: Run, end: LocalValue) -> float:
    """The cost of a run and of the ``end`` that follows it. Infinite if either is not finite."""
    total = run.cost + run.end_weight * end(model.last_state(run))[0]
    return float(total) if np.isfinite(total) else np.inf


def closed_loop_adjoint(
    model: FullModel,
    guide: Guide,
    runs: list[Run],
    trackings: list[Tracking],
    ends: list[LocalValue],
    snapshots: int,
    multipliers: list[Multipliers],
) -> list[Sensitivity]:
    """The adjoint of runs that the guide's gains hold on course, each followed by one of ``ends``."""
    costates = np.array([end(model.last_state(run))[1] for run, end in zip(runs, ends, strict=True)])
    gains = Gains([one.gains for one in trackings], guide.on_parts(model.partition).projection)
    return adjoint(model, runs, costates, gains, snapshots, multipliers)
