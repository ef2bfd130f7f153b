"""Between PETSc's rows, which are split over the ranks, and the hats, which every rank knows."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb.fractional.hats import Hats


class Rows:
    """Rank r owns the rows ``starts[r]:starts[r + 1]``."""

    def __init__(self, hats: Hats, starts: Array, rank: int) -> None:
        self.dofs = hats.dofs
        self.size = int(starts[-1])
        self.counts = np.diff(starts).tolist()
        self.first = int(starts[rank])
        self.count = self.counts[rank]
        self.boundary = np.flatnonzero(~np.isin(self.first + np.arange(self.count), self.dofs))

    def at_hats(self, comm: Comm, owned: Array) -> Array:
        """All entries of a vector, in the order of the hats, from the rows that each rank owns."""
        replicated = np.empty(self.size)
        comm.Allgatherv(np.ascontiguousarray(owned, float), (replicated, self.counts))
        return replicated[self.dofs]

    def summed(self, comm: Comm, values: Array, on_boundary: Array) -> Array:
        """This rank's rows of the sum of all ranks' values at the hats. ``on_boundary`` gives the others."""
        all_rows = np.zeros(self.size)
        all_rows[self.dofs] = values
        owned = np.empty(self.count)
        comm.Reduce_scatter(all_rows, owned, self.counts)
        owned[self.boundary] = on_boundary[self.boundary]
        return owned
