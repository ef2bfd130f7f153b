"""How fast a system and its projections grow, and the inner product in which no projection grows faster."""

from functools import cached_property

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import Points, System
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.inner_products import InnerProduct, observability_gramian, scaled_gram, sparse_energies

#: Growth in a step below this is too slow to matter over the length of a path.
HARMLESS_GROWTH = 1e-3
#: Unknowns up to which dense eigenvalues take a second.
QUICK_DENSE_SIZE = 600
#: Unknowns up to which a dense Gramian takes half a minute.
MAX_DENSE_SIZE = 2000
_SHIFT_MARGIN = 1.1  # a Gramian exists only for a shift beyond the fastest growth rate
# Shares of a Gram matrix's largest eigenvalue. One below minus the first shows that a product is indefinite,
# and one below the second belongs to no independent direction.
_INDEFINITE = 1e-6
_DEPENDENT = 1e-8


class Linearisation:
    """y' = A y about one point. Its methods communicate only if the system does."""

    def __init__(self, system: System, scales: Scales, at: Points, dt: float) -> None:
        self._system = system
        self._scales = scales
        self._at = at
        self._dt = dt
        self._linear = system.linear_part(at)

    def projected(self, basis: Basis) -> Array:
        """A in the coordinates of a basis, transposed.

        Its leading blocks are those of the leading vectors.
        """
        partition = self._system.partition
        forces = partition.mapped(self._linear.apply, basis.vectors)
        tests = partition.mapped(self._system.solve_mass, basis.duals)
        return np.nan_to_num(partition.products(forces, tests))

    def growth(self, generator: Array) -> float:
        """The sum over the modes of how much each outgrows the discount in a step."""
        return self._excess(np.linalg.eigvals(generator))

    @cached_property
    def true_growth(self) -> float:
        return self._excess(self._eigenvalues)

    def energy(self, states: Array, sees_all: bool) -> InnerProduct:
        """An inner product in which the system dissipates, or comes nearest to it on the states' span."""
        system = self._system
        if system.has_constraints:
            return scaled_gram(system, self._scales)
        if system.size > QUICK_DENSE_SIZE:
            candidates = [scaled_gram(system, self._scales), *sparse_energies(system, self._scales, self._at)]
            rates = [self._numerical_abscissa(product, states) for product in candidates]
            if min(rates) * self._dt <= HARMLESS_GROWTH or system.size > MAX_DENSE_SIZE:
                return candidates[int(np.argmin(np.maximum(rates, HARMLESS_GROWTH / self._dt)))]
        fastest = max(_SHIFT_MARGIN * self._eigenvalues.real.max(), system.problem.discount / 2)
        shift = fastest + HARMLESS_GROWTH / self._dt
        return observability_gramian(system, self._scales, self._at, self._generator, shift, sees_all)

    @cached_property
    def _generator(self) -> Array:
        """A, for states in units of their scales."""
        units = self._scales.state
        return np.nan_to_num(self._system.solve_mass(self._linear.apply(np.diag(units))) / units).T

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvals(self._generator)

    def _excess(self, eigenvalues: Array) -> float:
        return float(self._dt * (eigenvalues.real - self._system.problem.discount / 2).clip(0).sum())

    def _numerical_abscissa(self, product: InnerProduct, states: Array) -> float:
        """The largest y' G A y / y' G y, less the discount's share."""
        values, eigenvectors = np.linalg.eigh(states @ product.apply(states).T)
        if values[-1] <= 0 or values[0] < -_INDEFINITE * values[-1]:
            return np.inf
        kept = values > _DEPENDENT * values[-1]
        vectors = (eigenvectors[:, kept] / np.sqrt(values[kept])).T @ states
        form = self._linear.apply(vectors) @ self._system.solve_mass(product.apply(vectors)).T
        return float(np.linalg.eigvalsh(form + form.T)[-1] - self._system.problem.discount) / 2
