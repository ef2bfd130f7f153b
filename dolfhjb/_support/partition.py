"""Long vectors of which each rank keeps a contiguous part, as PETSc lays them out."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, batches, share, summed

_WHOLE_ENTRIES = 4_000_000  # that are gathered at a time


class Partition:
    """All its methods but ``part`` are collective. On one rank, a part is the whole."""

    def __init__(self, comm: Comm, size: int) -> None:
        self.comm, self.size, self.own = comm, size, share(comm, size)
        self._counts = np.diff(size * np.arange(comm.size + 1) // comm.size)

    def part(self, rows: Array) -> Array:
        """A copy, if it is less than the whole, so that it does not keep the whole alive."""
        return rows if self.comm.size == 1 else rows[..., self.own].copy()

    def whole(self, parts: Array) -> Array:
        if self.comm.size == 1:
            return parts
        rows = np.empty((*parts.shape[:-1], self.size))
        for part, row in zip(np.atleast_2d(parts), np.atleast_2d(rows), strict=True):
            self.comm.Allgatherv(np.ascontiguousarray(part), [row, self._counts])
        return rows

    def products(self, parts: Array, others: Array) -> Array:
        """The dot product of each of the first vectors with each of the others."""
        return summed(self.comm, parts @ others.T)

    def paired_products(self, parts: Array, others: Array) -> Array:
        return summed(self.comm, np.einsum("ij,ij->i", parts, others))

    def mapped(self, function: Callable[[Array], Array], parts: Array) -> Array:
        """Apply a function of whole rows, to a few at a time."""
        result = np.empty(parts.shape)
        for rows in batches(range(len(parts)), _WHOLE_ENTRIES / self.size):
            result[rows] = function(self.whole(parts[rows.start : rows.stop]))[:, self.own]
        return result
