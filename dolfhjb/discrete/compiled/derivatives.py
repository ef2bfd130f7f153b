"""Derivatives of compiled steps by x = (z, u): a gradient by the adjoint, and Jacobians by sensitivities."""

import math
from typing import NamedTuple

from dolfhjb._support.arguments import Array
from dolfhjb._support.dense_products import AS_IS, TRANSPOSED, add, add_matrix_vector, add_product, copy, fill
from dolfhjb._support.jit import in_place_kernel, inner_kernel
from dolfhjb.discrete.compiled.model import Model, find_cost_gradient, move_to, run_program
from dolfhjb.discrete.compiled.steps import (
    Schemes,
    Tape,
    find_jacobian,
    next_stage,
    prepare_scheme,
    stage_time,
    stage_weight,
    step_cost,
    take_step,
    unpack,
)
from dolfhjb.discrete.krogstad import BASES, TERMS
from dolfhjb.discrete.stepping import SUSPECT_GROWTH
from dolfhjb.dynamics.compiled.program import add_curvature, add_pullback, find_tangents


class Workspace(NamedTuple):
    #: The derivatives of the stages and the remainders by x, each of shape (r + m, r).
    stages: Array
    remainders: Array
    #: Two tables with a row for each slot of a program.
    tangents: Array
    #: Square: the cost's Hessian and the force's curvature midway, and room for two more.
    densities: Array


@inner_kernel
def _adjoint_substep(
    model: Model,
    scheme: Array,
    scales: Array,
    tape: Tape,
    n: int,
    u: Array,
    t: float,
    gradient: Array,
    work: Array,
) -> float:
    """Carry the state's part of ``gradient`` back over substep n, and add to the control's.

    Return the size of the cost's own contribution.
    """
    loads = 0.0
    r, slope = work.shape[1], model.work[2]
    stages, remainders, linear = work[:5], work[5:9], work[9]
    fill(work, 0.0)
    copy(stages[4], gradient[:r])
    for i in range(3, -1, -1):
        add(stages[BASES[i]], 1.0, stages[i + 1])
        for term, (stage, j) in enumerate(TERMS):
            if stage == i:
                add_matrix_vector(remainders[j], scheme[term], stages[i + 1])
        row = move_to(model, tape.stages[n, i, 0], u, t + stage_time(model, tape, n, i))
        weight = stage_weight(model, tape, n, i)
        find_cost_gradient(slope, model, row)
        for j in range(len(slope)):
            slope[j] *= weight
        loads += _costate_size(slope, scales)
        run_program(model, model.force, row)
        add_pullback(slope, model.force, remainders[i])
        add(stages[i], 1.0, slope[:r])
        add(gradient[r:], 1.0, slope[r:])
        if i:
            fill(linear, 0.0)
            add_matrix_vector(linear, scheme[-1], remainders[i])
            add(remainders[0], -1.0, remainders[i])
            add(stages[i], -1.0, linear)
            add(stages[0], 1.0, linear)
    copy(gradient, stages[0])
    return loads


@inner_kernel
def _costate_size(gradient: Array, scales: Array) -> float:
    size = 0.0
    for j in range(len(scales)):
        size += abs(gradient[j]) * scales[j]
    return size


@in_place_kernel
def pull_back(
    parts: tuple, z: Array, u: Array, t: Array, costs: Array, gradients: Array, work: Array, sweeps: Array
) -> None:
    """Turn each row (costate, 0) of ``gradients`` into the derivative of cost + costate . end.

    As in ``Step.gradient``, a sweep that may have been unstable is repeated with W renewed.
    """
    model, control, schemes, tape = unpack(parts)
    for row in range(len(t)):
        substeps = take_step(model, control, schemes, tape, z[row], u[row], t[row], 1.0)
        if len(costs):
            costs[row] = step_cost(model, tape, substeps, u[row], t[row])
        first_growth = 0.0
        best = 0
        for sweep in range(2):
            gradient = sweeps[sweep]
            copy(gradient, gradients[row])
            growth = 0.0
            for n in range(substeps - 1, -1, -1):
                tape.kinds[n, 1] |= sweep
                scheme = schemes.matrices[
                    prepare_scheme(model, schemes, control.scales, tape, n, u[row], t[row])
                ]
                before = _costate_size(gradient, control.scales)
                before += _adjoint_substep(
                    model, scheme, control.scales, tape, n, u[row], t[row], gradient, work
                )
                if _costate_size(gradient, control.scales) > growth * before:
                    growth = _costate_size(gradient, control.scales) / before
            if sweep == 0:
                first_growth = growth
            elif first_growth > 2 * growth:
                best = 1
            if not (control.renewable and growth > SUSPECT_GROWTH):
                break
        copy(gradients[row], sweeps[best])
        if not substeps:
            fill(gradients[row], math.nan)


@inner_kernel
def _find_densities(work: Workspace, model: Model, row: int, costate: Array) -> None:
    """The second derivatives of the cost, and of costate . force unless that is empty."""
    copy(work.densities[0], model.hessian)
    fill(work.densities[1], 0.0)
    find_cost_gradient(model.work[2], model, row)
    for which in range(2 if len(costate) else 1):
        program = model.force if which else model.cost
        if which:
            run_program(model, program, row)
            add_pullback(model.work[2], program, costate)
        find_tangents(work.tangents[0], program)
        add_curvature(work.densities[which], program, work.tangents[0], work.tangents[1])


@inner_kernel
def _add_carried(totals: Array, weight: float, sensitivity: Array, work: Workspace) -> None:
    """Add C density C' to each total, where C is the derivative of a stage and its control by x."""
    (size, r), carry, product = sensitivity.shape, work.densities[2], work.densities[3]
    fill(carry, 0.0)
    for j in range(size):
        copy(carry[j], sensitivity[j])
        if j >= r:
            carry[j, j] = 1.0
    for which in range(len(totals)):
        fill(product, 0.0)
        add_product(product, 1.0, carry, AS_IS, work.densities[which], AS_IS)
        add_product(totals[which], weight, product, AS_IS, carry, TRANSPOSED)


@inner_kernel
def _forward_substep(
    model: Model,
    schemes: Schemes,
    place: int,
    tape: Tape,
    n: int,
    u: Array,
    t: float,
    out: tuple,
    work: Workspace,
) -> None:
    """Carry the sensitivity ``work.stages[0]`` through substep n, and add to the cost's derivatives."""
    (size, r), slope, (gradient, totals) = schemes.jacobian.shape, model.work[2], out
    for i in range(4):
        row = move_to(model, tape.stages[n, i, 0], u, t + stage_time(model, tape, n, i))
        weight, stage, force = stage_weight(model, tape, n, i), work.stages[i], work.remainders[i]
        find_cost_gradient(slope, model, row)
        for j in range(size):
            slope[j] *= weight
        add_matrix_vector(gradient, stage, slope)
        add(gradient[r:], 1.0, slope[r:])
        if len(totals):
            _add_carried(totals, weight, stage, work)
        find_jacobian(model, schemes, row)
        fill(force[:r], 0.0)
        copy(force[r:], schemes.jacobian[r:])
        add_product(force, 1.0, stage, AS_IS, schemes.jacobian[:r], AS_IS)
        next_stage(schemes.matrices[place], i, work.stages, work.remainders)


@inner_kernel
def _has_grown(sensitivities: Array) -> bool:
    """Whether the derivative of the stages by some entry of x looks unstable."""
    for j in range(sensitivities.shape[1]):
        early = late = 0.0
        for i in range(sensitivities.shape[2]):
            early = max(early, abs(sensitivities[0, j, i]), abs(sensitivities[1, j, i]))
            late = max(late, abs(sensitivities[3, j, i]))
        if late > SUSPECT_GROWTH * early:
            return True
    return False


@in_place_kernel
def expand_steps(
    parts: tuple, points: tuple, costates: Array, chosen: Array, out: tuple, room: tuple
) -> None:
    """Add up the costs, gradients and Jacobians of all steps, and the second derivatives of those ``chosen``.

    Second derivatives are taken once, midway, and carried along the stages' sensitivities. Those of
    costate . force are left out if ``costates`` has no columns.
    """
    model, control, schemes, tape = unpack(parts)
    (z, u, t), (costs, gradients, jacobians, seconds), work = points, out, Workspace(*room)
    done = 0
    for k in range(len(t)):
        substeps = take_step(model, control, schemes, tape, z[k], u[k], t[k], 1.0)
        costs[k], totals = step_cost(model, tape, substeps, u[k], t[k]), seconds[0, :0]
        if done < len(chosen) and chosen[done] == k:
            midway = control.weights[0]
            for j in range(len(midway)):
                midway[j] = (z[k, j] + tape.stages[substeps, 0, 0, j]) / 2
            row = move_to(model, midway, u[k], t[k] + model.dt / 2)
            _find_densities(work, model, row, costates[k])
            totals, done = seconds[done], done + 1
        for sweep in range(2):
            fill(gradients[k], 0.0)
            fill(totals, 0.0)
            fill(work.stages[0], 0.0)
            for j in range(z.shape[1]):
                work.stages[0, j, j] = 1.0
            is_suspect = False
            for n in range(substeps):
                tape.kinds[n, 1] |= sweep
                place = prepare_scheme(model, schemes, control.scales, tape, n, u[k], t[k])
                _forward_substep(model, schemes, place, tape, n, u[k], t[k], (gradients[k], totals), work)
                is_suspect |= _has_grown(work.stages)
                copy(work.stages[0], work.stages[4])
            if not (control.renewable and is_suspect):  # else it is repeated, as for ``Step.renewed``
                break
        copy(jacobians[k], work.stages[0])
