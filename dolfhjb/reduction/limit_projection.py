"""Some rows of a model's limits, as functions of a reduced state. They are traced where possible."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb.dynamics.compiled.program import Program
from dolfhjb.dynamics.differences import Batched, difference_hessian, difference_jacobian
from dolfhjb.dynamics.limits import Limits, Rows
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.kernels.library import kernels
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.projection import project
from dolfhjb.reduction.reduced_semilinear import ReducedSemilinear
from dolfhjb.systems.quantities.on_arrays import ArrayQuantity
from dolfhjb.systems.time_table import TimeTable
from dolfhjb.systems.tracing.listing import clock_atoms, program_of
from dolfhjb.systems.tracing.recorder import TraceError
from dolfhjb.systems.tracing.trace import TimeTracer, log_failure, trace

# A trace must agree with the model's own code to this relative error, at up to so many of the samples.
_AGREEMENT = 1e-7
_CHECKED_POINTS = 24
_BINDING = 1e-6  # a point whose multipliers are below this share of the largest gets no curvature


class CalledRows:
    """Rows whose ``values`` call the model's own code. Their derivatives are differences over ``sizes``."""

    is_affine = False

    def __init__(self, rows: Rows, values: Batched, sizes: Array) -> None:
        self.rows = rows
        self.values = values
        self._sizes = sizes

    def derivatives(self, points: Points, multipliers: Array | None) -> tuple[Array, Array | None]:
        jacobians = difference_jacobian(self.values, *points, self._sizes)
        if multipliers is None:
            return jacobians, None
        curvatures = np.zeros((len(jacobians), len(self._sizes), len(self._sizes)))
        binds = multipliers.max(axis=1) > _BINDING * multipliers.max()
        if binds.any():
            at = Points(*(part[binds] for part in points))
            curvatures[binds] = difference_hessian(self.values, *at, self._sizes, multipliers[binds])
        return jacobians, curvatures


class TracedRows:
    """Rows as ``data(t)`` plus a ``program``. The data end in the program's clock.

    Attributes
    ----------
    reads_control : array of bool
        Unlike that of the table, it counts a control that acts through a boundary value.
    """

    def __init__(self, rows: Rows, program: Program, data: TimeTable, reads_control: Array) -> None:
        self.rows = rows
        self.program = program
        self.data = data
        self.reads_control = reads_control
        self.is_affine = not len(program.instructions)
        self._struct = program.struct()

    def values(self, z: Array, u: Array, t: Array) -> Array:
        if self.is_affine:
            return np.concatenate((z, u), axis=1) @ self.program.matrix + self.data(t)
        return self._evaluated(Points(z, u, t), 0, None)[0]

    def derivatives(self, points: Points, multipliers: Array | None) -> tuple[Array, Array | None]:
        _, jacobians, curvatures = self._evaluated(points, len(points.t), multipliers)
        return jacobians, None if multipliers is None else curvatures

    def _evaluated(self, points: Points, derived: int, weights: Array | None) -> tuple[Array, Array, Array]:
        size, count = self.program.matrix.shape
        data = self.data(points.t)
        data = np.broadcast_to(data, (len(points.t), data.shape[-1]))
        weights = np.zeros((0, count)) if weights is None else weights
        results = (
            data[:, :count].copy(),
            np.empty((derived, size, count)),
            np.empty((len(weights), size, size)),
        )
        kernels.evaluate_program(self._struct, np.hstack(points[:2]), data[:, count:], weights, *results)
        return results


class LimitProjection:
    """The limits in a basis. Collective to make. ``rows`` is collective if the basis is split.

    Parameters
    ----------
    system : ReducedSystem
        The model in that basis.
    samples : Points
        Typical points in its coordinates, with the model's own times.
    """

    def __init__(self, limits: Limits, basis: Basis, system: ReducedSystem, samples: Points) -> None:
        self._limits = limits
        self._basis = basis
        self._system = system
        self._samples = samples
        self._functionals = {
            number: project(quantity.system, basis, samples, system.scales.control)
            for number, quantity in enumerate(limits.quantities)
            if hasattr(quantity, "system")
        }
        self._last: tuple[Array, TracedRows | CalledRows] | None = None

    def rows(self, chosen: Array) -> TracedRows | CalledRows:
        """Those of the limits' rows with these numbers, in increasing order."""
        if self._last is None or not np.array_equal(self._last[0], chosen):
            rows = self._limits.rows.take(chosen)
            vectors = self._vectors_read(rows)
            called = CalledRows(rows, partial(self._values, rows, vectors), self._system.sizes)
            with shared_errors(self._basis.partition.comm):  # a trace calls the model's code
                try:
                    self._last = chosen, self._checked(self._traced(rows, vectors), called)
                except TraceError as error:
                    log_failure("a limit", error)
                    self._last = chosen, called
        return self._last[1]

    def _vectors_read(self, rows: Rows) -> Any:
        """The trial vectors on every rank. Of split ones, only the entries that these rows read."""
        partition = self._basis.partition
        vectors = self._basis.vectors
        if not partition.is_split:
            return vectors
        is_read = np.zeros(partition.size, bool)
        for number in set(rows.limit.tolist()) - set(self._functionals):
            quantity: Any = self._limits.quantities[number]
            is_read[quantity.entries_read(rows.entry[rows.limit == number], partition.size)] = True
        if is_read.all():
            return partition.whole(vectors)
        read = np.flatnonzero(is_read)
        placing = scipy.sparse.identity(partition.size, format="csr")[read]
        return scipy.sparse.csr_matrix(partition.picked(vectors, read)) @ placing

    def _values(self, rows: Rows, vectors: Any, z: Array, u: Array, t: Array) -> Array:
        def entries(number: int) -> Array:
            if number in self._functionals:
                return self._functionals[number].cost(z, u, t)[:, None]
            return self._limits.quantities[number].values(self._basis.origin + z @ vectors, u, t)

        parts = [entries(number)[:, rows.entry[rows.limit == number]] for number in np.unique(rows.limit)]
        return (np.hstack(parts) - rows.bound) * (rows.sign / rows.unit)

    def _traced(self, rows: Rows, vectors: Any) -> TracedRows:
        r = self._basis.size

        def code(w: Any, clock: TimeTracer) -> Array:
            parts = [
                self._traced_entries(number, rows.entry[rows.limit == number], vectors, w, clock)
                for number in np.unique(rows.limit).tolist()
            ]
            return ((np.hstack(parts) - rows.bound) * (rows.sign / rows.unit)).entries.ravel()

        recorder, entries = trace(code, len(self._system.sizes))
        timed = clock_atoms(recorder, entries)
        program, source = program_of(recorder, entries, timed)
        clock = recorder.clock
        places = [clock.places[atom] for atom in timed]

        def data(t: float) -> Array:
            values = clock.at(t)
            return np.append(source @ values, values[places])

        controls = range(1 + r, 1 + recorder.size)
        reads_control = [not recorder.needed_atoms([entry]).isdisjoint(controls) for entry in entries]
        varies = bool(timed) or source[:, 1:].nnz > 0
        return TracedRows(rows, program, TimeTable(data, varies), np.array(reads_control))

    def _traced_entries(self, number: int, entries: Array, vectors: Any, w: Any, clock: TimeTracer) -> Any:
        """Of one quantity, of shape (1, len(entries))."""
        quantity: Any = self._limits.quantities[number]
        r = self._basis.size
        if isinstance(quantity, ArrayQuantity):
            y = self._basis.origin + w[:, :r] @ vectors
            return quantity.traced(y, w[:, r:], clock)[:, entries]
        if number in self._functionals:
            return _traced_cost(self._functionals[number], w, clock).reshape(1, 1)[:, entries]
        if not quantity.has_affine_inputs:
            raise TraceError("it reads an algebraic unknown that is not affine in the state")

        def read(points: Array, t: float) -> Array:
            at = (self._basis.origin + points[:, :r] @ vectors, points[:, r:], np.full(len(points), t))
            inputs, controls = quantity.inputs(*at, entries)
            return np.hstack([inputs.reshape(len(points), -1), controls])

        sizes = self._system.sizes
        origin = np.zeros((1, len(sizes)))
        offsets = TimeTable(lambda t: read(origin, t)[0], varies=not quantity.has_steady_inputs)
        slopes = (read(np.diag(sizes), 0.0) - offsets.at(0.0)) / sizes[:, None]
        traced = w @ slopes + _of_time(w, offsets)
        count = len(entries) * quantity.expression.width
        inputs = traced[:, :count].reshape(1, len(entries), quantity.expression.width)
        return quantity.expression.values(inputs, traced[:, count:], clock, entries)

    def _checked(self, traced: TracedRows, called: CalledRows) -> TracedRows:
        """A trace is one call with one row, and cannot see that code acts otherwise on a batch."""
        points = [part[:: 1 + len(part) // _CHECKED_POINTS] for part in self._samples]
        with np.errstate(all="ignore"):
            expected = called.values(*points)
            if (np.abs(traced.values(*points) - expected) > _AGREEMENT * (1 + np.abs(expected))).any():
                raise TraceError("the code gives other values on a batch than on one traced row")
        return traced


def _traced_cost(system: ReducedSystem, w: Any, clock: Callable[..., Any]) -> Any:
    if not isinstance(system, ReducedSemilinear):
        raise TraceError("it reads an algebraic unknown that is not affine in the state")
    terms = system.cost_terms
    data = _of_time(w, terms.data)
    total = ((w @ terms.matrix / 2 + data[:-1]) * w).sum(axis=1) + data[-1]
    return sum((term.traced(w, clock).reshape(1) for term in terms.sums), total)


def _of_time(w: Any, table: TimeTable) -> Any:
    """The table's row, as an array of the same trace as ``w`` if it varies."""
    first = table.at(0.0)
    if not table.varies:
        return first
    return w.new(w.recorder.of_time(lambda t, earlier: table.at(t), len(first)))
