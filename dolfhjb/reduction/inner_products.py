"""Inner products a' G b for a Galerkin projection.

If y' = A y dissipates in G, that is if A' G + G A <= 2 s G, then no projection in G grows faster than s. The
model's mass does that for diffusion, but not for a (displacement, velocity) pair or for fields in unlike
units.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import batches
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.differences import difference_jacobian
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import Points, SparseMatrices, System

# The share of a typical cost that a state of typical size has, if the cost is blind to it.
_REGULARISATION = 1e-5
# The Hessian is a difference of gradients that may be differences themselves, so its steps are longer.
_HESSIAN_STEP_FACTOR = 100
_SAME_BLOCK = 1e-8  # the relative difference up to which two blocks of a matrix are equal
# Smith's iteration ends after so many doublings, or once its transition matrix has decayed to this size.
_MAX_DOUBLINGS = 60
_DECAYED = 1e-9
_FLUSHED = 1e-100  # smaller entries are set to zero
_ENTRIES_AT_ONCE = 4_000_000


class InnerProduct(NamedTuple):
    """G, and its inverse, times each row."""

    apply: Callable[[Array], Array]
    solve: Callable[[Array], Array]


class SplitProduct:
    """An inner product for rows of which each rank holds a part. Collective."""

    def __init__(self, product: InnerProduct, partition: Partition) -> None:
        self.partition = partition
        self.apply = partial(partition.mapped, product.apply)
        self.solve = partial(partition.mapped, product.solve)

    def blocks(self, rows: Array) -> list[slice]:
        """A few of the rows at a time, so that no copy of them all is made."""
        parts = batches(range(len(rows)), _ENTRIES_AT_ONCE / self.partition.size)
        return [slice(part.start, part.stop) for part in parts]

    def squares(self, rows: Array) -> Array:
        paired = self.partition.paired_products
        return np.concatenate([paired(rows[some], self.apply(rows[some])) for some in self.blocks(rows)])

    def gram(self, rows: Array) -> Array:
        return np.hstack(
            [self.partition.products(rows, self.apply(rows[some])) for some in self.blocks(rows)]
        )


def scaled_gram(system: System, scales: Scales) -> InnerProduct:
    """The model's own inner product, with each field weighted so that its scale has the norm one."""
    factors = _field_factors(system, scales)
    return InnerProduct(
        lambda rows: system.gram(rows * factors) * factors,
        lambda rows: system.solve_gram(rows / factors) / factors,
    )


def observability_gramian(
    system: System, scales: Scales, at: Points, generator: Array, shift: float, sees_all: bool
) -> InnerProduct:
    """The cost of the free motion: G with (A - s)' G + G (A - s) = -Q, where Q is the cost's Hessian.

    ``generator`` is A for states in units of their scales, and ``shift`` is s, which exceeds A's growth rate.
    With ``sees_all``, a direction that the cost is blind to counts as much as any other.
    """
    units = scales.state
    size = system.size
    steps = _HESSIAN_STEP_FACTOR * scales.around(at.y, at.u)
    hessian = difference_jacobian(system.cost_gradient, *at, steps, slice(size))[0, :, :size]
    hessian = np.nan_to_num((hessian + hessian.T) / 2, posinf=0, neginf=0) * np.outer(units, units)
    share = 1.0 if sees_all else _REGULARISATION
    floor = share * max(scales.cost, np.abs(hessian.sum())) / size * np.eye(size)
    try:
        np.linalg.cholesky(hessian + floor / 2)
    except np.linalg.LinAlgError:  # the cost is not convex here
        values, vectors = np.linalg.eigh(hessian)
        hessian = (vectors * np.abs(values)) @ vectors.T
    gramian = _lyapunov_solution(generator - shift * np.eye(size), hessian + floor, shift)
    factor = scipy.linalg.lu_factor(gramian)
    return InnerProduct(
        lambda rows: (rows / units) @ gramian / units,
        lambda rows: scipy.linalg.lu_solve(factor, (rows * units).T).T * units,
    )


def sparse_energies(system: System, scales: Scales, at: Points) -> Iterator[InnerProduct]:
    """What the energy of a finite element model is likely to be, where it is too large for a Gramian."""
    matrices = system.sparse_matrices(at)
    if matrices is None:
        return
    mass = matrices.mass
    size = system.size
    factors = scipy.sparse.diags(_field_factors(system, scales))
    floor = _REGULARISATION**2 * factors @ mass @ factors  # it must not spoil a balance between large terms
    energies = [mass, _mechanical_energy(system, matrices), matrices.hessian]
    typical = scales.state * np.random.default_rng(0).choice([-1, 1], size)
    typical[size - len(system.problem.parameters) :] = 0.0  # parameters hold no energy
    for energy in energies:
        if energy is None:
            continue
        norm = typical @ (energy @ typical)
        if norm > 0:
            yield _sparse_product((energy + energy.T) / (2 * norm) + floor)


def _field_factors(system: System, scales: Scales) -> Array:
    factors = np.ones(system.size)
    for field in scales.fields or ():
        factors[field] = system.gram_diagonal()[field].sum() ** -0.5 / scales.state[field]
    return factors


def _mechanical_energy(system: Any, matrices: SparseMatrices) -> Any:
    """d' K d / a + v' M v, if some fields d obey d' = a v for other fields v, and M v' = -K d + ..."""
    mass, jacobian, _ = matrices
    pairs = []
    for d in system.fields:
        for v in system.fields:
            if v is d or len(v) != len(d):
                continue
            rate = jacobian[d][:, v].diagonal().sum() / mass[d][:, d].diagonal().sum()
            if rate > 0 and _is_rate(jacobian[d], mass[d], d, v, rate):
                pairs.append((d, v, np.full(len(d), rate)))
    if not pairs:
        return None
    d, v, rates = map(np.concatenate, zip(*pairs, strict=True))
    rest = np.setdiff1d(np.arange(system.size), d)
    select = scipy.sparse.identity(system.size, format="csr")
    stiffness = -scipy.sparse.diags(1 / rates) @ jacobian[v][:, d]
    return select[d].T @ stiffness @ select[d] + select[rest].T @ mass[rest][:, rest] @ select[rest]


def _is_rate(jacobian: Any, mass: Any, d: Array, v: Array, rate: float) -> bool:
    expected = rate * mass[:, d]
    return bool(abs(jacobian[:, v] - expected).max() <= _SAME_BLOCK * abs(expected).max())


def _sparse_product(matrix: Any) -> InnerProduct:
    factors: list[Any] = []  # made on first use, as most candidates are dropped before

    def solve(rows: Array) -> Array:
        if not factors:
            factors.append(scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0))
        return factors[0].solve(rows.T).T

    return InnerProduct(lambda rows: (matrix @ rows.T).T, solve)


def _lyapunov_solution(a: Array, q: Array, slowest: float) -> Array:
    """A' G + G A = -Q, by Smith's squared iteration.

    SciPy's solver is unblocked, and ten times slower at 1000.
    """
    pole = np.sqrt(slowest * np.abs(a).sum(axis=1).max())
    identity = np.eye(len(a))
    resolvent = np.linalg.inv(pole * identity - a)
    flow = 2 * pole * resolvent - identity
    gramian = 2 * pole * resolvent.T @ q @ resolvent
    for _ in range(_MAX_DOUBLINGS):
        gramian += flow.T @ gramian @ flow
        flow = flow @ flow
        if np.abs(flow).max() < _DECAYED:
            break
        flow[np.abs(flow) < _FLUSHED] = 0.0  # denormal numbers would slow the products a hundredfold
    return (gramian + gramian.T) / 2
