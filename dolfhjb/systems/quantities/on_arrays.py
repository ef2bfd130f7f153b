"""A quantity that a user's method computes from arrays."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array, real_array
from dolfhjb.dynamics.differences import difference_jacobian
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.errors import InputError
from dolfhjb.systems.array_system import BLOCK_ENTRIES
from dolfhjb.systems.quantities.base import ModelQuantity, Reading
from dolfhjb.systems.tracing.recorder import Recorder, TraceError
from dolfhjb.systems.tracing.trace import TimeTracer, log_failure, trace


class ArrayQuantity(ModelQuantity):
    """``function(y, u, t, **parameters)`` gives one number for each row, or a row of them. Local."""

    def __init__(
        self, name: str, function: Callable[..., Any], problem: ControlSetting, scales: Scales
    ) -> None:
        self._name = name
        self._function = function
        self._problem = problem
        self._scales = scales
        self._named = problem.parameters.named_by(function)

    def values(self, y: Array, u: Array, t: Array) -> Array:
        result = real_array(f"The result of {self._name}", self._call(y, u, t))
        if result.ndim not in (1, 2) or len(result) != len(y) or not result.size:
            raise InputError(
                f"{self._name} returned shape {result.shape} for {len(y)} states. Give one number for each "
                "state, or a row of numbers, as in y[:, 0] or y[:, :3]."
            )
        return result.reshape(len(y), -1)

    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        if self._slopes is not None:
            return weights @ self._slopes
        sizes = self._scales.around(y, u)
        width = max(1, BLOCK_ENTRIES // max(y.size, weights.size))
        blocks = (slice(first, first + width) for first in range(0, len(sizes), width))
        parts = (difference_jacobian(self.values, y, u, t, sizes, block) for block in blocks)
        return np.hstack([(part @ weights[:, :, None])[..., 0] for part in parts])

    def reading(self) -> Reading:
        if self._trace is None:
            return Reading(control=True, previewed=True, motion=True)
        recorder, entries = self._trace
        parameters = self._problem.parameters
        size = len(self._scales.state)
        first = size - len(parameters)
        # Atom 0 is the number one, and the entries of (y, u) follow.
        controls = set(range(1 + size, 1 + recorder.size))
        previewed = {1 + first + parameters.names.index(name) for name in parameters.previewed}
        moving = set(range(1, 1 + first)) | recorder.clock.places.keys() - {0}
        atoms = [recorder.needed_atoms([entry]) for entry in entries]

        def reads(kind: set[int]) -> Array:
            return np.array([not own.isdisjoint(kind) for own in atoms])

        return Reading(control=reads(controls), previewed=reads(previewed), motion=reads(moving))

    def traced(self, y: Any, u: Any, clock: TimeTracer) -> Any:
        """Its entries at one traced point, of shape (1, k)."""
        t = clock(float) if self._problem.time_dependent else u.wrap([0.0])
        return u.wrap(self._call(y, u, t)).reshape(1, -1)

    def _call(self, y: Any, u: Any, t: Any) -> Any:
        parameters = self._problem.parameters
        size = y.shape[1] - len(parameters)
        values = parameters.values([y[:, size + i] for i in range(len(parameters))])
        return self._function(y[:, :size], u, t, **{name: values[name] for name in self._named})

    @cached_property
    def _trace(self) -> tuple[Recorder, Array] | None:
        size = len(self._scales.state)
        try:
            return trace(
                lambda w, clock: self.traced(w[:, :size], w[:, size:], clock).entries.ravel(),
                size + len(self._problem.controls),
            )
        except TraceError as error:
            log_failure(self._name, error)
            return None

    @cached_property
    def _slopes(self) -> scipy.sparse.csr_matrix | None:
        """The derivative of each entry by (y, u), if the trace shows that it is constant."""
        if self._trace is None:
            return None
        recorder, entries = self._trace
        if not recorder.operations.keys().isdisjoint(recorder.needed_atoms(entries)):
            return None
        return recorder.rows(entries)[:, 1 : 1 + recorder.size]
