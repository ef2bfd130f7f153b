"""Tell the user of a law that failed its verdict what is the likely cause, and what may help."""

import math
from dataclasses import replace

import numpy as np

from dolfhjb.hjb.quadratic.full_trials import Verdict
from dolfhjb.hjb.quadratic.predictions import can_predict
from dolfhjb.hjb.quadratic.rounds.growth import rounds_have_stalled
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.reduction.basis import MAX_SIZE, WHOLE
from dolfhjb.verification import criteria
from dolfhjb.verification.report import Report

_COMPARED_POINTS = 16  # about so many samples show whether the model's own step agrees with its rhs


def with_advice(work: Workspace, verdict: Verdict) -> Report:
    """Collective."""
    failed = {one.name for one in verdict.report.criteria if one.reason}
    return replace(verdict.report, advice=_advice(work, failed, verdict))


def _advice(work: Workspace, failed: set[str], verdict: Verdict) -> str:
    """The first cause that fits, from the most specific to the most general."""
    apart = _step_against_rhs(work) if work.full.plant.has_own_step else 0.0
    if apart > work.tolerance:
        return (
            f"The law is made for rhs, and the model's own step moves the state {apart:.1%} differently. "
            "Make the two agree, or lower dt."
        )
    if criteria.RESOLVED in failed:
        return (
            "Something happens within a step, such as a brief pulse, a fast ripple or a narrow band of cost. "
            "Lower dt, or put its mean over a step in its place."
        )
    if verdict.is_off_grid:
        return f"The law holds its limits at steps that fill the period. Solve with dt = {work.full.dt!r}."
    if work.limit_names and not can_predict(work.reduced.integrator):
        return (
            "The model or a limit cannot be traced, so the law does not predict, and holds a limit only "
            'roughly. The logger "dolfhjb" names the cause, at the level INFO.'
        )
    is_avoidable = any(one.overshoot.is_avoidable for one in verdict.measurements + verdict.previewed)
    if failed and failed <= set(map(criteria.limit_criterion, work.limit_names)) and not is_avoidable:
        return ""  # the criterion's own reason says what to change
    if is_avoidable and work.full.decay**work.reduced.contact < work.accuracy:
        return "The limit is met so late that the discount leaves it hardly any weight. Lower discount."
    if not work.solution.lengths.settled:
        return (
            "Even under the best controls found, the cost does not settle: raise discount, or use "
            "finite=True, or check that the controls can bring the cost down from these starts."
        )
    if failed == {criteria.SETTLES}:
        return "Some modes hardly decay: raise discount, or add damping."
    if failed == {criteria.STABLE} and all(math.isfinite(one.gap) for one in verdict.measurements):
        return (
            "The cost hardly sees that growth, or the controls cannot stop it. Put a cost on all states, "
            "or lower discount, or check the actuators."
        )
    if criteria.SOLVED in failed:
        return (
            "Round off any kinks in the model, such as abs(u) to sqrt(u**2 + 1e-4). If the controls cannot "
            "recover from that state, widen them, or give starts further from it."
        )
    if work.solution.basis.kind != WHOLE and work.state.passes(work.tolerance):
        return _advice_on_reduction(work)
    remedy = "give more starts near that state"
    if len(verdict.report.failed_states):
        remedy = "call controller.refine(controller.report.failed_states)"
    remedy += ", or raise tolerance if these figures will do"
    if not rounds_have_stalled(work):
        return f"The rounds ran out while they still gained: raise max_rounds, or {remedy}."
    return f"The rounds had stopped gaining, as they do where the optimal control jumps: {remedy}."


def _advice_on_reduction(work: Workspace) -> str:
    size = work.solution.basis.size
    fit_error = work.reduced.integrator.system.fit_error
    if size == MAX_SIZE:
        return f"The reduced model needs more than {MAX_SIZE} vectors: give fewer or smoother starts."
    if fit_error > math.sqrt(work.tolerance):
        return f"A nonlinear term of the reduced model is fitted to {fit_error:.1%} only: coarsen the mesh."
    return (
        f"The reduced model of {size} vectors does not follow the full one: lower dt, or add the states in "
        "controller.report.failed_states with controller.refine."
    )


def _step_against_rhs(work: Workspace) -> float:
    """The share by which the model's own step and ours differ, at some typical points."""
    plant = work.full.plant
    z, u, t = (part[:: 1 + len(part) // _COMPARED_POINTS] for part in work.solution.samples)
    y = work.solution.basis.states(z)
    with plant.guard():
        own = (plant.step(y, u, t, work.full.dt).end - y) / plant.scales.state
        ours = (plant.stepper.step(y, u, t, work.full.dt).end - y) / plant.scales.state
    return plant.comm.bcast(float(np.linalg.norm(own - ours) / (np.linalg.norm(ours) or 1.0)))
