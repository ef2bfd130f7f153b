"""The states of a run that is too long to keep whole: some are stored, and the others are stepped again."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.model import DiscreteModel, HeldStep


class Checkpoints:
    """It stands for the array of the states, and takes the same indices along its first axis.

    A state that is not stored is found by stepping from the checkpoint before it. All steps up to the next
    checkpoint are then kept, so a sweep in either direction takes each step once. Collective.

    Parameters
    ----------
    first : int
        The number of the run's first step on the model's grid.
    u : array of shape (n, m)
        The run's controls.
    stored : array
        Every ``stride``-th state, from the first.
    """

    def __init__(self, model: DiscreteModel, first: int, u: Array, stored: Array, stride: int) -> None:
        self._model = model
        self._first = first
        self._u = u
        self.stored = stored[: len(u) // stride + 1]
        self.stride = stride
        self._segment = -1
        self._steps: list[HeldStep] = []

    def __len__(self) -> int:
        return len(self._u) + 1

    def __getitem__(self, index: Any) -> Any:
        """A slice from the beginning is again ``Checkpoints``."""
        chosen = np.arange(len(self))[index]
        if isinstance(index, slice) and not index.start and not index.step:
            return Checkpoints(self._model, self._first, self._u[: len(chosen) - 1], self.stored, self.stride)
        return np.array([self._state(k) for k in chosen]) if chosen.ndim else self._state(int(chosen))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[np.arange(len(self))]

    def step(self, k: int) -> HeldStep:
        """Step k of the run, as a batch of one."""
        segment, place = divmod(k, self.stride)
        if segment != self._segment:
            self._segment = segment
            self._steps = []
        while len(self._steps) <= place:
            y = self._steps[-1].end if self._steps else self.stored[[segment]]
            now = segment * self.stride + len(self._steps)
            t = self._model.grid.times(np.array([self._first + now]))
            self._steps.append(
                self._model.step(y, self._u[[now]], t, self._model.grid.length(self._first + now))
            )
        return self._steps[place]

    def _state(self, k: int) -> Array:
        if k % self.stride == 0:
            return self.stored[k // self.stride]
        return self.step(k - 1).end[0]


class SteppedExcesses:
    """It stands for the excesses of a run with these ``states``, and takes its steps again to find them.

    A limit on a field has as many excesses as the run has states. Collective.
    """

    def __init__(self, states: Checkpoints, checks: int) -> None:
        self._states = states
        self._checks = checks
        self._summaries: dict[Hashable, Array] = {}

    def __len__(self) -> int:
        return len(self._states) - 1

    def __getitem__(self, steps: Array | slice) -> Array:
        chosen = np.arange(len(self))[steps]
        excesses = np.empty((len(chosen), self._checks))
        for place in np.argsort(chosen):
            step: Any = self._states.step(int(chosen[place]))
            excesses[place] = step.excesses[0]
        return excesses

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[:]

    def summary(self, name: Hashable, of_steps: Callable[[Array], Array]) -> Array:
        if name not in self._summaries:
            stride = self._states.stride
            firsts = range(0, max(len(self), 1), stride)
            self._summaries[name] = np.concatenate([of_steps(self[k : k + stride]) for k in firsts])
        return self._summaries[name]


def summary(excesses: Array | SteppedExcesses, name: Hashable, of_steps: Callable[[Array], Array]) -> Array:
    """``of_steps(excesses)``, which gives a few numbers for each step.

    If that takes the run's steps again, the result is remembered under ``name``.
    """
    return excesses.summary(name, of_steps) if isinstance(excesses, SteppedExcesses) else of_steps(excesses)


def in_blocks(states: Array | Checkpoints) -> Iterator[Array]:
    """All the states of a run in their order, in as few arrays as memory allows."""
    if not isinstance(states, Checkpoints):
        yield states
        return
    for first in range(0, len(states), states.stride):
        yield states[np.arange(first, min(first + states.stride, len(states)))]


def in_phase(states: Array | Checkpoints, period: int) -> Array:
    """Evenly spaced states that are whole periods apart, up to the end of the run or its last checkpoint."""
    if isinstance(states, Checkpoints):
        return states.stored[:: np.lcm(states.stride, period) // states.stride]
    return states[(len(states) - 1) % period :: period]


def thinning_factor(stride: int, period: int) -> int:
    """By which the stride grows when memory is full. It stays a divisor of the period, or a multiple."""
    rest = period // stride if period % stride == 0 else 1
    return next((factor for factor in range(2, rest + 1) if rest % factor == 0), 2)
