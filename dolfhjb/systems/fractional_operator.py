"""Fractional diffusion as an operator on states: the integral one, or the spectral one."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.spatial import KDTree

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import joined
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import DofOrder, interior_order
from dolfhjb.fractional.spectral import SpectralPower, mass_and_laplacian
from dolfhjb.fractional.stiffness import fractional_stiffness
from dolfhjb.systems.products import multiplier

_OUTSIDE = "The integral operator takes y as zero beyond the mesh, so y must be zero on the mesh's boundary"
_FITTED_WAVES = 50  # the wave numbers at which a sparse likeness is fitted
_SAME_POINT = 1e-13  # the distance between two copies of a node, relative to the largest coordinate
_ZERO_ON_BOUNDARY = 1e-3  # of the largest value


class FractionalOperator(ABC):
    """A fractional stiffness, times a diffusivity for each component. Collective."""

    def __init__(self, order: DofOrder, s: float, diffusivities: Array) -> None:
        self._order = order
        self._s = s
        self._diffusivities = diffusivities
        #: The replicated dense matrix, if it is to be used for products.
        self.matrix: Array | None = None
        #: What the values that conditions fix add to the product.
        self.exterior_load = np.zeros(order.size)

    def dense(self) -> Array:
        """The replicated dense matrix, for a small model."""
        return np.ascontiguousarray(self.apply(np.eye(self._order.size)))

    def apply(self, rows: Array) -> Array:
        if self.matrix is not None:
            return multiplier(self.matrix)(rows)
        return self._products(rows) * self._diffusivities[self._order.components]

    def sparse_likeness(self, shift: float) -> scipy.sparse.csr_matrix:
        """A sparse S for which M + shift S is close to M + shift times the operator.

        S is a M + b K with the Laplacian K, where a + b k^2 is fitted to k^2s over the mesh's wave numbers.
        """
        mass, laplacian = self._sparse
        lowest = np.pi / np.ptp(self._order.points, axis=0).max()
        highest_square = 3 * (laplacian.diagonal() / mass.diagonal()).max()
        squares = np.geomspace(lowest**2, highest_square, _FITTED_WAVES)
        powers = np.column_stack([np.ones_like(squares), squares / squares[-1]])
        fits = []
        for diffusivity in self._diffusivities:
            symbol = diffusivity * squares**self._s
            weights = 1 / (1 + abs(shift) * symbol)
            fits.append(scipy.optimize.nnls(powers * weights[:, None], symbol * weights)[0])
        a, b = (np.transpose(fits) / [[1.0], [squares[-1]]])[:, self._order.components]
        return (scipy.sparse.diags(a) @ mass + scipy.sparse.diags(b) @ laplacian).tocsr()

    @cached_property
    def _sparse(self) -> tuple[Any, Any]:
        return mass_and_laplacian(self._order)

    @abstractmethod
    def _products(self, rows: Array) -> Array:
        """Without the diffusivities."""


class SpectralOperator(FractionalOperator):
    """The power s of the Laplacian with the model's own boundary conditions, which must be homogeneous."""

    def __init__(self, order: DofOrder, s: float, diffusivities: Array) -> None:
        super().__init__(order, s, diffusivities)
        if any(order.comm.allgather(order.lift.x.array.any())):
            raise InputError(
                "The spectral operator needs Dirichlet values of zero. Take y less their harmonic extension."
            )
        self._power = SpectralPower(order, s)
        self._sparse = self._power.mass, self._power.laplacian

    def _products(self, rows: Array) -> Array:
        return np.array([self._power.product(row) for row in rows])


class IntegralOperator(FractionalOperator):
    """The integral fractional Laplacian of order s, for P1 components that are zero beyond the mesh.

    Conditions may fix any nodes inside the mesh, at any values: those are exterior data.

    Parameters
    ----------
    order : DofOrder
        The free dofs.
    s : float
        The order of the operator.
    diffusivities : array
        A factor for each component.
    compressed : bool
        Whether to keep the stiffness in compressed form, and not as dense rows.
    moving : array of int, optional
        The entries of a state whose values are given too, but vary.
    """

    def __init__(
        self,
        order: DofOrder,
        s: float,
        diffusivities: Array,
        *,
        compressed: bool,
        moving: Array | None = None,
    ) -> None:
        super().__init__(order, s, diffusivities)
        self._nodes = nodes = interior_order(order.space.mesh)
        self._places = self._places_of(order)
        #: The moving entries that lie on the mesh's boundary, where they must stay zero.
        self.on_boundary = np.flatnonzero(self._places < 0)
        if not np.isin(self.on_boundary, [] if moving is None else moving).all():
            raise InputError(
                f"{_OUTSIDE}, but bcs leave it free there. Add a dirichletbc on all boundary facets."
            )
        matrix = fractional_stiffness(nodes.space, s, compressed=compressed)
        self._own = slice(*matrix.getOwnershipRange())
        # Only the numbers are kept: a parallel PETSc object could not be destroyed when the model is dropped.
        self._factors = matrix.getPythonContext() if compressed else None
        if self._factors and order.space.mesh.topology.dim > 1:
            self._factors.round_to_single()
        self._own_rows = np.array([] if compressed else matrix.getDenseArray()).reshape(-1, nodes.total)
        matrix.destroy()
        if any(order.comm.allgather(order.lift.x.array.any())):
            every = DofOrder(order.space, np.zeros(0, int))
            places = self._places_of(every)
            values = every.state(order.lift)
            require_zero_on_boundary(values[places < 0], values)
            self.exterior_load = self._of_fields(values[None], places)[0] * diffusivities[order.components]

    def _places_of(self, order: DofOrder) -> Array:
        """Where each entry lies among the dofs of all components, or -1 on the boundary."""
        nodes = self._nodes
        distances, nearest = KDTree(nodes.points).query(order.points)
        is_inside = distances <= _SAME_POINT * np.abs(nodes.points).max()
        places = np.where(is_inside, order.components * nodes.total + nodes.dofs[nearest], -1)
        is_p1 = (
            order.total == len(self._diffusivities) * nodes.total and order.field_sizes.min() >= nodes.total
        )
        if not is_p1 or len(np.unique(places[is_inside])) < is_inside.sum():
            raise InputError(
                "The integral operator needs P1 components, but V is another space. Or take spectral=True."
            )
        return places

    def _products(self, rows: Array) -> Array:
        return self._of_fields(rows, self._places)

    def _of_fields(self, rows: Array, places: Array) -> Array:
        nodes = self._nodes
        fields = np.zeros((len(rows), len(self._diffusivities) * self._nodes.total))
        fields[:, places[places >= 0]] = rows[:, places >= 0]
        fields = fields.reshape(-1, nodes.total)
        if self._factors is None:
            own = fields @ self._own_rows.T
        else:
            own = np.array([self._factors.product(nodes.comm, field[self._own]) for field in fields])
        products = joined(nodes.comm, own).reshape(len(rows), -1)
        is_inside = self._places >= 0  # as a factor, it lets a row that blew up stay NaN
        return products[:, self._places] * is_inside


def require_zero_on_boundary(on_boundary: Array, values: Array) -> None:
    """Up to the power s of a rounding error, as in max(1 - |x|^2, 0)^s on a circle."""
    if np.abs(on_boundary).max(initial=0) > _ZERO_ON_BOUNDARY * np.abs(values).max(initial=0):
        raise InputError(
            f"{_OUTSIDE}. End bcs with a dirichletbc of zero there, and widen the collar if need be."
        )
