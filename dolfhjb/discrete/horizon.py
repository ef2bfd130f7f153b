"""How a control problem depends on time, and when its cost ends."""

import math
from dataclasses import dataclass
from enum import Enum

from dolfhjb.discrete.time_grid import step_count
from dolfhjb.dynamics.system import ControlSetting

_LEAST_PERIOD_STEPS = 10  # with so many, the step that fills a period is within 5% of the user's
_MOST_JOINED_STEPS = 400


class HorizonKind(Enum):
    STATIONARY = "stationary"
    PERIODIC = "periodic"
    TIME_VARYING = "time-varying"
    FINITE = "finite"


@dataclass(frozen=True)
class Horizon:
    """The cost runs for ever unless the kind is ``FINITE``.

    Attributes
    ----------
    duration : float
        How long the user means to run. It is the final time of a finite horizon.
    dt : float
        The solver's time step. It is the user's, but for a slight change that fills whole periods.
    period_steps : int
        The steps after which the problem is the same again: one if it is stationary, and zero if never.
    """

    kind: HorizonKind
    duration: float
    dt: float
    period_steps: int

    @staticmethod
    def of(
        problem: ControlSetting, dt: float, duration: float, finite: bool = False, keeps_dt: bool = False
    ) -> "Horizon":
        """Classify a problem by its dependence on time, and choose the solver's time step.

        Parameters
        ----------
        problem : ControlSetting
            It says whether the model depends on time, and with which period.
        dt, duration : float
            The user's time step, and how long the user means to run.
        finite : bool
            Whether the cost ends at ``duration``.
        keeps_dt : bool
            Take several periods together, if that lets the user's steps fill them exactly.
        """
        if finite:
            return Horizon(HorizonKind.FINITE, duration, dt, 0)
        if problem.period:
            whole_periods = problem.period * math.ceil(_LEAST_PERIOD_STEPS * dt / problem.period)
            if keeps_dt:
                whole_periods = _filled_periods(problem.period, dt) or whole_periods
            steps = step_count(whole_periods - dt / 2, dt, "period")
            return Horizon(HorizonKind.PERIODIC, duration, whole_periods / steps, steps)
        if problem.time_dependent:
            return Horizon(HorizonKind.TIME_VARYING, duration, dt, 0)
        return Horizon(HorizonKind.STATIONARY, duration, dt, 1)

    @property
    def steps(self) -> int:
        """The number of steps that cover the duration."""
        return step_count(self.duration, self.dt)

    @property
    def is_stationary(self) -> bool:
        return self.kind is HorizonKind.STATIONARY

    @property
    def is_finite(self) -> bool:
        return self.kind is HorizonKind.FINITE

    @property
    def repeats(self) -> bool:
        """Whether a law holds for all time. Otherwise it holds for the duration alone."""
        return self.kind in (HorizonKind.STATIONARY, HorizonKind.PERIODIC)


def _filled_periods(period: float, dt: float) -> float | None:
    """The shortest time that is a whole number both of periods and of steps, unless that is too long."""
    for steps in range(_LEAST_PERIOD_STEPS, _MOST_JOINED_STEPS + 1):
        if math.isclose(steps * dt / period, round(steps * dt / period), rel_tol=1e-9):
            return steps * dt
    return None
