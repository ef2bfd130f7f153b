"""How long paths must be to stand for an endless horizon."""

import math
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.descent import Optimum
from dolfhjb.ddp.local_models import LocalModels
from dolfhjb.discrete.rollout import Outcome, Run
from dolfhjb.hjb import tuning
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.settling import cost_has_settled, motion

# The spans that are tried, from the longest down, in sixteenths of a path. The first is its trusted part.
_SPAN_SIXTEENTHS = (12, 10, 8, 7, 6, 5, 4)
# Errors are averaged over one part in so many of a path, as a control may leave its bound a step later.
_WINDOW_PARTS = 10
# The slopes of two paths may differ so many times more than their values and curvatures.
_SLOPE_SLACK = 4
# A cost still falls if it drops below this share, from a quarter along a path to halfway.
_FALLING = 0.8


class PathLengths(NamedTuple):
    """Paths leave nodes on ``span`` steps, and go on for ``lookahead`` more. ``settled``: that sufficed."""

    span: int
    lookahead: int
    settled: bool = True

    @property
    def length(self) -> int:
        return self.span + self.lookahead


def fading_steps(decay: float, tolerance: float) -> float:
    """After so many steps, the discount leaves less than the tolerance."""
    return math.ceil(math.log(tolerance) / math.log(decay)) if decay < 1 else math.inf


def patient_length(optima: list[Optimum]) -> float:
    """The length from which a settled cost is enough. It is less where steps are expensive."""
    size = optima[0].path.y.shape[1]
    return tuning.PATIENT_LENGTH * min(1.0, max(tuning.PATIENT_SIZE / size, tuning.LEAST_PATIENCE))


def settling_span(
    full: FullModel,
    period: int,
    optima: list[Optimum],
    runs: list[Run],
    tolerance: float,
    floor: float,
) -> int | None:
    """The steps after which all paths' costs have settled, and the full model's runs find nothing new."""
    length = len(optima[0].path.u)
    span = None
    for steps in (length * part // 16 for part in _SPAN_SIXTEENTHS):
        costs_settled = steps >= period and all(
            cost_has_settled(one.path.step_costs[:steps], full.decay, period, tolerance, floor)
            for one in optima
        )
        excused = length >= patient_length(optima) or full.decay**steps < math.sqrt(tolerance)
        if costs_settled and (excused or all(_has_settled(full, run, steps, period) for run in runs)):
            span = steps
        elif steps <= length // 2:  # later steps may feel the end of the path
            break
    return span


def agreeing_steps(
    shorter: list[Optimum], longer: list[Optimum], deviations: Array, tolerance: float, with_value: bool
) -> int:
    """Up to which step paths of two lengths give the same value function, at typical ``deviations``.

    Only their ends differ, so what they disagree on before that step is the optimiser's noise.
    """
    steps = len(shorter[0].path.u)
    spread = deviations.T @ deviations / len(deviations)
    window = np.ones(1 + steps // _WINDOW_PARTS)
    agree = np.ones(steps, bool)
    for one, other in zip(shorter, longer, strict=True):
        short = one.models
        long = LocalModels(*(part[:steps] for part in other.models))
        apart = long.state - short.state
        moved = (short.hessian @ apart[:, :, None])[..., 0]
        value = np.abs(short.value + ((short.costate + moved / 2) * apart).sum(axis=1) - long.value)
        slope = np.sqrt((((short.costate + moved - long.costate) @ deviations.T) ** 2).mean(axis=1))
        curvatures = [np.tensordot(part.hessian, spread) / 2 for part in (short, long)]
        error = np.maximum(slope / _SLOPE_SLACK, np.abs(curvatures[0] - curvatures[1]))
        if with_value:
            error = np.maximum(error, value)
        allowed = tolerance * (np.abs(long.value) + np.abs(curvatures[1]))
        # The cap keeps a single step from outweighing its window.
        agree &= np.convolve(np.minimum(error - allowed, 2 * allowed), window, "same") <= 0
    return int(np.flatnonzero(agree).max(initial=-1)) + 1


def cost_alike(shorter: list[Optimum], longer: list[Optimum], tolerance: float) -> bool:
    """Whether each path costs the same at both lengths. One that begins at rest has no say."""
    floor = tolerance * tuning.AT_REST * max(abs(one.cost) for one in longer)
    pairs = zip(shorter, longer, strict=False)
    return bool(shorter) and all(
        math.isclose(one.cost, other.cost, rel_tol=tolerance, abs_tol=floor) for one, other in pairs
    )


def values_alike(earlier: list[float], optima: list[Optimum], tolerance: float) -> bool:
    """Likewise for the values at the starts, which include an estimate of the cost after a path."""
    values = np.array([one.models.value[0] for one in optima])
    floor = tolerance * tuning.AT_REST * np.abs(values).max()
    return bool(earlier) and np.allclose(earlier, values, rtol=tolerance, atol=floor)


def still_falls(step_costs: Array) -> bool:
    """Whether the cost of a step is clearly lower halfway along a path than a quarter along."""
    eighths = _eighths(np.abs(step_costs))
    return bool(eighths[4] < _FALLING * eighths[2])


def outgrows(step_costs: Array, decay: float) -> bool:
    """Whether the discounted cost of a step is higher three quarters along a path than halfway along."""
    discounted = decay ** np.arange(len(step_costs)) * np.abs(step_costs)
    eighths = _eighths(discounted)
    return bool(eighths[5] > eighths[3])


def _eighths(values: Array) -> Array:
    """The mean over each eighth of the values, however few they are."""
    return values.repeat(8).reshape(8, -1).mean(axis=1)


def _has_settled(full: FullModel, run: Run, steps: int, period: int) -> bool:
    if len(run.u) < steps or run.outcome is Outcome.STOPPED:
        return run.outcome is Outcome.STOPPED
    if steps < 2 * period:
        return False
    found = motion(full, run.y[: steps + 1], period)
    return found.return_distance <= tuning.RETURN_DISTANCE and not found.drifts
