"""The one interface to long vectors that may be split over the ranks.

A batch of such vectors is a plain array, with a row for each. A rank holds its *part* of every row: the
entries that it owns, followed by the *tail*, a few last entries of which all ranks hold a copy. Arithmetic on
single entries is NumPy's. Whatever looks along a row goes through a ``Partition``.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, SerialComm, batches, share, summed

_WHOLE_ENTRIES = 4_000_000  # that are gathered at a time


class Partition:
    """Which entries of a vector each rank holds. All its methods but ``part`` are collective.

    On one rank, a part is the whole.

    Parameters
    ----------
    size : int
        The number of entries, with the tail.
    owned : array of int, optional
        This rank's entries in ascending order, without the tail. By default each rank gets a range of them.
    tail : int
        The length of the tail.

    Attributes
    ----------
    own : array of int, or slice
        The entries of this rank's part.
    """

    tail = 0  # the default is for the pickles of earlier releases

    def __init__(self, comm: Comm, size: int, owned: Array | None = None, tail: int = 0) -> None:
        self.comm = comm
        self.size = size
        self.tail = tail
        self.own: Array | slice = slice(None)
        if comm.size > 1:
            owned = np.arange(size - tail)[share(comm, size - tail)] if owned is None else owned
            self.own = np.append(owned, np.arange(size - tail, size))

    @property
    def is_split(self) -> bool:
        return self.comm.size > 1

    @cached_property
    def entries(self) -> Array:
        """``own`` as an array."""
        return np.arange(self.size)[self.own]

    def with_tail(self, count: int) -> "Partition":
        """That of vectors with ``count`` more entries in their tail."""
        owned = self.entries[: len(self.entries) - self.tail]
        return Partition(self.comm, self.size + count, owned, self.tail + count)

    def of_some(self, entries: Array) -> "Partition":
        """That of the vectors which hold these entries, none of which may be in the tail."""
        return Partition(self.comm, len(entries), np.flatnonzero(np.isin(entries, self.entries)))

    def part(self, rows: Array) -> Array:
        return np.take(rows, self.entries, axis=-1) if self.is_split else rows

    def whole(self, parts: Array) -> Array:
        if not self.is_split:
            return parts
        owned = parts.shape[-1] - self.tail
        rows = np.empty((*parts.shape[:-1], self.size))
        rows[..., self.size - self.tail :] = parts[..., owned:]
        by_ranks = np.empty(self.size - self.tail)
        for part, row in zip(np.atleast_2d(parts), np.atleast_2d(rows), strict=True):
            self.comm.Allgatherv(np.ascontiguousarray(part[:owned], float), [by_ranks, self.counts])
            row[: len(by_ranks)] = by_ranks[self.numbering]
        return rows

    def picked(self, parts: Array, entries: Array) -> Array:
        """A few entries of each whole row, on all ranks."""
        if not self.is_split:
            return parts[:, entries]
        is_own = np.isin(entries, self._counted(self.entries))
        picked = np.zeros((len(parts), len(entries)))
        picked[:, is_own] = parts[:, np.searchsorted(self.entries, entries[is_own])]
        return summed(self.comm, picked)

    def mapped(self, function: Callable[[Array], Array], parts: Array) -> Array:
        """Apply a function of whole rows, to a few at a time."""
        result = np.empty(parts.shape)
        for rows in batches(range(len(parts)), _WHOLE_ENTRIES / self.size):
            result[rows] = self.part(function(self.whole(parts[rows.start : rows.stop])))
        return result

    def products(self, parts: Array, others: Array) -> Array:
        """The dot product of each of the first vectors with each of the others."""
        return summed(self.comm, np.asarray(self._counted(parts) @ self._counted(others).T))

    def paired_products(self, parts: Array, others: Array) -> Array:
        return summed(self.comm, np.einsum("ij,ij->i", self._counted(parts), self._counted(others)))

    def orthonormal(self, parts: Array) -> Array:
        """Orthonormal rows, of which the first k span the first k of the given ones.

        Each rank factors its part by QR, and the triangles are then factored together (tall-skinny QR).
        """
        own, triangle = np.linalg.qr(self._counted(parts).T)
        if not self.is_split:
            return own.T
        triangles = self.comm.allgather(triangle)
        first = sum(len(one) for one in triangles[: self.comm.rank])
        joint, _ = np.linalg.qr(np.vstack(triangles))
        rows = (own @ joint[first : first + len(triangle)]).T
        owned = len(self.entries) - self.tail
        return np.hstack([rows[:, :owned], self.comm.bcast(rows[:, owned:])])

    def largest(self, magnitudes: Array) -> Array:
        """The maximum of each row, and at least zero. It is not finite if an entry is not."""
        return self.over_ranks(magnitudes.max(axis=-1, initial=0.0))

    def over_ranks(self, maxima: Array) -> Array:
        """Entry by entry, the largest of all ranks' ``maxima``."""
        if not self.is_split:
            return maxima
        from mpi4py import MPI

        result = np.where(np.isnan(maxima), np.inf, maxima)  # MPI's maximum may drop a NaN
        self.comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
        return result

    def any(self, flags: Array | bool, axis: int | None = None) -> Any:
        """``numpy.any`` of the whole rows."""
        found = np.any(flags, axis=axis)
        return self.over_ranks(np.asarray(found, float)) > 0 if self.is_split else found

    def are_finite(self, parts: Array) -> Array:
        """For each row, whether all its entries are."""
        return ~self.any(~np.isfinite(parts), axis=1)

    @cached_property
    def counts(self) -> Array:
        """How many entries each rank owns."""
        return np.array(self.comm.allgather(len(self.entries) - self.tail))

    @cached_property
    def numbering(self) -> Array:
        """The number that PETSc gives each entry before the tail. It counts through the ranks in turn."""
        by_ranks = np.concatenate(self.comm.allgather(self.entries[: len(self.entries) - self.tail]))
        return np.argsort(by_ranks)

    def _counted(self, parts: Array) -> Array:
        """Only the first rank counts the tail in a sum."""
        return parts[..., : -self.tail] if self.tail and self.comm.rank else parts


#: For vectors of any length that are not split.
UNSPLIT = Partition(SerialComm(), 0)
