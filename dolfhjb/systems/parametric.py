"""Systems whose states end in the model's scaled parameters, which do not move.

A finite element model is assembled with its parameters as further controls. An array model gets them by name.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb._support.partition import UNSPLIT, Partition
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.parameters import NO_PARAMETERS, Parameters
from dolfhjb.dynamics.system import ControlSetting, LinearPart, Points, SparseMatrices, System


def as_controls(problem: ControlSetting) -> ControlSetting:
    """The problem with its parameters as its last controls."""
    box = problem.controls
    ones = np.ones(len(problem.parameters))
    controls = Box(np.append(box.lower, -ones), np.append(box.upper, ones))
    return replace(problem, controls=controls, parameters=NO_PARAMETERS)


def with_parameters(system: System, problem: ControlSetting) -> System:
    return ParametricSystem(system, problem) if problem.parameters else system


class ParametricSystem(System):
    """The system M y' = f(y, u, p, t), p' = 0, whose state is y followed by the scaled parameters p.

    ``assembled`` is the system for y, which has the parameters of ``problem`` as its last controls.
    """

    def __init__(self, assembled: System, problem: ControlSetting) -> None:
        self.assembled = assembled
        self.problem = problem
        self._d = assembled.size
        self.size = self._d + len(problem.parameters)
        self.comm = assembled.comm
        self.collective = assembled.collective
        self.affine = assembled.affine
        self.has_multipliers = assembled.has_multipliers
        self.linear_quadratic = assembled.linear_quadratic
        self.has_affine_cost = assembled.has_affine_cost
        self.has_constraints = assembled.has_constraints
        self.follows_starts = assembled.follows_starts
        self.fields = (*(assembled.fields or ()), *np.arange(self._d, self.size)[:, None])
        self.has_gradient = True
        self.has_jacobian = False
        if assembled.layout is not UNSPLIT:
            self.layout = assembled.layout.with_tail(len(problem.parameters))
            self._d = len(assembled.layout.entries)

    @cached_property
    def partition(self) -> Partition:
        return self.assembled.partition.with_tail(len(self.problem.parameters))

    def regrouped(self, y: Array, u: Array, t: Array) -> Points:
        """As the assembled system takes them."""
        return Points(np.ascontiguousarray(y[:, : self._d]), np.hstack([u, y[:, self._d :]]), t)

    def force(self, y: Array, u: Array, t: Array) -> Array:
        return np.hstack([self.assembled.force(*self.regrouped(y, u, t)), np.zeros_like(y[:, self._d :])])

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        return self.assembled.cost(*self.regrouped(y, u, t))

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        return self._controls_last(self.assembled.cost_gradient(*self.regrouped(y, u, t)))

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        weights = np.ascontiguousarray(weights[:, : self._d])
        return self._controls_last(self.assembled.force_pullback(*self.regrouped(y, u, t), weights))

    def linear_part(self, at: Points | None = None) -> LinearPart:
        return _PaddedPart(self.assembled.linear_part(at and self.regrouped(*at)), self._d)

    def for_stepping(self) -> System:
        return ParametricSystem(self.assembled.for_stepping(), self.problem)

    def guard(self) -> AbstractContextManager[None]:
        return self.assembled.guard()

    def without_parameters(self) -> System:
        return self.assembled

    def sparse_matrices(self, at: Points) -> SparseMatrices | None:
        matrices = self.assembled.sparse_matrices(self.regrouped(*at))
        if matrices is None:
            return None
        identity = scipy.sparse.identity(self.size - self._d)
        return SparseMatrices(
            mass=scipy.sparse.block_diag([matrices.mass, identity], "csr"),
            jacobian=scipy.sparse.block_diag([matrices.jacobian, 0 * identity], "csr"),
            hessian=scipy.sparse.block_diag([matrices.hessian, identity], "csr"),
        )

    def mass(self, rows: Array) -> Array:
        return _on_first(self._d, self.assembled.mass, rows)

    def solve_mass(self, rows: Array) -> Array:
        return _on_first(self._d, self.assembled.solve_mass, rows)

    def gram(self, rows: Array) -> Array:
        return _on_first(self._d, self.assembled.gram, rows)

    def solve_gram(self, rows: Array) -> Array:
        return _on_first(self._d, self.assembled.solve_gram, rows)

    def consistent(self, y: Array) -> Array:
        return _on_first(self._d, self.assembled.consistent, y)

    def mass_diagonal(self) -> Array:
        return np.append(self.assembled.mass_diagonal(), np.ones(len(self.problem.parameters)))

    def gram_diagonal(self) -> Array:
        return np.append(self.assembled.gram_diagonal(), np.ones(self.size - self._d))

    def _controls_last(self, gradient: Array) -> Array:
        state, controls, parameters = np.split(
            gradient, [self._d, self._d + len(self.problem.controls)], axis=1
        )
        return np.hstack([state, parameters, controls])


class _PaddedPart(LinearPart):
    """A parameter's share of the force is constant over a step, so W need not hold it."""

    def __init__(self, part: LinearPart, size: int) -> None:
        self._part = part
        self._size = size

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        product = self._part.apply(np.ascontiguousarray(rows[:, : self._size]), transpose)
        return np.hstack([product, np.zeros_like(rows[:, self._size :])])

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        solve = self._part.solver(shift)
        return lambda rows, transpose: _on_first(self._size, lambda first: solve(first, transpose), rows)

    def is_symmetric(self, size: int) -> bool:
        return self._part.is_symmetric(self._size)


def _on_first(size: int, function: Callable[[Array], Array], rows: Array) -> Array:
    return np.hstack([function(np.ascontiguousarray(rows[:, :size])), rows[:, size:]])


class ParametricCallbacks:
    """The methods of an array model, for states that end in its parameters."""

    def __init__(self, model: Any, problem: ControlSetting) -> None:
        self.original = model
        self._parameters = problem.parameters
        self._system = model._system and with_parameters(model._system, problem)
        self._named: dict[str, list[str]] = {}

    @property
    def comm(self) -> Comm:
        return self.original.comm

    def rhs(self, y: Array, u: Array, t: Array) -> Array:
        return self._followed_by(self._call("rhs", y, u, t), y, 0.0)

    def running_cost(self, y: Array, u: Array, t: Array) -> Array:
        return self._call("running_cost", y, u, t)

    def terminal_cost(self, y: Array) -> Array:
        return self._call("terminal_cost", y)

    def step(self, y: Array, u: Array, t: Array, dt: float) -> Array:
        return self._followed_by(self._call("step", y, u, t, dt), y, 1.0)

    def gram(self, y: Array) -> Array:
        return self._followed_by(self.original.gram(y[:, : -len(self._parameters)]), y, 1.0)

    def _call(self, name: str, y: Array, *others: Any) -> Any:
        parameters: Parameters = self._parameters
        method = getattr(self.original, name)
        count = len(parameters)
        if name not in self._named:  # a finite element model's own methods take all
            is_ours = method.__module__.startswith("dolfhjb.models")
            self._named[name] = parameters.names if is_ours else parameters.named_by(method)
        values = parameters.values([y[:, i - count] for i in range(count)])
        return method(y[:, :-count], *others, **{key: values[key] for key in self._named[name]})

    def _followed_by(self, result: Any, y: Array, factor: float) -> Any:
        """A result of the wrong shape is left for the checks to name."""
        count = len(self._parameters)
        is_right = getattr(result, "shape", None) == (len(y), y.shape[1] - count)
        return np.hstack([result, factor * y[:, -count:]]) if is_right else result
