"""The exchange of ghost values between neighbouring ranks."""

import numpy as np
from petsc4py import PETSc

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.fem.sparse.communicator import petsc_comm


class Halo:
    """A *local* vector is a rank's part, followed by its ghosts: the entries that it needs and does not own.

    All its methods are collective.

    Parameters
    ----------
    partition : Partition
        One without a tail.
    is_needed : array of bool
        For each entry of a whole vector.

    Attributes
    ----------
    entries : array of int
        Those of a local vector.
    """

    def __init__(self, partition: Partition, is_needed: Array) -> None:
        self._is_split = partition.is_split
        self.owned = len(partition.entries)
        ghosts = np.setdiff1d(np.flatnonzero(is_needed), partition.entries)
        self.entries = np.append(partition.entries, ghosts)
        if not self._is_split:
            return
        self._part = PETSc.Vec().createMPI((self.owned, partition.size), comm=petsc_comm(partition.comm))
        self._ghosts = PETSc.Vec().createSeq(len(ghosts), comm=PETSc.COMM_SELF)
        numbers = partition.numbering[ghosts].astype(PETSc.IntType)
        wanted = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._part, wanted, self._ghosts, None)

    def read(self, parts: Array) -> Array:
        """The local vectors of these parts."""
        if not self._is_split:
            return parts
        local = np.empty((len(parts), len(self.entries)))
        local[:, : self.owned] = parts
        for row in local:
            self._part.array_w[:] = row[: self.owned]
            self._scatter.scatter(self._part, self._ghosts)
            row[self.owned :] = self._ghosts.array_r
        return local

    def with_ghosts(self, parts: Array) -> Array:
        """As ``read``, for parts with further entries such as a tail or controls. Those stay at the end."""
        own, further = np.hsplit(parts, [self.owned])
        return np.hstack([self.read(own), further])

    def add(self, local: Array) -> Array:
        """The parts of the sum of all ranks' local vectors."""
        if not self._is_split:
            return local
        parts = np.empty((len(local), self.owned))
        for row, part in zip(local, parts, strict=True):
            self._part.array_w[:] = row[: self.owned]
            self._ghosts.array_w[:] = row[self.owned :]
            self._scatter.scatter(self._ghosts, self._part, addv=True, mode=PETSc.ScatterMode.REVERSE)
            part[:] = self._part.array_r
        return parts
