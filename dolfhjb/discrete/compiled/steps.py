"""Krogstad's scheme for one state at a time, with the halving and the renewal of ``stepping.Stepper``."""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.dense_products import AS_IS, add, add_product, add_vector_matrix, copy, fill
from dolfhjb._support.jit import in_place_kernel, inner_kernel
from dolfhjb.discrete.compiled.model import Model, find_force, model_of, move_to, run_program, running_cost
from dolfhjb.discrete.krogstad import BASES, TERMS, fill_scheme
from dolfhjb.discrete.schemes import CHATTER, DAMPED, GAP_FACTOR, ExponentialScheme
from dolfhjb.discrete.stepping import DEEPEST_HALVING, INSIDE, SHORT_SUBSTEPS, SHORTEST_SHARE
from dolfhjb.discrete.stiffness import (
    LEAST_DAMPED_WEIGHT,
    LEAST_DRIFT,
    LEAST_MOVE,
    LEAST_SWINGING_WEIGHT,
    SUSPECT_SHARE,
    SWING_BACK,
    TRUSTED_MOVE,
    WRONG_SHARE,
)
from dolfhjb.dynamics.compiled.program import add_jacobian, find_tangents
from dolfhjb.dynamics.scales import NEGLIGIBLE

_FIRST: Any = np.int64(0)  # Numba would compile a kernel once more for a plain integer
_TIMES, _WEIGHTS = ExponentialScheme.times, ExponentialScheme.weights
_TOLERANCE, _UNSTABLE = ExponentialScheme.tolerance, ExponentialScheme.unstable
_DAMPED_SHARE = ExponentialScheme.damped_share


class StepControl(NamedTuple):
    #: The scale of each entry of a state, and the number of its field.
    scales: Array
    fields: Array
    renewable: bool
    #: As in ``stepping.Stepper``.
    max_halvings: int
    #: Room for the error weights and six more vectors, and for ``next_stage``.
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
def _find_field_sizes(out: Array, fields: Array, entries: Array) -> None:
    """Like ``Scales.field_sizes``. A field has the number of its first entry."""
    for j in range(len(out)):
        out[j] = abs(entries[j])
        out[fields[j]] = max(out[fields[j]], out[j])
    for j in range(len(out)):
        out[j] = out[fields[j]]


@inner_kernel
def _error(control: StepControl, stages: Array, is_renewed: bool) -> float:
    """In the weights of ``stiffness.with_trace_species``, which it leaves in ``control``."""
    weights, sizes, scales = control.weights[0], control.weights[1], control.scales
    for j in range(len(scales)):
        if not abs(stages[4, 0, j]) < math.inf:
            return math.inf
        sizes[j] = max(abs(stages[0, 0, j]), abs(stages[4, 0, j]))
    _find_field_sizes(sizes, control.fields, sizes)
    level = 0.0
    for j in range(len(scales)):
        level = max(level, min(sizes[j] / scales[j], 1.0))
    error = 0.0
    for j in range(len(scales)):
        weights[j] = max(sizes[j], (level + NEGLIGIBLE) * scales[j])
        start = stages[0, 0, j]
        move = stages[1, 0, j] - start
        swings = (stages[2, 0, j] - start) * move < SWING_BACK * move**2
        is_damped = abs(control.remainders[5, 0, j]) > DAMPED * abs(control.remainders[0, 0, j])
        if control.renewable and swings and abs(stages[3, 0, j] - start - 2 * move) > CHATTER * abs(move):
            weights[j] = max(sizes[j], LEAST_SWINGING_WEIGHT * weights[j])
        elif is_renewed and is_damped:
            weights[j] = max(sizes[j], LEAST_DAMPED_WEIGHT * weights[j])
        error = max(error, abs(stages[4, 0, j] - stages[3, 0, j]) / weights[j])
        if control.renewable and is_damped:
            error = max(error, GAP_FACTOR * abs(stages[2, 0, j] - stages[1, 0, j]) / weights[j])
    return error


@inner_kernel
def _is_scheme_wrong(
    model: Model, control: StepControl, scheme: Array, tape: Tape, n: int, u: Array, t: float
) -> bool:
    """The tests of ``stiffness.suspect_entries`` and ``is_wrong_at``, after ``_error``."""
    fields, room, remainders = control.fields, control.weights, control.remainders
    stages = tape.stages[n]
    force, expected, miss, move, predicted = room[1], room[2], room[3], room[4], room[5]
    _find_field_sizes(force, fields, remainders[0, 0])
    _find_field_sizes(expected, fields, remainders[5, 0])
    _find_field_sizes(miss, fields, remainders[1, 0])
    _find_field_sizes(room[6], fields, stages[0, 0])
    has_suspects = False
    for j in range(len(fields)):
        move[j] = 0.0
        matters = force[j] * model.dt > LEAST_DRIFT * room[0, j]
        taken = stages[1, 0, j] - stages[0, 0, j]
        if tape.kinds[n, 1]:
            matters &= abs(taken) > TRUSTED_MOVE * room[6, j]
        if matters and expected[j] > _DAMPED_SHARE * force[j] and miss[j] > SUSPECT_SHARE * expected[j]:
            move[j] = math.copysign(max(abs(taken), LEAST_MOVE * abs(stages[0, 0, j])), taken)
            has_suspects = True
    if not has_suspects:
        return False
    fill(predicted, 0.0)
    add_vector_matrix(predicted, move, scheme[-1])
    copy(room[6], stages[0, 0])
    add(room[6], 1.0, move)
    find_force(miss, model, move_to(model, room[6], u, t + stage_time(model, tape, n, _FIRST)))
    add(miss, -1.0, remainders[0, 0])
    add(miss, -1.0, predicted)
    _find_field_sizes(miss, fields, miss)
    _find_field_sizes(predicted, fields, predicted)
    _find_field_sizes(room[6], fields, move)
    for j in range(len(fields)):
        is_stiff = tape.spans[n, 1] / 2 * predicted[j] > room[6, j]
        if move[j] and is_stiff and miss[j] > WRONG_SHARE * predicted[j]:
            return True
    return False


@inner_kernel
def _is_finite(entries: Array) -> bool:
    total = 0.0
    for entry in entries:
        total += entry
    return abs(total) < math.inf


@inner_kernel
def _find_force_inside(
    model: Model, control: StepControl, tape: Tape, n: int, i: int, u: Array, t: float, with_cost: bool
) -> bool:
    """The force at stage i, or at the end for i = 4, as in ``Domain.advance``. Whether that lies inside."""
    start, stage, force = tape.stages[n, 0, 0], tape.stages[n, i, 0], control.remainders[i, 0]
    time = t + stage_time(model, tape, n, min(i, 3))
    for attempt in range(2):
        row = move_to(model, stage, u, time)
        find_force(force, model, row)
        if _is_finite(force) and (not with_cost or abs(running_cost(model, row)) < math.inf):
            return True
        if attempt or not i:
            break
        for j in range(len(stage)):
            slowest = NEGLIGIBLE * control.scales[j] / model.dt
            has_stopped = abs(control.remainders[0, 0, j]) <= slowest
            if has_stopped and abs(stage[j] - start[j]) <= slowest * tape.spans[n, 1]:
                stage[j] = start[j]
    return False


@inner_kernel
def _advance(
    model: Model,
    control: StepControl,
    scheme: Array,
    tape: Tape,
    n: int,
    u: Array,
    t: float,
    is_near_edge: bool,
) -> bool:
    """Form the stages and the end of substep n. Return whether they lie inside the model's domain."""
    stages = tape.stages[n]
    for i in range(4):
        if not _find_force_inside(model, control, tape, n, i, u, t, is_near_edge):
            return False
        next_stage(scheme, i, stages, control.remainders)
    is_doubtful = is_near_edge
    for j in range(stages.shape[2]):
        is_doubtful |= control.renewable and stages[4, 0, j] < 0 <= stages[3, 0, j]
    return not is_doubtful or _find_force_inside(model, control, tape, n, _FIRST + 4, u, t, is_near_edge)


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
    whole = 1 << DEEPEST_HALVING
    n = _FIRST
    position = 0  # in units of the shortest substep
    halvings = 0
    short_substeps = 0
    is_renewed = False
    is_near_edge = False
    copy(tape.stages[0, 0, 0], z)
    while position < whole:
        offset = tape.spans[n, 0] = model.dt * position / whole
        length = tape.spans[n, 1] = model.dt / (1 << halvings)
        tape.kinds[n, 0], tape.kinds[n, 1], stages = halvings, is_renewed, tape.stages[n]
        scheme = schemes.matrices[prepare_scheme(model, schemes, control.scales, tape, n, u, t)]
        is_inside = _advance(model, control, scheme, tape, n, u, t, is_near_edge)
        error = _error(control, stages, is_renewed) if is_inside else math.inf
        if (
            control.renewable
            and error <= _UNSTABLE
            and _is_scheme_wrong(model, control, scheme, tape, n, u, t)
        ):
            error = math.inf
        is_shortest = halvings == DEEPEST_HALVING or length < SHORTEST_SHARE * offset
        is_shortest |= halvings >= control.max_halvings and short_substeps >= SHORT_SUBSTEPS
        if not (is_inside or is_near_edge):
            is_near_edge = True
        elif error <= (_UNSTABLE if is_shortest else slack * _TOLERANCE):
            copy(tape.stages[n + 1, 0], stages[4])
            n, position, is_renewed = n + 1, position + (whole >> halvings), False
            if halvings > control.max_halvings:
                short_substeps += 1
            while halvings and position % (whole >> (halvings - 1)) == 0:
                halvings -= 1
        elif is_shortest:
            return 0
        elif control.renewable and not is_renewed and (error > _UNSTABLE or halvings % 5 == 4):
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
