"""The one closed loop: any model under any law, for a batch of runs side by side."""

import math
import sys
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.actuated_step import ActuatedStep
from dolfhjb.discrete.checkpoints import Checkpoints, SteppedExcesses, thinning_factor
from dolfhjb.discrete.model import DiscreteModel
from dolfhjb.discrete.quadratic import EndValue
from dolfhjb.discrete.stepping import Step

#: (steps taken, which runs, this rank's parts of their states, their times) -> their controls
Law = Callable[[int, Array, Array, Array], Array]
#: (states, times) -> controls
StateFeedback = Callable[[Array, Array], Array]
#: (steps taken, which runs, the record of all runs) -> which of those runs end here
StopRule = Callable[[int, Array, "Record"], Array]

_TAPE_ENTRIES = 320_000_000  # the most numbers that the steps of a batch may keep for the adjoint
_FIRST_CAPACITY = 2**27  # numbers that are reserved for states at first. Unused pages take no memory


class Outcome(Enum):
    """Why a run ended."""

    LENGTH = "it reached its length"
    STOPPED = "the stop rule ended it"
    CEILING = "its cost passed its ceiling"
    BLOW_UP = "it blew up"


class Run(NamedTuple):
    """A run of n steps. One that blew up is cut before the step in which it did.

    Attributes
    ----------
    first : int
        The number of its first step on the model's time grid.
    y : array of shape (n + 1, d)
        This rank's parts of the states. In a long run of a large model, ``Checkpoints`` stand for them.
    u : array of shape (n, m)
        The controls.
    step_costs : array of shape (n,)
        The cost of each step, discounted to the beginning of that step.
    cost : float
        Their discounted sum, or infinity after a blow-up.
    end_weight : float
        The discount factor at its end.
    end : EndValue, optional
        The cost of all that follows it, where that is known.
    tape : list
        The first steps of the batch that it ran in, if they were kept for the adjoint.
    excesses : array of shape (n, checks)
        The model's ``checks`` of its limits in each step. They hold where this is at most zero. If the
        checks are split over the ranks, these are this rank's. With ``Checkpoints``, they are not stored
        either, and ``SteppedExcesses`` stand for them.
    """

    first: int
    y: Array
    u: Array
    step_costs: Array = np.empty(0)
    cost: float = 0.0
    end_weight: float = 1.0
    outcome: Outcome = Outcome.LENGTH
    end: EndValue | None = None
    tape: Sequence[Step | ActuatedStep] = ()
    excesses: Array = np.empty((0, 0))

    @property
    def is_finite(self) -> bool:
        return self.cost < np.inf

    def followed_by(self, later: "Run") -> "Run":
        """One run, of this and another that begins at its end."""
        return later._replace(
            first=self.first,
            y=np.vstack([self.y[:-1], later.y]),
            u=np.vstack([self.u, later.u]),
            step_costs=np.append(self.step_costs, later.step_costs),
            cost=self.cost + self.end_weight * later.cost,
            end_weight=self.end_weight * later.end_weight,
            tape=(),
            excesses=np.vstack([self.excesses, later.excesses]),
        )

    @property
    def total(self) -> float:
        """The cost, with what follows the run."""
        if self.end is None:
            return self.cost
        return self.cost + self.end_weight * self.end.at(self.y[-1]).value


class Record:
    """What the runs of a batch have done so far. Each array has the run first and the step second.

    ``y`` holds every ``stride``-th state. The stride grows whenever there would be more than ``most``.
    ``excesses`` is kept only while the stride is one.
    """

    def __init__(self, model: DiscreteModel, starts: Array, firsts: Array, longest: int, most: int) -> None:
        count, size = starts.shape
        checks = len(model.check_rows)
        capacity = min(longest, 1 + _FIRST_CAPACITY // max(1, count * max(size, checks)))
        self._model = model
        self._firsts = firsts
        self._most = most
        self.stride = 1
        self.y = np.empty((count, min(capacity, most) + 1, size))
        self.y[:, 0] = starts
        self.excesses = np.empty((count, min(capacity, most) + 1, checks))
        self.u = np.empty((count, longest, len(model.box)))
        self.step_costs = np.empty((count, longest))
        self.costs = np.zeros(count)

    def add(self, k: int, runs: Array | slice, u: Array, ends: Array, step_costs: Array) -> None:
        if k + 1 > self._most * self.stride:
            self._thin_out()
        place, rest = divmod(k + 1, self.stride)
        if place == self.y.shape[1]:
            self.y = _doubled(self.y)
        if not rest:
            self.y[runs, place] = ends
        self.u[runs, k] = u
        self.step_costs[runs, k] = step_costs

    def add_excesses(self, k: int, runs: Array | slice, excesses: Array) -> None:
        if self.stride > 1:
            return
        if k == self.excesses.shape[1]:
            self.excesses = _doubled(self.excesses)
        self.excesses[runs, k] = excesses

    def states(self, i: int, steps: int) -> Any:
        """Those of run i, up to the end of so many steps."""
        if self.stride == 1:
            return self.y[i, : steps + 1]
        return Checkpoints(self._model, int(self._firsts[i]), self.u[i, :steps], self.y[i], self.stride)

    def excesses_along(self, i: int, states: Array | Checkpoints) -> Any:
        """Those of run i, whose ``states`` these are."""
        steps = len(states) - 1
        if not isinstance(states, Checkpoints):
            return self.excesses[i, :steps]
        if not self._model.around.limits:
            return np.empty((steps, 0))
        return SteppedExcesses(states, self.excesses.shape[2])

    def _thin_out(self) -> None:
        period = self._model.problem.period
        factor = thinning_factor(self.stride, round(period / self._model.dt) if period else 1)
        for place in range(1, self._most // factor + 1):
            self.y[:, place] = self.y[:, factor * place]
        self.stride *= factor
        self.excesses = self.excesses[:, :0].copy()


def _doubled(array: Array) -> Array:
    """With space for twice as many steps."""
    count, steps, width = array.shape
    larger = np.empty((count, 2 * steps, width))
    larger[:, :steps] = array
    return larger


def rollout(
    model: DiscreteModel,
    law: Law,
    starts: Array,
    lengths: Array | int,
    *,
    firsts: Array | int = 0,
    ceilings: Array | float = np.inf,
    stop: StopRule | None = None,
    disturb: Callable[[Array, Array], Array] | None = None,
    keep_tape: bool = False,
) -> list[Run]:
    """Run y_(k+1) = F_k(y_k, law(y_k, t_k)) from each start. It communicates only if the model does.

    The actuators cut what the law asks for to their rate.

    Parameters
    ----------
    starts : array of shape (n, d)
        Whole states.
    lengths, firsts : int or array of shape (n,)
        The most steps of each run, and the number of its first. Where the model's grid has a short step,
        all runs must begin together.
    ceilings : float or array of shape (n,)
        A run ends once it has cost more than this.
    stop : callable, optional
        It is asked after each step which runs have gone far enough.
    disturb : callable, optional
        ``disturb(y, t)`` replaces the parts of the states after each step. All states are then stored.
    keep_tape : bool
        Keep the steps, so that ``adjoint`` need not take them again. They take several times the memory of
        the states.
    """
    count = len(starts)
    if not count:
        return []
    firsts = np.full(count, firsts)
    lengths = np.full(count, lengths)
    ceilings = np.full(count, ceilings)
    y = np.ascontiguousarray(model.partition.part(starts))
    record = Record(model, y, firsts, lengths.max(), sys.maxsize if disturb else model.most_states)
    tape = _Tape(model, keep_tape)
    runs: dict[int, tuple[int, float, Outcome]] = {}
    going = np.arange(count)
    weight = 1.0
    with model.watched("running") as after_step, np.errstate(all="ignore"):
        for k in range(lengths.max()):
            rows = slice(None) if len(going) == count else going
            t = model.grid.times(firsts[rows] + k)
            length = model.grid.length(firsts[0] + k)
            u = np.empty((len(y), len(model.box)))
            u[:] = law(k, going, y, t)
            u = model.admissible(y, u, t)
            step: Any = model.loosened(y, record.y[rows, 0]).step(y, u, t, length)
            step_costs = step.cost()
            y = disturb(step.end, model.grid.times(firsts[rows] + k + 1)) if disturb else step.end
            tape.add(step)
            record.add(k, rows, u, y, step_costs)
            if model.around.limits:
                record.add_excesses(k, rows, step.excesses)
                # A limit that has no value cannot be said to hold.
                step_costs = np.where(
                    model.around.of_rows.any(np.isnan(step.excesses), axis=1), np.nan, step_costs
                )
            costs = record.costs[rows] + weight * step_costs
            record.costs[rows] = costs
            weight *= math.exp(-model.problem.discount * length)
            after_step()

            is_sound = np.isfinite(costs)
            if model.largest_entry < np.inf:
                is_sound &= np.abs(y).max(axis=1) < model.largest_entry
            is_cheap = costs <= ceilings[rows]
            is_stopped = stop(k + 1, going, record) if stop else np.zeros(len(y), bool)
            goes_on = is_sound & is_cheap & ~is_stopped & (lengths[rows] > k + 1)
            if goes_on.all():
                continue
            for row in np.flatnonzero(~goes_on):
                outcome = _outcome(is_sound[row], is_cheap[row], is_stopped[row])
                runs[going[row]] = (k + 1 if is_sound[row] else k, weight, outcome)
            if not goes_on.any():
                break
            going = going[goes_on]
            y = y[goes_on]
    return [_run(record, i, int(firsts[i]), *runs[i], tape.steps) for i in range(count)]


def feedback_law(controls: StateFeedback) -> Law:
    """The law that asks ``controls(y, t)``, alike in all runs."""
    return lambda k, runs, y, t: controls(y, t)


def constant_law(controls: Array) -> Law:
    """Run i holds ``controls[i]``."""
    return lambda k, runs, y, t: controls[runs]


def side_by_side(laws: list[StateFeedback], which: Array) -> Law:
    """Run i is under ``laws[which[i]]``."""

    def law(k: int, runs: Array, y: Array, t: Array) -> Array:
        chosen = [np.flatnonzero(which[runs] == index) for index in range(len(laws))]
        parts = [one(y[rows], t[rows]) for one, rows in zip(laws, chosen, strict=True) if len(rows)]
        return np.concatenate(parts)[np.concatenate(chosen).argsort()]

    return law


def _outcome(is_sound: bool, is_cheap: bool, is_stopped: bool) -> Outcome:
    if not is_sound:
        return Outcome.BLOW_UP
    if not is_cheap:
        return Outcome.CEILING
    return Outcome.STOPPED if is_stopped else Outcome.LENGTH


def _run(
    record: Record, i: int, first: int, steps: int, weight: float, outcome: Outcome, tape: list[Any]
) -> Run:
    states = record.states(i, steps)
    return Run(
        first=first,
        y=states,
        u=record.u[i, :steps],
        step_costs=record.step_costs[i, :steps],
        cost=np.inf if outcome is Outcome.BLOW_UP else float(record.costs[i]),
        end_weight=weight,
        outcome=outcome,
        tape=tape,
        excesses=record.excesses_along(i, states),
    )


class _Tape:
    """The first steps of a batch, as far as there is memory."""

    def __init__(self, model: DiscreteModel, is_wanted: bool) -> None:
        self.steps: list[Step | ActuatedStep] = []
        self._most_steps = model.most_states
        self._entries_left = _TAPE_ENTRIES if is_wanted else 0

    def add(self, step: Any) -> None:
        first = step.pieces[0].step if isinstance(step, ActuatedStep) else step
        has_room = self._entries_left > 0 and len(self.steps) < self._most_steps
        if has_room and isinstance(first, Step):
            self._entries_left -= step.entries()
            self.steps.append(step)
