"""Choose how far the law predicts: the fewest steps that close the gaps which a round has measured."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb._support.progress import log
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.predictions import Predictions
from dolfhjb.hjb.quadratic.rounds.coverage import ReducedGaps
from dolfhjb.hjb.quadratic.sampling import Sampler
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.verification.criteria import FRESH_GAP


def lengthen_prediction(work: Workspace, sampler: Sampler, measured: ReducedGaps) -> Array:
    """Try longer predictions from the measured states, whose optima are known. Collective.

    Returns
    -------
    array
        The gaps from these states, of the law that the workspace then has.
    """
    gaps = measured.gaps
    if not _may_lengthen(work, measured):
        return gaps
    with shared_errors(work.comm):
        predictions = Predictions(work.solution, work.reduced.integrator, work.accuracy)
        lengths = predictions.lengths()
    for steps in lengths:
        if steps <= work.solution.law.steps:
            continue
        with shared_errors(work.comm):
            law = predictions.law(steps)
        new_gaps = work.coverage(sampler, law).gaps_from(measured)
        mean = _mean(work, new_gaps, measured.weights)
        log(work.comm, "with %d steps, the mean of the small gaps is %.3g", steps, mean)
        if mean < tuning.PREDICTION_GAIN * _mean(work, gaps, measured.weights):
            gaps = new_gaps
            work.use_law(law)
            work.state.forget_gaps()
            if mean <= work.tolerance:
                break
        elif work.solution.law.steps:
            break
    return gaps


def _may_lengthen(work: Workspace, measured: ReducedGaps) -> bool:
    state = work.state
    if work.method.prediction_steps is not None or state.rounds >= work.method.max_rounds:
        return False
    if state.gap is None or np.isnan(measured.gaps).all() or not work.solution.lengths.settled:
        return False
    if work.solution.law.steps:
        mean = _mean(work, measured.gaps, measured.weights)
        return tuning.WORST_OVER_MEAN * mean > tuning.WORST_GAP_AIMED_AT * work.tolerance
    is_within_reach = state.gap <= tuning.BLENDING_REACH * work.tolerance
    return not (is_within_reach and (state.rounds < tuning.BLENDING_ROUNDS or state.passes(work.tolerance)))


def _mean(work: Workspace, gaps: Array, weights: Array) -> float:
    """Over the states that have an optimum. Large gaps are capped, as they need nodes more than steps."""
    is_solved = ~np.isnan(gaps)
    capped = np.minimum(gaps[is_solved], FRESH_GAP * work.tolerance)
    return float(np.average(capped, weights=weights[is_solved]))
