"""The form in which solvers see a model: M y' = f(y, u, t), with a running cost.

The method ``force`` gives the right-hand side f.

Every method takes a batch, one point a row: ``y`` is (n, d), ``u`` is (n, m) and ``t`` is (n,).
A state that is huge or not finite may give a row that is not finite. That is no error here: time stepping
takes it as a sign to shorten the step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, SerialComm, shared_errors
from dolfhjb._support.partition import UNSPLIT, Partition
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.compiled.program import Programs
from dolfhjb.dynamics.differences import difference_hessian, difference_jacobian
from dolfhjb.dynamics.parameters import NO_PARAMETERS, Parameters
from dolfhjb.dynamics.scales import Scales

# Up to this many unknowns, time stepping forms d x d matrices and treats the linear part exactly.
DENSE_LIMIT = 300
_SYMMETRIC = 1e-6  # a smaller asymmetry may be the error of difference quotients
_LEAST_SIZE = 0.1  # of the largest reduced coordinate, so that no difference quotient is lost in rounding


@dataclass(frozen=True)
class ControlSetting:
    """What a model shares with its reductions. ``time_dependent`` is true for periodic models too."""

    controls: Box
    discount: float
    time_dependent: bool
    period: float | None
    #: They are the last entries of the state.
    parameters: Parameters = NO_PARAMETERS


class Points(NamedTuple):
    """States, controls and times, one point a row."""

    y: Array
    u: Array
    t: Array

    @staticmethod
    def joined(parts: "Iterable[Points]") -> "Points":
        return Points(*map(np.concatenate, zip(*parts, strict=True)))


class LinearPart(ABC):
    """A fixed matrix W that holds the stiff part of the right-hand side's Jacobian."""

    @abstractmethod
    def apply(self, rows: Array, transpose: bool = False) -> Array:
        """W, or its transpose, times each row."""

    @abstractmethod
    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        """``solve(rows, transpose)`` with the matrix M - shift W. It is expensive, so callers keep it."""

    def is_symmetric(self, size: int) -> bool:
        """Whether W is symmetric. If so, its spectrum is real: nothing oscillates or is transported."""
        row = np.random.default_rng(0).standard_normal((1, size))
        product = self.apply(row)
        return bool(np.abs(product - self.apply(row, True)).max() <= _SYMMETRIC * np.abs(product).max())


class SparseLinearPart(LinearPart):
    """W as a SciPy matrix, where M is the identity."""

    def __init__(self, matrix: scipy.sparse.spmatrix) -> None:
        self._matrix = scipy.sparse.csc_matrix(matrix)
        # The schemes are consistent for any W, so an entry without a derivative is simply left explicit.
        self._matrix.data[~np.isfinite(self._matrix.data)] = 0.0

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return ((self._matrix.T if transpose else self._matrix) @ rows.T).T

    def solver(self, shift: float) -> Callable[[Array, bool], Array]:
        identity = scipy.sparse.identity(self._matrix.shape[0], format="csc")
        # Pivots on the diagonal do not depend on the units of the entries.
        factors = scipy.sparse.linalg.splu(identity - shift * self._matrix, diag_pivot_thresh=0.0)
        return lambda rows, transpose: factors.solve(rows.T, "T" if transpose else "N").T


class SparseMatrices(NamedTuple):
    """A finite element model near one point: M y' = J y, with a cost whose quadratic part is y' H y / 2."""

    mass: scipy.sparse.csr_matrix
    jacobian: scipy.sparse.csr_matrix
    hessian: scipy.sparse.csr_matrix


class Dynamics(ABC):
    """What time stepping needs. M is the identity unless ``mass`` and ``solve_mass`` are overridden.

    A fact about its structure is set only where a form or a trace proves it. A wrapper must pass it on.
    """

    problem: ControlSetting
    size: int
    # Set where the default linear part is the Jacobian of f at every point.
    affine: bool = False
    # Set where f is affine and the cost quadratic in (y, u), with coefficients that are constant
    # in time but for the source and the cost's linear and constant terms.
    linear_quadratic: bool = False
    # Set where f is known only up to the reaction of constraints, which the solves supply.
    has_multipliers: bool = False
    # How the vectors that its methods take and give are split over the ranks.
    layout: Partition = UNSPLIT

    @abstractmethod
    def force(self, y: Array, u: Array, t: Array) -> Array:
        """The right-hand side f = M y', of shape (n, d)."""

    @abstractmethod
    def cost(self, y: Array, u: Array, t: Array) -> Array:
        """The running cost, of shape (n,)."""

    @abstractmethod
    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        """The running cost's derivative by (y, u), of shape (n, d + m)."""

    @abstractmethod
    def linear_part(self, at: Points | None = None) -> LinearPart:
        """The Jacobian of f at one point, or by default a matrix that serves most states."""

    def mass(self, rows: Array) -> Array:
        return rows

    def solve_mass(self, rows: Array) -> Array:
        return rows

    def mass_diagonal(self) -> Array:
        return np.ones(self.size)


class System(Dynamics):
    """A full model.

    If ``collective`` is set, its methods communicate: all ranks must call them together with the same
    arguments, and all get the same result or the same error. If not, they are local.
    """

    comm: Comm
    collective: bool = False
    # The entries of a state that share a unit, where that is known.
    fields: tuple[Array | slice, ...] | None = None

    # Set where only a subspace of the states is consistent.
    has_constraints: bool = False
    # Set where W should be taken among the starts, as the default one lacks a stiff term such as convection.
    follows_starts: bool = False
    # Set where the cost is affine in (y, u), as the reading of a sensor mostly is.
    has_affine_cost: bool = False

    def consistent(self, y: Array) -> Array:
        """The nearest states that meet the constraints."""
        return y

    def for_stepping(self) -> "System":
        """The same dynamics, in the form that is quickest to step. It takes parts, by ``partition``."""
        return self

    def without_parameters(self) -> "System":
        """The system that this one wraps, which takes the parameters as its last controls. Else itself."""
        return self

    def sparse_matrices(self, at: Points) -> SparseMatrices | None:
        """None if the system has no such matrices. Collective if the system is."""
        return None

    def gram_diagonal(self) -> Array:
        return self.mass_diagonal()

    @abstractmethod
    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        """The derivative of ``weights . force`` by (y, u), of shape (n, d + m)."""

    @cached_property
    def partition(self) -> Partition:
        """How the states of runs and snapshots are split over the ranks."""
        return Partition(SerialComm(), self.size)

    def guard(self) -> AbstractContextManager[None]:
        """Makes an error in a call of the model reach every rank. A collective model does so itself."""
        return nullcontext() if self.collective else shared_errors(self.comm)

    def gram(self, rows: Array) -> Array:
        """The matrix of the states' inner product, times each row."""
        return self.mass(rows)

    def solve_gram(self, rows: Array) -> Array:
        return self.solve_mass(rows)


class ReducedSystem(Dynamics):
    """A model of a few unknowns, z' = f(z, u, t), whose derivatives are small dense arrays.

    They are taken by differences unless a subclass knows better.
    """

    # The relative error with which nonlinear terms were fitted.
    fit_error: float = 0.0
    # A typical state, with its control and time. The default linear part is the Jacobian there.
    reference: Points
    # Typical sizes of the entries of (z, u), for difference quotients.
    sizes: Array
    scales: Scales

    @cached_property
    def programs(self) -> Programs | None:
        """The same right-hand side and cost for compiled code, if they can be traced."""
        return None

    @cached_property
    def hessians_vary_in_time(self) -> bool:
        """Whether the second derivatives of f or of the cost may change with time at a fixed point."""
        return self.problem.time_dependent and (self.programs is None or self.programs.read_time())

    def jacobian(self, z: Array, u: Array, t: Array) -> Array:
        """Entry [k, j, i] is the derivative of f[i] by entry j of (z, u): shape (n, r + m, r)."""
        return difference_jacobian(self.force, z, u, t, self.sizes)

    def cost_gradient(self, z: Array, u: Array, t: Array) -> Array:
        return difference_jacobian(self.cost, z, u, t, self.sizes)

    def cost_hessian(self, z: Array, u: Array, t: Array) -> Array:
        """The running cost's second derivative by (z, u), of shape (n, r + m, r + m)."""
        return difference_hessian(self.cost, z, u, t, self.sizes)

    def curvature(self, z: Array, u: Array, t: Array, costate: Array) -> Array:
        """The second derivative of ``costate . force`` by (z, u), of shape (n, r + m, r + m)."""
        return difference_hessian(self.force, z, u, t, self.sizes, costate)

    def linear_part(self, at: Points | None = None) -> LinearPart:
        return SparseLinearPart(self.jacobian(*(at or self.reference))[0, : self.size].T)

    def set_scales(self, samples: Points, control: Array) -> None:
        """Set ``reference``, ``scales`` and ``sizes``, from typical points and the controls' scales."""
        self.reference = Points(*(np.mean(part, axis=0, keepdims=True) for part in samples))
        state = np.abs(samples.y).max(axis=0)
        largest = state.max() or 1.0
        self.scales = Scales(np.full(self.size, largest), control, fields=(slice(None),))
        control_sizes = np.maximum(np.abs(samples.u).max(axis=0), control)
        self.sizes = np.append(np.maximum(state, _LEAST_SIZE * largest), control_sizes)
