"""Steps of a traced system, taken by compiled kernels."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.compiled.derivatives import expand_steps, pull_back
from dolfhjb.discrete.compiled.model import DataCache
from dolfhjb.discrete.compiled.steps import Schemes, StepControl, Tape, follow_schedules
from dolfhjb.discrete.krogstad import MATRICES
from dolfhjb.discrete.stepping import DEEPEST_HALVING, SHORT_SUBSTEPS
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import Points, ReducedSystem

_ROWS_PER_STEP = 9  # so that the stages of a step that is halved twice all have rows of their own
_CACHED_ENTRIES = 8_000_000
NO_GAINS = np.empty((0, 0, 0, 0))


class CompiledStep:
    """Like ``stepping.Step``. The kernel for gradients takes the step anew, so it is taken only on demand."""

    def __init__(self, stepper: "CompiledStepper", start: Points, slack: float) -> None:
        self._stepper, self._start, self._slack = stepper, start, slack
        self._result: tuple[Array, Array] | None = None

    @property
    def end(self) -> Array:
        return self._taken()[0]

    def cost(self) -> Array:
        return self._taken()[1]

    def _taken(self) -> tuple[Array, Array]:
        if self._result is None:
            y, u, t = self._start
            z, _, costs = self._stepper.follow(
                y, t, np.ones(len(t), int), u[None], NO_GAINS, slack=self._slack
            )
            self._result = z[1], costs[0]
        return self._result

    def gradient(self, costate: Array) -> Array:
        return self._stepper.gradients(self._start, costate)[1]


class CompiledStepper:
    """Takes steps of one length, with the results of ``stepping.Stepper``. The system must have programs.

    ``linear`` is the matrix that steps treat exactly, if it is not the system's own linear part.
    """

    def __init__(
        self, system: ReducedSystem, scales: Scales, dt: float, max_halvings: int, linear: Array | None = None
    ) -> None:
        assert system.programs
        self.dynamics, self._dt, self._programs = system, dt, system.programs
        force, cost, hessian, data, varies = system.programs
        size, r = force.matrix.shape
        first = data(0.0)
        # Once the short substeps are used up, one more of each length may be due.
        most = 2**max_halvings + SHORT_SUBSTEPS + DEEPEST_HALVING + 1
        rows = _CACHED_ENTRIES // (len(first) + 30) if varies else 1
        self._data = _DataSource(data, np.full(rows, np.nan), np.empty((rows, len(first))))
        self._data.rows[0] = first
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_double)(self._data.load)
        address, fields = ctypes.cast(self._callback, ctypes.c_void_p).value, np.arange(r)
        for entries in scales.fields or ():
            fields[entries] = fields[entries][0]
        cache = DataCache(self._data.times, self._data.rows, varies * _ROWS_PER_STEP / dt, address or 0)
        control = StepControl(
            scales.state, fields, not system.affine, max_halvings, np.empty((7, r)), np.empty((8, 1, r))
        )
        schemes = Schemes(
            matrices=np.empty((DEEPEST_HALVING + 2, MATRICES, r, r)),
            formed=np.zeros(DEEPEST_HALVING + 1, bool),
            default=_plain(system.linear_part().apply(np.eye(r)) if linear is None else linear),
            work=np.empty((5, r, r)),
            jacobian=np.empty((size, r)),
            tangents=np.empty((force.varying, size)),
        )
        tape = Tape(np.empty((most, 5, 1, r)), np.empty((most, 2)), np.empty((most, 2), np.int64))
        model = (
            tuple(force),
            tuple(cost),
            hessian,
            tuple(cache),
            dt,
            system.problem.discount,
            np.empty((3, size)),
        )
        self._parts = (model, tuple(control), tuple(schemes), tuple(tape))
        self._unbounded = np.outer([-np.inf, np.inf], np.ones(size - r))

    def step(self, y: Array, u: Array, t: Array, dt: float, slack: float = 1.0) -> CompiledStep:
        assert dt == self._dt
        return CompiledStep(self, Points(y, u, t), slack)

    def follow(
        self,
        starts: Array,
        t: Array,
        lengths: Array,
        offsets: Array,
        gains: Array,
        bounds: Array | None = None,
        limit: float = np.inf,
        slack: float = 1.0,
    ) -> tuple[Array, Array, Array]:
        """The states, controls and step costs of ``steps.follow_schedules``, which may cut ``lengths``."""
        z, u = np.empty((len(offsets) + 1, *starts.shape)), np.empty(offsets.shape)
        z[0], costs = starts, np.zeros(offsets.shape[:2])
        schedules = (_plain(offsets), gains, self._unbounded if bounds is None else bounds, limit)
        self._run(follow_schedules, slack, _plain(t), lengths, schedules, z, u, costs)
        return z, u, costs

    def gradients(self, points: Points, costates: Array, with_costs: bool = False) -> tuple[Array, Array]:
        """The steps' costs if asked for, and the derivatives of cost + costate . end by (z, u)."""
        (count, r), costs = costates.shape, np.empty(len(costates) * with_costs)
        gradients = np.zeros((count, len(self.dynamics.sizes)))
        gradients[:, :r] = costates
        self._run(
            pull_back,
            *map(_plain, points),
            costs,
            gradients,
            np.empty((10, r)),
            np.empty((2, gradients.shape[1])),
        )
        return costs, gradients

    def expand(self, points: Points, costates: Array | None, chosen: Array) -> tuple[Array, ...]:
        """The results of ``derivatives.expand_steps``."""
        force, cost = self._programs[:2]
        (size, r), count, kinds = force.matrix.shape, len(points.t), 1 if costates is None else 2
        out = tuple(
            map(np.zeros, [(count,), (count, size), (count, size, r), (len(chosen), kinds, size, size)])
        )
        slots = max(force.varying, cost.varying)
        room = map(np.empty, [(5, size, r), (8, size, r), (2, slots, size), (4, size, size)])
        costates = np.empty((count, 0)) if costates is None else _plain(costates)
        self._run(expand_steps, tuple(map(_plain, points)), costates, chosen, out, tuple(room))
        return out

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        kernel(self._parts, *arguments)
        if self._data.errors:
            raise self._data.errors.pop()


@dataclass
class _DataSource:
    data: Callable[[float], Array]
    times: Array
    rows: Array
    #: An exception cannot pass through a kernel, so it waits here while NaN ends the steps.
    errors: list[BaseException] = field(default_factory=list)

    def load(self, row: int, time: float) -> None:
        try:
            self.rows[row], self.times[row] = (np.nan, np.nan) if self.errors else (self.data(time), time)
        except BaseException as error:
            self.rows[row], self.times[row] = np.nan, np.nan
            self.errors.append(error)


def _plain(array: Array) -> Array:
    """Of the one type that the kernels are compiled for."""
    return array if array.flags.carray and array.dtype == float else np.array(array, float, order="C")
