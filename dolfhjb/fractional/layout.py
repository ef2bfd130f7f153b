"""The plan of a stiffness matrix: which blocks it has, how accurate they must be, and who computes them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb.fractional.clusters import ClusterTree, cluster_hats, split_blocks
from dolfhjb.fractional.hats import Hats
from dolfhjb.fractional.power import COARSE, FULL, Precision

ALL_DIGITS = 36.0  # of a float. Digits are counted in natural logarithms throughout.
_THINNEST = {2: 10, 3: 1000}  # for coarse powers, by the dimension
_LOOSEST_TOL = 1e-2  # beyond it nothing gets cheaper
_TIGHTEST_COARSE_TOL = 1e-5  # coarse powers are too inaccurate for a smaller tolerance
_SHORTEST_COARSE_CELL = 1e4 * COARSE.shortest_distance  # quadrature points come closer than a cell is long


class Settings(NamedTuple):
    """What depends on the dimension. The slacks turn bounds for the worst entry into errors of the energy.

    They are measured.
    """

    default_tol: float
    leaf_size: int
    separation: float
    degree: int  # of the Gauss rule for all but close facets
    quadrature_slack: float
    interpolation_slack: float
    truncation_slack: float


SETTINGS = {
    1: Settings(1e-8, 64, 1.0, 7, 0.1, 1.0, 0.05),
    2: Settings(1e-5, 36, 0.4, 7, 0.1, 1.0, 0.05),
    3: Settings(1e-4, 16, 0.3, 5, 0.012, 5.0, 0.05),
}


class Strip(NamedTuple):
    """The blocks that join one cluster with its partners, side by side. Their transposes are implied."""

    cluster: int
    partners: Array
    values: Array


@dataclass(frozen=True)
class Layout:
    """All that is decided before an entry is computed.

    ``near`` and ``far`` are patterns over pairs of clusters, for the blocks of the upper triangle. ``s`` is
    the order of the operator, and ``tol`` the relative error allowed in the energy.
    """

    hats: Hats
    tree: ClusterTree
    near: sparse.csr_matrix
    far: sparse.csr_matrix
    s: float
    tol: float

    @property
    def settings(self) -> Settings:
        return SETTINGS[self.hats.dimension]

    @property
    def scale(self) -> float:
        """Turns entries from the unit of length of the hats into that of the mesh."""
        return self.hats.unit ** (self.hats.dimension - 2 * self.s)

    @cached_property
    def precision(self) -> Precision:
        """Intervals are too quick to be worth a second compilation. Thin or tiny cells need FULL."""
        if self.hats.dimension < 2 or self.tol < _TIGHTEST_COARSE_TOL:
            return FULL
        if self.hats.thinness() > _THINNEST[self.hats.dimension]:
            return FULL
        return COARSE if self.hats.lengths().min() > _SHORTEST_COARSE_CELL else FULL

    @property
    def rounding_error(self) -> float:
        """In the energy, at worst. The jumps at the long facets of a thin cell are large, and cancel."""
        return 2e-13 * self.hats.thinness() ** (3 - 2 * self.s)

    @property
    def rough_tol(self) -> float:
        """For errors that mostly harm rough functions, whose energy exceeds our bounds more as s grows."""
        return self.tol * 10**self.s

    @property
    def least_eigenvalue(self) -> float:
        return self.hats.least_frequency ** (2 * self.s)

    @property
    def kernel_constant(self) -> float:
        """C(n, s), in front of |x - y|**(-n - 2s) in the definition of the operator."""
        half, s = self.hats.dimension / 2, self.s
        return 4**s * s * math.gamma(half + s) / (math.pi**half * math.gamma(1 - s))


def plan(hats: Hats, s: float, tol: float | None) -> Layout:
    """Cluster the hats and split the matrix into blocks. Without ``tol``, the dimension's default holds."""
    settings = SETTINGS[hats.dimension]
    tol = min(tol or settings.default_tol, _LOOSEST_TOL)
    # More digits need a wider gap between far clusters, or their grids would grow too large.
    separation = settings.separation * max(1.0, math.log(tol, settings.default_tol))
    hats, tree = cluster_hats(hats, settings.leaf_size)
    return Layout(hats, tree, *split_blocks(tree, separation), s, tol)


def balanced_share(comm: Comm, costs: Array) -> Array:
    """This rank's run of consecutive items, such that all ranks have about the same cost."""
    middles = np.cumsum(costs) - costs / 2
    ranks = (middles * comm.size / (costs.sum() or 1)).astype(int).clip(max=comm.size - 1)
    return np.flatnonzero(ranks == comm.rank)
