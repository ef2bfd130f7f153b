"""Decide whether optimal paths are long enough for the horizon, and if not, how long to make them."""

import numpy as np

from dolfhjb.ddp.descent import Optimum
from dolfhjb.discrete.rollout import Run
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.nominal import NominalPaths
from dolfhjb.hjb.quadratic.path_lengths import (
    PathLengths,
    agreeing_steps,
    cost_alike,
    fading_steps,
    outgrows,
    patient_length,
    settling_span,
    still_falls,
    values_alike,
)
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.workspace import Workspace

# Where the horizon says how long paths must become, each attempt makes them so many times longer.
_GROWTH_TO_HORIZON = 4
# Paths may always look so many periods ahead, so that each quarter of a run holds two.
_LEAST_PERIODS = 8


class LengthSearch:
    """Judges the paths ``optima`` of one length, which give ``solution``. Collective.

    A path stands for an endless one if its cost settles within a span, and if its end is too far off to
    change the nodes on that span. The discount may show the latter. Otherwise shorter paths must give the
    same nodes.
    """

    def __init__(
        self, work: Workspace, paths: NominalPaths, solution: Solution, optima: list[Optimum]
    ) -> None:
        self._work = work
        self._paths = paths
        self._solution = solution
        self._optima = optima
        self._length = len(optima[0].path.u)
        self._tolerance = work.accuracy
        # Data that never repeat need nodes up to the horizon, and on the step that begins there.
        self._needed = work.horizon.steps if work.horizon.is_finite else work.horizon.steps + 1

    def sufficient_lengths(
        self, shorter: list[Optimum], earlier_values: list[float], runs: list[Run]
    ) -> PathLengths | None:
        """None unless ``shorter`` paths and the full model's ``runs`` show that these paths suffice.

        The ``earlier_values`` are those of the last shorter paths, on whatever basis they had.
        """
        work = self._work
        length = self._length
        if work.horizon.is_finite:
            return PathLengths(length, 0) if length == self._needed else None
        if length < work.state.least_length:
            return None
        faded = fading_steps(work.full.decay, self._tolerance)
        if not work.horizon.repeats:
            return self._lengths_past_horizon(shorter, faded) if length > self._needed else None
        span = self.settling_span(runs)
        if span is None or (length < min(faded, tuning.TRAPPED_AFTER) and self._may_be_trapped()):
            return None
        if span + faded <= length:
            # The discount lets the rest fade only if the cost does not outgrow it.
            if any(outgrows(one.path.step_costs, work.full.decay) for one in self._optima):
                return PathLengths(span, length - span, settled=False)
            return PathLengths(span, int(faded))
        # Where modes are hardly damped and hardly reached, the value's Hessian never stops growing.
        if length >= patient_length(self._optima):
            return PathLengths(span, length - span)
        # Near a row the Hessians hold the barrier's curvature, and beside a saddle they change with each
        # iteration. So where the law will predict anyway, it is enough that the values have settled, or
        # that the square of the discount has faded.
        has_settled = values_alike(earlier_values, self._optima, self._tolerance) or 2 * length >= faded
        if has_settled and (work.reduced.integrator.has_rows or work.reduced.is_expensive):
            return PathLengths(span, length - span)
        shorter = self._about(length // 2, shorter, least=0)
        agreeing = self._agreeing_steps(shorter)
        lookahead = len(shorter[0].path.u) + 1 - agreeing
        if agreeing and span + lookahead <= length:
            return PathLengths(span, max(lookahead, length // 2 - span))
        # If half the length cost as much, the later steps add nothing, and may all serve as lookahead.
        if agreeing and cost_alike(shorter, self._optima, self._tolerance):
            return PathLengths(length - lookahead, lookahead)
        return None

    def settling_span(self, runs: list[Run]) -> int | None:
        work = self._work
        floor = tuning.AT_REST * self._solution.region.value
        period = work.horizon.period_steps
        return settling_span(work.full, period, self._optima, runs, self._tolerance, floor)

    def next_length(self) -> int:
        """The same again if longer paths would not help, or not fit."""
        horizon = self._work.horizon
        length = self._length
        if horizon.is_finite:
            return min(_GROWTH_TO_HORIZON * length, self._needed)
        span = 0 if horizon.repeats else self._needed
        if length <= span:
            return min(_GROWTH_TO_HORIZON * length, span + max(tuning.FIRST_LENGTH, span // 2))
        ahead = length - span
        # The next paths would be twice as long.
        is_too_large = 2 * len(self._optima) * self._optima[0].models.hessian.nbytes > tuning.MAX_NODE_BYTES
        is_short = ahead < max(tuning.PATIENT_LENGTH, _LEAST_PERIODS * horizon.period_steps)
        still_gains = ahead < tuning.MAX_LENGTH and still_falls(
            np.sum([one.path.step_costs for one in self._optima], axis=0)
        )
        return span + 2 * ahead if (is_short or still_gains) and not is_too_large else length

    def _lengths_past_horizon(self, shorter: list[Optimum], faded: float) -> PathLengths | None:
        span = self._needed
        if self._length < min(faded, tuning.TRAPPED_AFTER) and self._may_be_trapped():
            return None
        if span + faded > self._length:
            shorter = self._about((span + self._length) // 2, shorter, least=span)
            if self._agreeing_steps(shorter) < span:
                return None
        return PathLengths(span, self._length - span)

    def _about(self, length: int, shorter: list[Optimum], least: int) -> list[Optimum]:
        """Optimal paths of over ``least`` steps and at most ``length``. They may be ``shorter``."""
        if shorter and max(length // 2, least) < len(shorter[0].path.u) <= length:
            return shorter
        return self._paths.shortened([one.path for one in self._optima], length)

    def _agreeing_steps(self, shorter: list[Optimum]) -> int:
        deviations = self._work.sampler(self._solution).deviations()
        # Under a faint discount the value settles long after the controls do.
        with_value = self._work.full.decay == 1 or self._length < tuning.PATIENT_LENGTH
        return agreeing_steps(shorter, self._optima, deviations, 2 * self._tolerance, with_value)

    def _may_be_trapped(self) -> bool:
        """A path whose cost does not fall may just have had no time to find a cheaper equilibrium."""
        if self._work.reduced.integrator.is_linear_quadratic:
            return False
        return not all(still_falls(one.path.step_costs) for one in self._optima)
