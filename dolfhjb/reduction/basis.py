"""The trial and test spaces of a reduced model."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.system import DENSE_LIMIT

MAX_SIZE = DENSE_LIMIT  # so that a reduced model's linear part is always stepped exactly

# ``reducer`` says what each is.
BALANCED = "balanced"
ENERGY = "energy"
GALERKIN = "Galerkin"
WHOLE = "whole"
KINDS = (BALANCED, ENERGY, GALERKIN, WHOLE)


class SplitBasis(NamedTuple):
    """This rank's parts of a basis's duals and origin, which give the coordinates of split states."""

    duals: Array
    origin: Array
    partition: Partition

    def coordinates(self, parts: Array) -> Array:
        """Collective."""
        return self.partition.products(parts - self.origin, self.duals)


class Basis(NamedTuple):
    """The trial and test bases of a Petrov-Galerkin projection, replicated on all ranks.

    A state y and its coordinates z are related by y = origin + z @ vectors and z = (y - origin) @ duals.T.

    Attributes
    ----------
    vectors, duals : arrays of shape (r, d)
        The trial basis and the test basis. They are biorthogonal: vectors @ duals.T is the identity.
    origin : array of shape (d,)
        The state whose coordinates are zero.
    weights : array
        How much of the snapshots each pair of vectors holds.
    kind : str
        How the vectors were found. It is one of ``KINDS``.
    """

    vectors: Array
    duals: Array
    origin: Array
    weights: Array
    kind: str

    @property
    def size(self) -> int:
        return len(self.vectors)

    def coordinates(self, y: Array) -> Array:
        return (y - self.origin) @ self.duals.T

    def on_parts(self, partition: Partition) -> "SplitBasis":
        return SplitBasis(partition.part(self.duals), partition.part(self.origin), partition)

    def states(self, z: Array) -> Array:
        return self.origin + z @ self.vectors

    def change_to(self, other: "Basis") -> tuple[Array, Array]:
        """The matrix and the offset that take coordinates in this basis to those in ``other``."""
        return self.vectors @ other.duals.T, other.coordinates(self.origin)

    def weighted(self, rows: Array) -> Array:
        """A row for each vector, scaled to stand for the snapshots from which the basis was made."""
        return np.sqrt(self.weights)[:, None] * rows

    def truncated(self, size: int) -> "Basis":
        """The leading vectors, with what rounding took from their biorthogonality restored."""
        vectors = self.vectors[:size]
        duals = self.duals[:size]
        return self._replace(
            vectors=vectors, duals=np.linalg.solve(duals @ vectors.T, duals), weights=self.weights[:size]
        )
