"""Trace the force and the cost of a reduced system into programs."""

from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.compiled.program import Program, Programs
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.systems.quadratic_tensor import QuadraticTensor
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.tracing.listing import clock_atoms, program_of
from dolfhjb.systems.tracing.recorder import TraceError
from dolfhjb.systems.tracing.trace import TimeTracer, Traceable, entries_of, log_failure, trace

# A trace must agree with the model's own code to this relative error, at up to so many of the samples.
_AGREEMENT = 1e-9
_CHECKED_POINTS = 24
# It is also checked at the samples times the first number, moved at random by the second times the scales.
_STRETCH = 1.2
_JITTER = 0.1
_PHASES = 2**44  # a time is rounded to one of so many phases of the period


def traced_programs(
    system: ReducedSystem, force: Terms | Traceable, cost: Terms | Traceable, samples: Points
) -> Programs | None:
    """Record the right-hand side and the cost of a reduced system as programs for the kernels. Local.

    A trace is trusted because it fails on all that it does not know. But it is one call with one row, and
    cannot see that code acts otherwise on a batch. So a difference at the ``samples`` rejects it too.

    Parameters
    ----------
    system : ReducedSystem
        Its own methods give the values with which the programs must agree.
    force, cost : Terms or callable
        Each as its terms, or as code to trace.
    samples : Points
        Typical points in the reduced coordinates.

    Returns
    -------
    Programs or None
        None if the code does what a trace cannot follow, such as a branch. The cause is logged.
    """
    try:
        programs = _programs(system, force, cost)
        points = _around(system, samples)
        with np.errstate(all="ignore"):
            if not _agree(programs, points, system.force(*points), system.cost(*points)):
                raise TraceError("the code gives other values on a batch than on one traced row")
    except TraceError as error:
        log_failure("the reduced model", error)
        return None
    return programs


def _agree(programs: Programs, points: Points, forces: Array, costs: Array) -> bool:
    """Whether the programs give these forces and costs, up to rounding, wherever those are finite."""
    w = np.hstack(points[:2])
    found = programs.evaluate(w, points.t)
    # Rounding errors grow with the terms of a sum, even where those cancel.
    force_terms = np.abs(w) @ np.abs(programs.force.matrix)
    cost_terms = np.abs(w) @ np.abs(programs.hessian) * np.abs(w)
    finite = np.isfinite(forces).all(axis=1) & np.isfinite(costs)
    if not finite.any():
        return False

    def is_close(traced: Array, expected: Array, terms: Array) -> bool:
        size = np.abs(expected[finite]).max() + terms[finite].max()
        return bool(np.abs(traced - expected)[finite].max() <= _AGREEMENT * size)

    return is_close(found[0], forces, force_terms) and is_close(found[1], costs, cost_terms)


def _around(system: ReducedSystem, samples: Points) -> Points:
    """Some of the samples, and points beyond them, where no entry is zero."""
    random = np.random.default_rng(0)
    y, u, t = (part[:: 1 + len(part) // _CHECKED_POINTS] for part in samples)
    noise = random.uniform(-1, 1, (len(t), len(system.sizes)))
    w = _STRETCH * np.hstack([y, u]) + _JITTER * system.sizes * noise
    beyond = w[:, : system.size], system.problem.controls.clip(w[:, system.size :]), t
    return Points(*map(np.concatenate, zip((y, u, t), beyond, strict=True)))


def _programs(system: ReducedSystem, force: Terms | Traceable, cost: Terms | Traceable) -> Programs:
    r = system.size
    size = len(system.sizes)

    def both(w: Any, clock: TimeTracer) -> tuple[Array, Array]:
        return _nonlinear_part(force, w, clock, (1, r)), _nonlinear_part(cost, w, clock, (1,))

    recorder, (force_entries, cost_entries) = trace(both, size)
    timed = clock_atoms(recorder, np.append(force_entries, cost_entries))
    force_program, source = program_of(recorder, force_entries, timed)
    cost_program, constant = program_of(recorder, cost_entries, timed)
    clock = recorder.clock
    places = [clock.places[atom] for atom in timed]
    period = system.problem.period

    def traced_data(t: float) -> Array:
        values = clock.at(t)
        return np.concatenate([source @ values, np.zeros(size), constant @ values, values[places]])

    trace_varies = bool(timed) or source[:, 1:].nnz + constant[:, 1:].nnz > 0
    steady = traced_data(0.0)

    def data(t: float) -> Array:
        if period:  # so that later periods find the data of the first in the tables
            t = round(t % period / period * _PHASES) / _PHASES * period
        row = traced_data(t) if trace_varies else steady.copy()
        if isinstance(force, Terms):
            row[:r] += force.data.at(t)
        if isinstance(cost, Terms):
            row[r : r + size + 1] += cost.data.at(t)
        return row

    if isinstance(force, Terms):
        force_program.matrix[:] += force.matrix
    force_program = _with_tensors(force_program, force)
    cost_program = _with_tensors(cost_program, cost)
    hessian = np.array(cost.matrix, order="C") if isinstance(cost, Terms) else np.zeros((size, size))
    tables_vary = any(isinstance(part, Terms) and part.data.varies for part in (force, cost))
    varies = system.problem.time_dependent and (trace_varies or tables_vary)
    return Programs(force_program, cost_program, hessian, data, varies)


def _nonlinear_part(part: Terms | Traceable, w: Any, clock: TimeTracer, shape: tuple[int, ...]) -> Array:
    """The entries of all but the matrix, the tensors and the data that ``Terms`` hold already."""
    if not isinstance(part, Terms):
        return entries_of(w, part(w.copy(), clock), shape)
    terms = [term for term in part.sums if not isinstance(term, QuadraticTensor)]
    return entries_of(w, sum(term.traced(w, clock).reshape(shape) for term in terms), shape)


def _with_tensors(program: Program, part: Terms | Traceable) -> Program:
    """A term that is a quadratic tensor stays one, as its instructions would take far longer."""
    sums = part.sums if isinstance(part, Terms) else []
    tensors = [term.hessians for term in sums if isinstance(term, QuadraticTensor)]
    return program._replace(hessians=sum(tensors[1:], tensors[0])) if tensors else program
