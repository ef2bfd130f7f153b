"""Krogstad's scheme for one state at a time, with the halving and the renewal of ``stepping.Stepper``."""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.dense_products import AS_IS, add, add_product, add_vector_matrix, copy, fill
from dolfhjb._support.jit import in_place_kernel, inner_kernel
from dolfhjb.discrete.compiled.model import Model, find_force, model_of, move_to, run_program, running_cost
from dolfhjb.discrete.krogstad import BASES, TERMS, fill_scheme
from dolfhjb.discrete.schemes import CHANGED_SHARE, EXPECTED_SHARE, LEAST_MOVE, ExponentialScheme
from dolfhjb.discrete.stepping import INSIDE
from dolfhjb.dynamics.compiled.program import add_jacobian, find_tangents
from dolfhjb.dynamics.scales import NEGLIGIBLE

_FIRST: Any = np.int64(0)  # Numba would compile a kernel once more for a plain integer
_TIMES, _WEIGHTS = ExponentialScheme.times, ExponentialScheme.weights
_TOLERANCE, _UNSTABLE = ExponentialScheme.tolerance, ExponentialScheme.unstable


class StepControl(NamedTuple):
    #: The scale of each entry of a state, and the number of its field.
    scales: Array
    fields: Array
    renewable: bool
    #: Room for the error weights and the fields' sizes, and for ``next_stage``.
    weights: Array
    remainders: Array


class Schemes(NamedTuple):
    #: A scheme of the default W for each number of halvings, and then one of a renewed W.
    matrices: Array
    #: Which of the default ones have been formed.
    formed: Array
    default: Array
    #: Room for ``fill_scheme``, for the force's Jacobian, and for a program's tangents.
    work: Array
    jacobian: Array
    tangents: Array


class Tape(NamedTuple):
    """The substeps of the last step. The end of the step is the first stage after them."""

    #: Of shape (substeps, 5, 1, r).
    stages: Array
    #: The offset and the length of each.
    spans: Array
    #: Its number of halvings, and whether W was renewed at its beginning.
    kinds: Array


@inner_kernel
def unpack(parts: tuple) -> tuple[Model, StepControl, Schemes, Tape]:
    return model_of(parts[0]), StepControl(*parts[1]), Schemes(*parts[2]), Tape(*parts[3])


@inner_kernel
def stage_time(model: Model, tape: Tape, n: int, i: int) -> float:
    delay = tape.spans[n, 0] + _TIMES[i] * tape.spans[n, 1]
    return min(max(delay, INSIDE * model.dt), (1 - INSIDE) * model.dt)


@inner_kernel
def stage_weight(model: Model, tape: Tape, n: int, i: int) -> float:
    """In the step's discounted cost."""
    offset, length = tape.spans[n, 0], tape.spans[n, 1]
    return _WEIGHTS[i] * length * math.exp(-model.discount * (offset + _TIMES[i] * length))


@inner_kernel
def find_jacobian(model: Model, schemes: Schemes, row: int) -> None:
    run_program(model, model.force, row)
    find_tangents(schemes.tangents, model.force)
    fill(schemes.jacobian, 0.0)
    add_jacobian(schemes.jacobian, model.force, schemes.tangents)


@inner_kernel
def prepare_scheme(
    model: Model, schemes: Schemes, scales: Array, tape: Tape, n: int, u: Array, t: float
) -> int:
    """Make the scheme of substep n ready, and return its place."""
    halvings, is_renewed = tape.kinds[n, 0], tape.kinds[n, 1]
    place = len(schemes.formed) if is_renewed else halvings
    if is_renewed or not schemes.formed[halvings]:
        linear = schemes.matrices[place, -1]
        if is_renewed:
            find_jacobian(
                model,
                schemes,
                move_to(model, tape.stages[n, 0, 0], u, t + stage_time(model, tape, n, _FIRST)),
            )
            for j in range(linear.size):  # any W is consistent, so an entry that is not finite stays explicit
                linear.flat[j] = schemes.jacobian.flat[j] if abs(schemes.jacobian.flat[j]) < math.inf else 0.0
        else:
            copy(linear, schemes.default)
            schemes.formed[halvings] = True
        fill_scheme(schemes.matrices[place], tape.spans[n, 1], scales, schemes.work)
    return place


@inner_kernel
def _add_rows_matrix(out: Array, rows: Array, matrix: Array) -> None:
    if len(rows) == 1:
        add_vector_matrix(out[0], rows[0], matrix)
    else:
        add_product(out, 1.0, rows, AS_IS, matrix, AS_IS)


@inner_kernel
def next_stage(scheme: Array, i: int, stages: Array, remainders: Array) -> None:
    """Form stage i + 1, given the force at stage i in ``remainders[i]``. Each holds one row, or many.

    ``remainders[4 + i]`` gets the part of the force's change that W expects.
    """
    if i:
        move, expected = remainders[4], remainders[4 + i]
        copy(move, stages[i])
        add(move, -1.0, stages[0])
        fill(expected, 0.0)
        _add_rows_matrix(expected, move, scheme[-1])
        add(remainders[i], -1.0, remainders[0])
        add(remainders[i], -1.0, expected)
    copy(stages[i + 1], stages[BASES[i]])
    for n, (stage, j) in enumerate(TERMS):
        if stage == i:
            _add_rows_matrix(stages[i + 1], remainders[j], scheme[n])


@inner_kernel
def _error(control: StepControl, stages: Array, test_frozen: bool) -> float:
    """In the weights of ``Scales.error_weights``. Infinite if W has frozen the state."""
    weights, field_sizes, scales, level = control.weights[0], control.weights[1], control.scales, 0.0
    fill(field_sizes, 0.0)
    for j in range(len(scales)):
        if not abs(stages[4, 0, j]) < math.inf:
            return math.inf
        field = control.fields[j]
        field_sizes[field] = max(field_sizes[field], abs(stages[0, 0, j]), abs(stages[4, 0, j]))
    for j in range(len(scales)):
        weights[j] = field_sizes[control.fields[j]]
        level = max(level, min(weights[j] / scales[j], 1.0))
    error = move = force = change = expected = 0.0
    for j in range(len(scales)):
        inverse = 1 / max(weights[j], (level + NEGLIGIBLE) * scales[j])
        error = max(error, abs(stages[4, 0, j] - stages[3, 0, j]) * inverse)
        move = max(move, abs(stages[1, 0, j] - stages[0, 0, j]) * inverse)
        force = max(force, abs(control.remainders[0, 0, j]) * inverse)
        change = max(change, abs(control.remainders[1, 0, j] + control.remainders[5, 0, j]) * inverse)
        expected = max(expected, abs(control.remainders[5, 0, j]) * inverse)
    frozen = change < CHANGED_SHARE * expected and expected > EXPECTED_SHARE * force and move > LEAST_MOVE
    return math.inf if test_frozen and frozen else error


@inner_kernel
def take_step(
    model: Model,
    control: StepControl,
    schemes: Schemes,
    tape: Tape,
    z: Array,
    u: Array,
    t: float,
    slack: float,
) -> int:
    """Fill the tape, and return the number of substeps. That is 0 after a blow-up."""
    most = len(schemes.formed) - 1
    n, position, halvings, is_renewed = _FIRST, 0, 0, False
    copy(tape.stages[0, 0, 0], z)
    while position < 1 << most:  # in units of the shortest substep
        tape.spans[n, 0], tape.spans[n, 1] = model.dt * position / (1 << most), model.dt / (1 << halvings)
        tape.kinds[n, 0], tape.kinds[n, 1], stages = halvings, is_renewed, tape.stages[n]
        scheme = schemes.matrices[prepare_scheme(model, schemes, control.scales, tape, n, u, t)]
        for i in range(4):
            row = move_to(model, stages[i, 0], u, t + stage_time(model, tape, n, i))
            find_force(control.remainders[i, 0], model, row)
            next_stage(scheme, i, stages, control.remainders)
        renewable = control.renewable and not is_renewed
        error = _error(control, stages, renewable)
        if error <= (_UNSTABLE if halvings == most else slack * _TOLERANCE):
            copy(tape.stages[n + 1, 0], stages[4])
            n, position, is_renewed = n + 1, position + (1 << (most - halvings)), False
            while halvings and position % (2 << (most - halvings)) == 0:
                halvings -= 1
        elif halvings == most:
            return 0
        elif renewable and (error > _UNSTABLE or halvings % 5 == 4):
            is_renewed = True
        else:
            halvings += 1
    return n


@inner_kernel
def step_cost(model: Model, tape: Tape, substeps: int, u: Array, t: float) -> float:
    total = 0.0 if substeps else math.nan
    for n in range(substeps):
        for i in range(4):
            row = move_to(model, tape.stages[n, i, 0], u, t + stage_time(model, tape, n, i))
            total += stage_weight(model, tape, n, i) * running_cost(model, row)
    return total


@in_place_kernel
def follow_schedules(
    parts: tuple, slack: float, t: Array, lengths: Array, schedules: tuple, z: Array, u: Array, costs: Array
) -> None:
    """Run each row from ``z[0]`` under u = offsets + gains z, clipped to the bounds, for its length.

    All arrays but ``t`` and ``lengths`` have the step first and the row second. A row whose state is no
    longer below the limit ends in NaN, and its length is cut to the steps before.
    """
    model, control, schemes, tape = unpack(parts)
    offsets, gains, bounds, limit = schedules
    for row in range(len(t)):
        for k in range(lengths[row]):
            state, held, time = z[k, row], u[k, row], t[row] + k * model.dt
            for a in range(len(held)):
                held[a] = offsets[k, row, a]
                for j in range(gains.shape[3]):
                    held[a] += gains[k, row, a, j] * state[j]
                held[a] = min(max(held[a], bounds[0, a]), bounds[1, a])
            substeps = take_step(model, control, schemes, tape, state, held, time, slack)
            costs[k, row], largest = step_cost(model, tape, substeps, held, time), 0.0
            for j in range(len(state)):
                z[k + 1, row, j] = tape.stages[substeps, 0, 0, j]
                largest = max(largest, abs(z[k + 1, row, j]))
            if not (substeps and largest < limit):
                fill(z[k + 1, row], math.nan)
                lengths[row] = k
                break
