"""Judge an iterative solution of (M - shift W) x = b entry by entry.

A Krylov method stops by the norm of its residual r. That says nothing of a field in small units, or of a
region where the field is small. Nor does it bound the error in a stiff system, whose b is far larger than
M x. But the step damps every mode, so the error is at most about M^-1 r. It is therefore required that

    |r| <= tolerance |M| |x|

in each entry. A region where the field is below a millionth of its maximum counts as that large.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.fem.sparse.split_matrix import SplitMatrix

_TOLERANCE = 1e-4
_FAINTEST = 1e-6
_ROUNDING = 1e-14  # of a residual, beside the diagonal's term


class Accuracy:
    """For the system that is scaled by ``units`` on both sides, to a unit diagonal. Collective.

    Parameters
    ----------
    mass : SplitMatrix
        |M|.
    fields : list of arrays
        The entries of this rank's part that share a unit.
    """

    def __init__(self, partition: Partition, mass: SplitMatrix, fields: list[Array], units: Array) -> None:
        self._partition = partition
        self._mass = mass
        self._fields: list[Array | slice] = [slice(None)] if len(fields) == 1 else list(fields)
        self._units = units

    def excess(self, solution: Array, residual: Array) -> float:
        """The largest residual as a multiple of what it may be."""
        partition = self._partition
        sizes = np.abs(solution)
        rounding = _ROUNDING * sizes
        sizes *= self._units
        for field in self._fields:
            sizes[field] += _FAINTEST * partition.largest(sizes[None, field])
        allowed = _TOLERANCE * self._units * self._mass.times(sizes[None])[0] + rounding
        return float(partition.largest(np.abs(residual)[None] / (allowed + np.finfo(float).tiny))[0])
