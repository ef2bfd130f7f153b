"""The times at which a model's controls change."""

import math
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import TooLargeError

_MAX_STEPS = 10_000_000
_ROUNDING = 1e-6  # of a step


def step_count(duration: float, dt: float, name: str = "horizon") -> int:
    """The number of steps that cover ``duration``, which the user passed as ``name``."""
    if duration / dt > _MAX_STEPS:
        raise TooLargeError(
            f"{name} holds {duration / dt:.3g} steps of {dt:.3g}, and at most {_MAX_STEPS:.0e} can be taken. "
            "Raise dt, or shorten it."
        )
    return max(1, math.ceil(duration / dt - _ROUNDING))


class TimeGrid(NamedTuple):
    """Steps of length ``dt`` from the time ``start`` on, without end.

    If ``stop`` is given, the step that would pass it ends there, and whole steps follow again.
    """

    dt: float
    start: float = 0.0
    stop: float | None = None

    def times(self, steps: Array) -> Array:
        """The times at which the steps with these numbers begin."""
        times = self.start + self.dt * steps
        if self.stop is None:
            return times
        beyond = steps - self.steps_to_stop
        return np.where(beyond < 0, times, self.stop + self.dt * beyond)

    def length(self, step: int) -> float:
        """How long the step with this number lasts."""
        if self.stop is None or step + 1 != self.steps_to_stop:
            return self.dt
        return self.stop - self.start - step * self.dt

    @property
    def is_uniform(self) -> bool:
        """Whether no step is cut short."""
        return self.stop is None or math.isclose(self.length(self.steps_to_stop - 1), self.dt)

    @property
    def steps_to_stop(self) -> int:
        assert self.stop is not None
        return step_count(self.stop - self.start, self.dt)
