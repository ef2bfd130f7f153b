"""After a verdict that falls short, change what is to blame: the paths, the reduced law or the basis."""

import math

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.progress import log
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.full_trials import Verdict, loss
from dolfhjb.hjb.quadratic.initial_grid import build_initial_grid
from dolfhjb.hjb.quadratic.rounds.growth import close_gaps, rounds_have_stalled
from dolfhjb.hjb.quadratic.rounds.lengthening import lengthen_for_braking, lengthen_for_value
from dolfhjb.hjb.quadratic.sampling import ValidationStates
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.reduction.basis import WHOLE
from dolfhjb.verification.criteria import GIVEN_GAP, MISMATCH
from dolfhjb.verification.verdict import Behaviour

# A basis is refined again only if the last refinement has divided the excess over the aim by this.
_REFINEMENT_GAIN = 1.5
# The reduced model's gap excuses this multiple of itself on the full model, as the two searches differ.
_EXCUSED_GAP = 2


def improve(work: Workspace, verdict: Verdict, is_inherited: bool) -> bool:
    """Apply the first remedy that fits, and return whether there was one. Collective.

    The remedies are tried in this order.

    1. Make new nodes, if those of an earlier solve fail from a given start.
    2. Add rows of the limits, where one was broken at a place that the reduced model does not watch.
    3. Lengthen the optimal paths, if a given start fails only after their end.
    4. Lengthen the prediction, if that would correct the value.
    5. Refine or replace the basis, if the full model shows an error that the reduced model does not.
    6. Lengthen the prediction or add nodes, if the reduced model shows the error too.

    Parameters
    ----------
    work : Workspace
        Its solution and its state are changed in place.
    verdict : Verdict
        On its present law.
    is_inherited : bool
        Whether the nodes come from an earlier solve.
    """
    given = verdict.measurements[: len(work.starts)]
    fails_given = any(
        loss(one, work.tolerance) > GIVEN_GAP * work.tolerance or one.mismatch > MISMATCH for one in given
    )
    if fails_given and is_inherited:
        log(work.comm, "the saved nodes do not suit this model, so new ones are made")
        work.state.has_initial_grid = False
        build_initial_grid(work, work.solution)
        return True
    if _add_rows(work, verdict) or _lengthen_paths(work, verdict):
        return True
    mismatch = max(one.mismatch for one in given)
    if MISMATCH < mismatch < math.inf and lengthen_for_value(work, mismatch):
        return True
    if _keeps_basis(work, verdict):
        return False
    # A gap that the reduced model shows too is the grid's. The rest is the reduction's.
    # The nodes begin at the given starts, so from those only a prediction that is too short can be to blame.
    tried = [verdict.sampler.given()] if work.reduced.integrator.has_rows else []
    fresh = work.coverage(verdict.sampler).optimise(ValidationStates.joined([*tried, verdict.fresh]))
    reduced_gaps = np.nan_to_num(fresh.losses(work.tolerance), posinf=np.inf)
    # The given starts come first in the verdict. If they were not tried here, their reduced gap is zero.
    untried = len(verdict.measurements) - len(reduced_gaps)
    reduced_gaps = np.append(np.zeros(untried), reduced_gaps)
    if work.solution.basis.kind != WHOLE and _reduction_is_to_blame(work, verdict, reduced_gaps):
        return _change_basis(work, verdict)
    if lengthen_for_braking(work, verdict.sampler, fresh):
        return True
    if rounds_have_stalled(work) or (verdict.report.passed and reduced_gaps.max() <= work.tolerance):
        return False
    log(work.comm, "the reduced law is to blame")
    close_gaps(work, verdict.sampler, fresh)
    return True


def _add_rows(work: Workspace, verdict: Verdict) -> bool:
    """A limit may have been broken at a place that the reduced model does not watch."""
    broken = [one.overshoot for one in verdict.measurements + verdict.previewed if one.overshoot.is_avoidable]
    if not (broken and work.reduced.cover([np.vstack([one.worst_rows for one in broken])])):
        return False
    log(work.comm, "a limit was broken where the reduced model had no row")
    build_initial_grid(work, work.solution)
    return True


def _lengthen_paths(work: Workspace, verdict: Verdict) -> bool:
    """A given start that fails only after the optimal paths have ended shows that they were too short."""
    if not work.horizon.repeats or work.state.least_length:
        return False
    given = verdict.measurements[: len(work.starts)]
    durations = [
        one.duration
        for one in given
        if one.gap > GIVEN_GAP * work.tolerance or one.behaviour is Behaviour.GROWING
    ]
    steps = min(round(max(durations, default=0.0) / work.full.dt), tuning.PATIENT_LENGTH)
    if steps <= work.solution.lengths.length:
        return False
    log(work.comm, "the optimal paths are too short, and get %d steps", steps)
    work.state.least_length = steps
    build_initial_grid(work, work.solution)
    return True


def _keeps_basis(work: Workspace, verdict: Verdict) -> bool:
    """A new basis would throw away many rounds' nodes, for a value that is within its bound."""
    has_small_gaps = (work.state.full_gap or 0.0) <= tuning.WORST_GAP_AIMED_AT * work.tolerance
    return work.state.failed_rounds > tuning.EXPENSIVE_ROUNDS and verdict.report.passed and has_small_gaps


def _reduction_is_to_blame(work: Workspace, verdict: Verdict, reduced_gaps: Array) -> bool:
    """Whether the full model shows an error that the reduced model does not."""
    allowed = tuning.WORST_GAP_AIMED_AT * work.tolerance
    if max(one.mismatch for one in verdict.measurements[: len(work.starts)]) > allowed:
        return True
    # The reduced model has not run with a preview, so nothing there excuses those runs.
    # Their stand-in makes the bound below equal to the aim itself.
    stand_in = allowed / 2 / _EXCUSED_GAP
    reduced_gaps = np.append(reduced_gaps, np.full(len(verdict.previewed), stand_in))
    return any(
        one.behaviour is Behaviour.GROWING
        or loss(one, work.tolerance) > allowed / 2 + _EXCUSED_GAP * reduced_gap
        for one, reduced_gap in zip(verdict.measurements + verdict.previewed, reduced_gaps, strict=True)
        if math.isfinite(reduced_gap)
    )


def _change_basis(work: Workspace, verdict: Verdict) -> bool:
    """Refine the basis for as long as that helps, and then try another kind."""
    state = work.state
    before = state.least_full_excess
    state.least_full_excess = min(verdict.excess, before or math.inf)
    if before is None or verdict.excess < before / _REFINEMENT_GAIN:
        log(work.comm, "the basis is to blame, and is refined")
        state.basis_tolerance /= tuning.BASIS_REFINEMENT
        work.reduced.tolerance = state.basis_tolerance
        work.reduced.allow_more()
        work.reduced.renew([one.snapshots for one in verdict.measurements + verdict.previewed])
    elif (
        verdict.excess > GIVEN_GAP / tuning.WORST_GAP_AIMED_AT
        and not verdict.report.passed
        and work.reduced.next_kind()
    ):
        log(work.comm, "the kind of basis is to blame, and is changed")
        state.least_full_excess = None
        state.basis_settled = False
    else:
        return False
    build_initial_grid(work, work.solution)
    return True
