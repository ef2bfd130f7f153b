"""Trace the force and the cost of a reduced system into programs, and check these against the system."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.compiled.model import evaluate_programs
from dolfhjb.dynamics.compiled.program import Programs
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.tracing.recorder import Recorder
from dolfhjb.systems.tracing.traced_array import Traced, entries_of

# A function of time -> its value, as a traced array of shape (1,)
Clock = Callable[[Callable[[float], float]], Any]
# (w of shape (1, r + m), clock) -> a force of shape (1, r), or a cost of shape (1,)
Traceable = Callable[[Any, Clock], Any]

_AGREEMENT = 1e-9
_CHECKED_POINTS = 24
_PHASES = 2**44


def traced_programs(
    system: ReducedSystem, force: Terms | Traceable, cost: Terms | Traceable, samples: Points
) -> Programs | None:
    """None if the code does what a trace cannot follow, such as a branch or a call of compiled code.

    Local.
    """
    points = _around(system, samples)
    with np.errstate(all="ignore"):
        expected = system.force(*points), system.cost(*points)
        for converts in (True, False):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    programs = _trace(system, force, cost, converts)
            except Exception:  # the code is the user's, and works on real arrays
                continue
            if programs_agree(programs, points, *expected):
                return programs
    return None


def programs_agree(programs: Programs, points: Points, forces: Array, costs: Array) -> bool:
    """Whether the programs give these forces and costs, up to rounding, wherever those are finite."""
    w, data = np.hstack(points[:2]), np.array([programs.data(t) for t in points.t.tolist()])
    found = evaluate_programs(programs, w, data)
    terms = np.abs(w) @ np.abs(programs.force.matrix), np.abs(w) @ np.abs(programs.hessian) * np.abs(w)
    finite = np.isfinite(forces).all(axis=1) & np.isfinite(costs)
    return bool(finite.any()) and all(
        np.abs(ours - theirs)[finite].max()
        <= _AGREEMENT * (np.abs(theirs[finite]).max() + sizes[finite].max())
        for ours, theirs, sizes in zip(found, (forces, costs), terms, strict=True)
    )


def _around(system: ReducedSystem, samples: Points) -> Points:
    """Some of the samples, and points beyond them, where no entry is zero."""
    random = np.random.default_rng(0)
    y, u, t = (part[:: 1 + len(part) // _CHECKED_POINTS] for part in samples)
    w = 1.2 * np.hstack([y, u]) + 0.1 * system.sizes * random.uniform(-1, 1, (len(t), len(system.sizes)))
    beyond = w[:, : system.size], system.problem.controls.clip(w[:, system.size :]), t
    return Points(*map(np.concatenate, zip((y, u, t), beyond, strict=True)))


def _trace(
    system: ReducedSystem, force: Terms | Traceable, cost: Terms | Traceable, converts: bool
) -> Programs:
    r, size = system.size, len(system.sizes)
    recorder = Recorder(size)
    w = Traced(recorder, recorder.variables[None], converts)

    def clock(function: Callable[[float], float]) -> Traced:
        return w.like([recorder.function_of_time(function)])

    def nonlinear(part: Terms | Traceable, shape: tuple[int, ...]) -> Array:
        if isinstance(part, Terms):
            value = sum((term.traced(w, clock).reshape(shape) for term in part.sums), np.zeros(shape))
        else:
            value = part(w.copy(), clock)
        return np.broadcast_to(entries_of(value), shape)

    outputs = nonlinear(force, (1, r)), nonlinear(cost, (1,))
    (force_program, source), (cost_program, constant) = map(recorder.program, outputs)
    functions = recorder.clock
    steady = np.concatenate([source, np.zeros(size), constant, np.zeros(len(recorder.clock))])
    tables = [
        (columns, part.data)
        for columns, part in ((slice(r), force), (slice(r, r + size + 1), cost))
        if isinstance(part, Terms)
    ]

    def data(t: float) -> Array:
        row = steady.copy()
        if period := system.problem.period:  # so that later periods find the data of the first in the tables
            t = round(t % period / period * _PHASES) / _PHASES * period
        for columns, table in tables:
            row[columns] += table.at(t)
        row[r + size + 1 :] = [function(t) for function in functions]
        return row

    if isinstance(force, Terms):
        force_program.matrix[:] += force.matrix
    hessian = np.array(cost.matrix, order="C") if isinstance(cost, Terms) else np.zeros((size, size))
    varies = system.problem.time_dependent and (bool(functions) or any(table.varies for _, table in tables))
    return Programs(force_program, cost_program, hessian, data, varies)
