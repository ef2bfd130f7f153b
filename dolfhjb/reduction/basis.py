"""The trial and test spaces of a reduced model."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import UNSPLIT, Partition
from dolfhjb.dynamics.system import DENSE_LIMIT

MAX_SIZE = DENSE_LIMIT  # so that a reduced model's linear part is always stepped exactly

# ``reducer`` says what each is.
BALANCED = "balanced"
ENERGY = "energy"
GALERKIN = "Galerkin"
WHOLE = "whole"
KINDS = (BALANCED, ENERGY, GALERKIN, WHOLE)


class Basis(NamedTuple):
    """The trial and test bases of a Petrov-Galerkin projection.

    A state y and its coordinates z are related by y = origin + z @ vectors and z = (y - origin) @ duals.T.
    While a split model is solved, its basis is split like its states, and the methods are collective. That of
    a finished controller is replicated.

    Attributes
    ----------
    vectors, duals : arrays of shape (r, d)
        This rank's parts of the trial basis and the test basis. They are biorthogonal: vectors @ duals.T is
        the identity.
    origin : array of shape (d,)
        The state whose coordinates are zero. It is replicated.
    weights : array
        How much of the snapshots each pair of vectors holds.
    kind : str
        How the vectors were found. It is one of ``KINDS``.
    partition : Partition
        How the vectors are split over the ranks.
    """

    vectors: Array
    duals: Array
    origin: Array
    weights: Array
    kind: str
    partition: Partition = UNSPLIT

    @property
    def size(self) -> int:
        return len(self.vectors)

    def split(self, partition: Partition) -> "Basis":
        """With this rank's parts of the vectors, unless it is split already. Local."""
        if self.partition.is_split or not partition.is_split:
            return self
        return self._replace(
            vectors=partition.part(self.vectors), duals=partition.part(self.duals), partition=partition
        )

    def replicated(self) -> "Basis":
        """With the whole vectors on every rank."""
        whole = self.partition.whole
        return self._replace(vectors=whole(self.vectors), duals=whole(self.duals), partition=UNSPLIT)

    def coordinates(self, y: Array) -> Array:
        """Of whole states. A split basis also takes this rank's parts of them."""
        partition = self.partition
        parts = partition.part(y) if y.shape[-1] == len(self.origin) else y
        return partition.products(parts - partition.part(self.origin), self.duals)

    def states(self, z: Array) -> Array:
        """The whole states with these coordinates."""
        return self.origin + self.partition.whole(z @ self.vectors)

    def last_entries(self, z: Array, count: int) -> Array:
        """Of the states with these coordinates. In a split basis they must lie in the tail. Local."""
        vectors = self.vectors[:, self.vectors.shape[1] - count :]
        return self.origin[len(self.origin) - count :] + z @ vectors

    def tail_units(self, count: int) -> Array:
        """The units of the coordinates of a state's last ``count`` entries, such as parameters. Local."""
        return self.vectors[self.size - count :, self.vectors.shape[1] - count :].diagonal().copy()

    def change_to(self, other: "Basis") -> tuple[Array, Array]:
        """The matrix and the offset that take coordinates in this basis to those in ``other``."""
        other = other.split(self.partition)
        matrix = other.partition.products(self.split(other.partition).vectors, other.duals)
        return matrix, other.coordinates(self.origin)

    def weighted(self, rows: Array) -> Array:
        """A row for each vector, scaled to stand for the snapshots from which the basis was made."""
        return np.sqrt(self.weights)[:, None] * rows

    def truncated(self, size: int) -> "Basis":
        """The leading vectors, with what rounding took from their biorthogonality restored."""
        vectors = self.vectors[:size]
        duals = self.duals[:size]
        duals = np.linalg.solve(self.partition.products(duals, vectors), duals)
        return self._replace(vectors=vectors, duals=duals, weights=self.weights[:size])
