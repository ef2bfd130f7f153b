"""A user's ``rhs`` and ``running_cost`` in some coordinates, as code to trace."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.kernels.library import kernels
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable
from dolfhjb.systems.tracing.listing import clock_atoms, program_of
from dolfhjb.systems.tracing.recorder import Recorder, TraceError
from dolfhjb.systems.tracing.structure import affine_terms, quadratic_terms
from dolfhjb.systems.tracing.trace import TimeTracer, Traceable, entries_of, log_failure, trace


class TracedCallbacks:
    """The model as a function of w = (z, u), where the state is origin + z @ vectors. Local.

    Parameters
    ----------
    model : Model or ParametricCallbacks
        It has the methods ``rhs`` and ``running_cost``.
    problem : ControlSetting
        Its controls and its dependence on time.
    origin : array of shape (d,)
        The state at z = 0.
    vectors : array or sparse matrix of shape (r, d)
        The trial basis.
    projector : array or sparse matrix of shape (d, r)
        It takes a time derivative of the state to that of z.
    untraceable : set of str
        The methods that have failed a trace. The set is shared, so that each is tried and logged once.
    """

    def __init__(
        self,
        model: Any,
        problem: ControlSetting,
        origin: Array,
        vectors: Any,
        projector: Any,
        untraceable: set[str],
    ) -> None:
        self._model = model
        self._user_model = getattr(model, "original", model)  # without the wrapper for its parameters
        self._problem = problem
        self.origin = origin
        self._vectors = vectors
        self._projector = projector
        self._size = vectors.shape[0]
        self.untraceable = untraceable

    def force(self, w: Any, clock: TimeTracer) -> Any:
        rates = self._call(self._model.rhs, w, clock)
        return np.broadcast_to(w.wrap(rates), (1, len(self.origin))) @ self._projector

    def cost(self, w: Any, clock: TimeTracer) -> Any:
        return self._call(self._model.running_cost, w, clock)

    @cached_property
    def affine_force(self) -> Terms | None:
        """The force, if its trace shows that it is affine with constant coefficients."""
        traced = self._traced("rhs", self.force, (1, self._size))
        return None if traced is None else affine_terms(*traced)

    @cached_property
    def quadratic_cost(self) -> Terms | None:
        """The cost, if its trace shows that it is quadratic with a constant Hessian."""
        traced = self._traced("running_cost", self.cost, (1,))
        return None if traced is None else quadratic_terms(traced[0], traced[1][0])

    @cached_property
    def force_pullback(self) -> "Pullback | None":
        traced = self._traced("rhs", self.force, (1, self._size))
        return None if traced is None else Pullback(*traced)

    def _traced(self, method: str, code: Traceable, shape: tuple[int, ...]) -> tuple[Recorder, Array] | None:
        if method in self.untraceable:
            return None
        try:
            size = self._size + len(self._problem.controls)
            return trace(lambda w, clock: entries_of(w, code(w, clock), shape), size)
        except TraceError as error:
            self.untraceable.add(method)
            log_failure(f"{type(self._user_model).__name__}.{method}", error)
            return None

    def _call(self, method: Callable[..., Any], w: Any, clock: TimeTracer) -> Any:
        y = self.origin + w[:, : self._size] @ self._vectors
        t = clock(float) if self._problem.time_dependent else w.wrap([0.0])
        with _attributes_kept(self._user_model):
            return method(y, w[:, self._size :], t)


class Pullback:
    """The derivative of weights . f by w, for traced entries f, by reverse-mode differentiation."""

    def __init__(self, recorder: Recorder, entries: Array) -> None:
        timed = clock_atoms(recorder, entries)
        clock = recorder.clock
        places = [clock.places[atom] for atom in timed]
        self._program = program_of(recorder, entries, timed)[0].struct()
        self._clock = TimeTable(lambda t: clock.at(t)[places], varies=bool(timed))

    def __call__(self, w: Array, t: Array, weights: Array) -> Array:
        rows = self._clock(t)
        pullbacks = np.empty(w.shape)
        clock = np.broadcast_to(rows, (len(w), rows.shape[-1]))
        kernels.program_pullbacks(self._program, w, clock, weights, pullbacks)
        return pullbacks


@contextmanager
def _attributes_kept(model: Any) -> Iterator[None]:
    """A model may keep a buffer or its last state. It must not keep a traced one."""
    before = dict(vars(model))
    try:
        yield
    finally:
        for name in vars(model).keys() - before.keys():
            del vars(model)[name]
        vars(model).update(before)
