"""A user's ``rhs`` and ``running_cost`` as a system, with derivatives by differences where none are given."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from dolfhjb._support.arguments import Array, real_array
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.differences import difference_jacobian
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import (
    ControlSetting,
    LinearPart,
    Points,
    SparseLinearPart,
    System,
)
from dolfhjb.errors import ConvergenceWarning, InputError, TooLargeError
from dolfhjb.systems.tracing.callbacks import TracedCallbacks

_MAX_SIZE = 20_000  # a Jacobian by differences takes d calls of size d
_MAX_DENSE_SIZE = 2000  # up to which constant derivatives are kept
#: The most numbers in one block of a Jacobian, which bounds the memory that differences take.
BLOCK_ENTRIES = 1_000_000


class ArraySystem(System):
    """The system y' = rhs(y, u, t) of a model that is written with NumPy arrays.

    A derivative comes from the user's own method if there is one, else from a trace of the user's code,
    and as a last resort from differences.

    Parameters
    ----------
    model : Model or ParametricCallbacks
        It has the methods ``rhs``, ``running_cost`` and ``gram``.
    problem : ControlSetting
        Its controls, parameters and dependence on time.
    size : int
        The number of entries of a state.
    written : set of str
        The methods of ``model`` that are the user's own.
    """

    # Set by ``start_at``, before any derivative is taken.
    scales: Scales
    _start: Points
    # The default is for the pickles of earlier releases.
    _written = frozenset({"rhs", "running_cost"})

    def __init__(self, model: Any, problem: ControlSetting, size: int, written: set[str]) -> None:
        self.model = model
        self.size = size
        self.problem = problem
        self.comm = model.comm
        # A subclass of a finite element model that writes its own rhs or cost keeps the rest of it.
        self._inherited: System | None = model._system
        self.collective = self._inherited is not None and self._inherited.collective
        self.has_jacobian = "rhs_jacobian" in written
        self.has_gradient = "cost_gradient" in written
        self.fields = None if self._inherited is None else self._inherited.fields
        self.has_constraints = self._inherited is not None and self._inherited.has_constraints
        self._written = frozenset(written)
        self._has_gram = "gram" in written
        if size > _MAX_SIZE:
            raise TooLargeError(
                f"A model written with arrays may have {_MAX_SIZE} unknowns, and this one has {size}. "
                "Write it as a FormModel, or coarsen it."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Without the trace, which is made again when needed, and the communicator, which the model has.

        A trace holds functions that cannot be pickled, and mpi4py 3 pickles no communicator.
        """
        return {name: value for name, value in vars(self).items() if name not in ("_about_start", "comm")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.comm = self.model.comm

    @property
    def inherited(self) -> System | None:
        """The system of the finite element model that the user's class extends, if any."""
        return self._inherited

    def inherits(self, method: str) -> bool:
        return self._inherited is not None and method not in self._written

    def traced(self, origin: Array, vectors: Any, projector: Any) -> TracedCallbacks:
        """The user's code in the coordinates z of the state origin + z @ vectors."""
        return TracedCallbacks(self.model, self.problem, origin, vectors, projector, self._untraceable)

    def start_at(self, start: Array, scales: Scales) -> None:
        self._start = Points(start[None], idle_control(self.problem.controls)[None], np.zeros(1))
        self.scales = scales

    def checked(self, method: str, result: Any, shape: tuple[int, ...]) -> Array:
        if type(result) is np.ndarray and result.shape == shape and result.dtype == np.float64:
            return result
        name = f"{type(getattr(self.model, 'original', self.model)).__name__}.{method}"
        array = real_array(f"The result of {name}", result)
        if array.ndim == 0:
            return np.full(shape, array)
        if array.shape != shape:
            raise InputError(
                f"{name} returned shape {array.shape}, but {shape} is needed for {shape[0]} states of size "
                f"{self.size}. Methods take and return one point a row. Check that, and the size of the "
                "starts."
            )
        return array

    def force(self, y: Array, u: Array, t: Array) -> Array:
        return self.checked("rhs", self.model.rhs(y, u, t), y.shape)

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        return self.checked("running_cost", self.model.running_cost(y, u, t), t.shape)

    def consistent(self, y: Array) -> Array:
        return y if self._inherited is None else self._inherited.consistent(y)

    def gram(self, rows: Array) -> Array:
        if self._inherited is not None and not self._has_gram:
            return self._inherited.gram(rows)
        return self.checked("gram", self.model.gram(rows), rows.shape)

    def gram_diagonal(self) -> Array:
        if self._inherited is not None and not self._has_gram:
            return self._inherited.gram_diagonal()
        return super().gram_diagonal()

    def solve_gram(self, rows: Array) -> Array:
        if not self._has_gram:
            return rows if self._inherited is None else self._inherited.solve_gram(rows)
        gram = scipy.sparse.linalg.LinearOperator(
            (self.size,) * 2, lambda y: self.gram(y[None])[0], dtype=float
        )
        solutions = [scipy.sparse.linalg.cg(gram, row, atol=0.0) for row in rows]
        if any(status != 0 for _, status in solutions):
            warnings.warn(
                "Conjugate gradients did not converge with the model's gram, so the reduced model may be "
                "poor. Check that it is symmetric and positive definite, and not badly scaled.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return np.array([solution for solution, _ in solutions])

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        if self.has_gradient:
            return np.hstack(self._pair("cost_gradient", self.model.cost_gradient(y, u, t), y.shape, u.shape))
        if self._inherited is not None and self.inherits("running_cost"):
            return self._inherited.cost_gradient(y, u, t)
        cost = self._about_start.quadratic_cost if self.size <= _MAX_DENSE_SIZE else None
        if cost:
            return np.hstack([y - self._about_start.origin, u]) @ cost.matrix + cost.data(t)[..., :-1]
        scales = self.scales.around(y, u)
        return np.hstack(
            [difference_jacobian(self.cost, y, u, t, scales, block) for block in self.blocks(y, u)]
        )

    def given_jacobian(self, y: Array, u: Array, t: Array) -> Array:
        """The user's derivatives, laid out as (n, d + m, d)."""
        shapes = (*y.shape, self.size), (*y.shape, u.shape[1])
        parts = self._pair("rhs_jacobian", self.model.rhs_jacobian(y, u, t), *shapes)
        return np.concatenate(parts, axis=2).swapaxes(1, 2)

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        if self._inherited is not None and self.inherits("rhs"):
            return self._inherited.force_pullback(y, u, t, self._inherited.solve_mass(weights))
        if self.size <= _MAX_DENSE_SIZE:
            force = self._about_start.affine_force
            if force:
                return weights @ force.matrix.T
            traced = None if self.has_jacobian else self._about_start.force_pullback
            if traced:
                return traced(np.hstack([y - self._about_start.origin, u]), t, weights)
        return np.hstack([(block @ weights[:, :, None])[..., 0] for block in self._jacobian_blocks(y, u, t)])

    def linear_part(self, at: Points | None = None) -> LinearPart:
        # By default at zero, the equilibrium of most models, or at the start if there is no slope at zero.
        points = [at] if at else [self._start._replace(y=0 * self._start.y), self._start]
        for point in points:
            with np.errstate(all="ignore"):
                parts = self._jacobian_blocks(*point, mend_edges=at is not None)
                blocks = [scipy.sparse.csr_matrix(block[0]) for block in parts]
            if all(np.isfinite(block.data).all() for block in blocks):
                break
        return SparseLinearPart(scipy.sparse.vstack(blocks, format="csr")[: self.size].T)

    @cached_property
    def _untraceable(self) -> set[str]:
        return set()

    @cached_property
    def _about_start(self) -> TracedCallbacks:
        identity = scipy.sparse.identity(self.size, format="csr")
        return self.traced(self._start.y[0], identity, identity)

    def _pair(self, method: str, result: Any, *shapes: tuple[int, ...]) -> list[Array]:
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError(
                f"{type(self.model).__name__}.{method} must return two derivatives: by y and by u."
            )
        return [self.checked(method, part, shape) for part, shape in zip(result, shapes, strict=True)]

    def blocks(self, y: Array, u: Array) -> list[slice]:
        """As many entries of (y, u) at a time as can be differenced in a bounded memory."""
        width = max(1, BLOCK_ENTRIES // y.size)
        return [slice(first, first + width) for first in range(0, self.size + u.shape[1], width)]

    def _jacobian_blocks(self, y: Array, u: Array, t: Array, mend_edges: bool = True) -> Any:
        if self.has_jacobian:
            return [self.given_jacobian(y, u, t)]
        scales = self.scales.around(y, u)
        return (
            difference_jacobian(self.force, y, u, t, scales, block, mend_edges=mend_edges)
            for block in self.blocks(y, u)
        )
