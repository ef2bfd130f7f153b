"""Steps of a traced system, taken by the kernels."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete import schemes, stepping, stiffness
from dolfhjb.discrete.krogstad import krogstad_matrices
from dolfhjb.discrete.schemes import ExponentialScheme
from dolfhjb.dynamics.compiled.program import constant_table
from dolfhjb.dynamics.scales import NEGLIGIBLE, Scales
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.kernels.library import Callback, Struct, kernels

_ROWS_PER_STEP = 9  # so that the stages of a step that is halved twice all have rows of their own
_CACHED_ENTRIES = 8_000_000  # of the data that depend on time, which then take 64 MB
_ROW_OVERHEAD = 30  # entries that are counted for each row beyond its own, to bound the number of short rows


class CompiledStep:
    """Like ``stepping.Step``. The kernel for gradients takes the step anew, so it is taken only on demand."""

    def __init__(self, stepper: "CompiledStepper", start: Points, slack: float) -> None:
        self._stepper = stepper
        self._start = start
        self._slack = slack
        self._result: tuple[Array, Array] | None = None

    @property
    def end(self) -> Array:
        return self._taken()[0]

    def cost(self) -> Array:
        return self._taken()[1]

    def _taken(self) -> tuple[Array, Array]:
        if self._result is None:
            y, u, t = self._start
            no_gains = np.empty((1, *u.shape, 0))
            z, _, costs = self._stepper.follow(
                y, t, np.ones(len(t), int), u[None], no_gains, slack=self._slack
            )
            self._result = z[1], costs[0]
        return self._result

    def gradient(self, costate: Array) -> Array:
        return self._stepper.gradients(self._start, costate)[1]


class CompiledStepper:
    """Takes steps of one length, with the results of ``stepping.Stepper``.

    Parameters
    ----------
    system : ReducedSystem
        It must have programs.
    scales, max_halvings
        As for ``stepping.Stepper``.
    dt : float
        The length of a step.
    table : Struct, optional
        A ``time_table`` of ``Programs.data``. With it, the kernels never call Python.
    """

    def __init__(
        self, system: ReducedSystem, scales: Scales, dt: float, max_halvings: int, table: Struct | None = None
    ) -> None:
        programs = system.programs
        assert programs
        size, r = programs.force.matrix.shape
        self.dynamics = system
        self._dt = dt
        self._unbounded = np.outer([-np.inf, np.inf], np.ones(size - r))
        self._lock = threading.Lock()  # the struct holds the workspace

        first_row = programs.data(0.0)
        self._load: Callback | None = None
        cache = {}
        if table is None and programs.varies:
            rows = np.empty((_CACHED_ENTRIES // (len(first_row) + _ROW_OVERHEAD), len(first_row)))

            def load(row: int, t: float) -> None:
                rows[row] = programs.data(t)

            self._load = Callback(load, ctypes.c_long, ctypes.c_double)
            times = np.full(len(rows), np.nan)
            cache = {
                "load": self._load,
                "cache_times": times,
                "cache_rows": rows,
                "cache_rate": _ROWS_PER_STEP / dt,
            }

        linear = system.linear_part().apply(np.eye(r))
        self._struct = Struct(
            "held_stepper",
            model=programs.struct(table or constant_table(first_row), **cache),
            limits=step_limits(max_halvings),
            dt=dt,
            discount=system.problem.discount,
            scales=scales.state,
            fields=field_numbers(scales),
            schemes=krogstad_matrices(linear, dt, scales.state)[None],
            is_renewable=not system.affine,
            keeps_schemes=True,
        )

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
        """The states, controls and step costs of ``follow_schedules``, which may cut ``lengths``."""
        z = np.empty((len(offsets) + 1, *starts.shape))
        z[0] = starts
        u = np.empty(offsets.shape)
        costs = np.zeros(offsets.shape[:2])
        bounds = self._unbounded if bounds is None else bounds
        self._run(kernels.follow_schedules, t, lengths, offsets, gains, bounds, limit, slack, z, u, costs)
        return z, u, costs

    def gradients(self, points: Points, costates: Array, with_costs: bool = False) -> tuple[Array, Array]:
        """The steps' costs if asked for, and the derivatives of cost + costate . end by (z, u)."""
        costs = np.zeros(len(costates))
        gradients = np.empty((len(costates), len(self.dynamics.sizes)))
        self._run(kernels.step_gradients, *points, costates, with_costs, costs, gradients)
        return costs, gradients

    def expand(
        self, points: Points, costates: Array | None, chosen: Array, slack: float
    ) -> tuple[Array, ...]:
        """The costs, gradients, Jacobians and second derivatives of ``expand_steps``."""
        count, r = points.y.shape
        size = len(self.dynamics.sizes)
        kinds = 1 if costates is None else 2
        shapes = [(count,), (count, size), (count, size, r), (len(chosen), kinds, size, size)]
        results = tuple(map(np.empty, shapes))
        costates = np.zeros((count, r)) if costates is None else costates
        self._run(kernels.expand_steps, *points, costates, chosen, slack, *results)
        return results

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        with self._lock:
            kernel(self._struct, *arguments)
            if self._load:
                self._load.raise_pending()


def field_numbers(scales: Scales) -> Array:
    """For each entry of a state, the first entry of the field that it belongs to."""
    numbers = np.arange(len(scales.state))
    for entries in scales.fields or ():
        numbers[entries] = numbers[entries].min()
    return numbers


def step_limits(
    max_halvings: int,
    short_substeps: int = stepping.SHORT_SUBSTEPS,
    deepest_halving: int = stepping.DEEPEST_HALVING,
) -> Struct:
    """The thresholds of the step control, for the kernels. They are those that the steps in NumPy use."""
    return Struct(
        "step_limits",
        max_halvings=max_halvings,
        deepest_halving=deepest_halving,
        short_substeps=short_substeps,
        shortest_share=stepping.SHORTEST_SHARE,
        inside=stepping.INSIDE,
        suspect_growth=stepping.SUSPECT_GROWTH,
        negligible=NEGLIGIBLE,
        tolerance=ExponentialScheme.tolerance,
        unstable=ExponentialScheme.unstable,
        damped_share=ExponentialScheme.damped_share,
        chatter=schemes.CHATTER,
        damped=schemes.DAMPED,
        gap_factor=schemes.GAP_FACTOR,
        swing_back=stiffness.SWING_BACK,
        least_swinging_weight=stiffness.LEAST_SWINGING_WEIGHT,
        least_damped_weight=stiffness.LEAST_DAMPED_WEIGHT,
        least_drift=stiffness.LEAST_DRIFT,
        least_move=stiffness.LEAST_MOVE,
        trusted_move=stiffness.TRUSTED_MOVE,
        suspect_share=stiffness.SUSPECT_SHARE,
        wrong_share=stiffness.WRONG_SHARE,
    )
