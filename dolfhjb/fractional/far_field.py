"""The far blocks of the stiffness, as A[t, u] = V_t S_tu V_u' with nested bases V.

Hats with disjoint supports have A_ij = -C(n, s) int int phi_i(x) phi_j(y) |x - y|**(-n - 2s). Interpolating
that kernel replaces each hat by weights at the nodes of a grid. The basis of a cluster keeps only those
combinations of its hats, or of its children's bases, whose field is not negligible at a distance.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb.fem.simplex_rules import simplex_rule
from dolfhjb.fractional.clusters import row
from dolfhjb.fractional.interpolation import (
    kernel_matrix,
    lagrange,
    orders_for,
    regrid,
    unit_grid,
    unit_nodes,
)
from dolfhjb.fractional.layout import ALL_DIGITS, Layout, Strip, balanced_share
from dolfhjb.fractional.power import power_table

_DROPPED_PART = 0.05  # entries of S are many, so each may be only this part of what a basis neglects
_CACHED_GRIDS = 512  # neighbouring clusters share most of their partners
_LEAST_PROBES = 32  # besides two for each node of a cluster's grid
_ROUNDING = 1e-15  # singular values below this share of the largest are noise


class _Basis(NamedTuple):
    vectors: Array  # columns, over the hats of a leaf or the basis vectors of the two children
    weights: Array  # the same as rows, over the nodes of the cluster's grid
    mass: float


class FarField:
    """The bases V of all clusters, and the couplings S of this rank's share of the far blocks.

    The bases are built from the leaves up. Each is a truncated SVD of the field that the cluster makes at
    probe points around it. They are orthonormal in the lumped L2 product, and the first vector of each is
    the constant. Building them is collective, and every rank gets all.

    Attributes
    ----------
    bases : dict
        For each cluster that needs one, its basis as columns: over its hats if it is a leaf, and else over
        the basis vectors of its two children.
    ranks : array
        The number of basis vectors of each cluster.
    """

    def __init__(self, layout: Layout, comm: Comm) -> None:
        self._layout = layout
        self._comm = comm
        tree = layout.tree
        self._table = power_table(
            -layout.hats.dimension - 2 * layout.s, -layout.kernel_constant, layout.precision
        )
        self._masses = layout.hats.masses()
        self._supports = layout.hats.supports()
        self._sides = np.pad(tree.high - tree.low, ((0, 0), (0, 3 - layout.hats.dimension)))
        self._lows = np.pad(tree.low, ((0, 0), (0, 3 - layout.hats.dimension)))
        self._gaps = _least_gaps(layout)
        self._digits = self._needed_digits(self._gaps)
        self._orders = list(map(tuple, orders_for(tree.high - tree.low, self._gaps, self._digits).tolist()))

        # Smooth functions see a dropped part through the constant alone, and rough ones have much energy.
        energies = np.sqrt(layout.least_eigenvalue * (3 / tree.widths) ** (2 * layout.s))
        self._negligible = layout.rough_tol * layout.settings.truncation_slack * energies
        self._bases: dict[int, _Basis] = {}
        for level in reversed(tree.levels()):
            clusters = level[np.isfinite(self._gaps[level])].tolist()
            own = {cluster: self._basis(cluster) for cluster in clusters[comm.rank :: comm.size]}
            for part in comm.allgather(own) if comm.size > 1 else [own]:
                self._bases.update(part)
        self.bases = {cluster: basis.vectors for cluster, basis in sorted(self._bases.items())}
        self.ranks = np.array([self.bases[t].shape[1] if t in self.bases else 0 for t in range(tree.count)])

    def strips(self) -> Iterator[Strip]:
        """This rank's share of the couplings S."""
        tree = self._layout.tree
        far = self._layout.far
        on_grid = lru_cache(maxsize=_CACHED_GRIDS)(self._on_grid)
        for cluster in balanced_share(self._comm, np.diff(far.indptr).astype(float)):
            partners = row(far, cluster)
            blocks = []
            if not len(partners):
                continue
            gaps = tree.gaps(cluster, partners)
            digits = self._needed_digits(gaps)
            orders = orders_for((tree.high[cluster] - tree.low[cluster])[None], gaps, digits)
            partner_orders = orders_for(tree.high[partners] - tree.low[partners], gaps, digits)
            for partner, own, other in zip(
                partners.tolist(), orders.tolist(), partner_orders.tolist(), strict=True
            ):
                x, left = on_grid(cluster, tuple(own))
                y, right = on_grid(partner, tuple(other))
                y = y + (self._lows[partner] - self._lows[cluster])[:, None]
                blocks.append(left @ kernel_matrix(self._table, x, y) @ right.T)
            yield Strip(cluster, partners, np.hstack(blocks) * self._layout.scale)

    def negligible_couplings(self, cluster: int, partners: Array) -> Array:
        """The size below which an entry of S may be dropped."""
        return (
            _DROPPED_PART
            * self._layout.scale
            * np.minimum(self._negligible[cluster], self._negligible[partners])
        )

    def _needed_digits(self, gaps: Array) -> Array:
        """Errors add up along a row, so its sum beyond a gap is weighed against the least eigenvalue."""
        layout = self._layout
        row_sums = layout.kernel_constant / layout.s * gaps ** (-2 * layout.s)
        allowed = layout.tol * layout.settings.interpolation_slack * layout.least_eigenvalue
        return np.log(np.maximum(row_sums / allowed, math.e)).clip(max=ALL_DIGITS)

    def _nodes(self, cluster: int, orders: tuple[int, ...]) -> Array:
        return unit_grid(orders) * self._sides[cluster, :, None]

    def _on_grid(self, cluster: int, orders: tuple[int, ...]) -> tuple[Array, Array]:
        """The nodes and weights of a basis on a coarser grid, which is enough for a distant partner."""
        weights = self._bases[cluster].weights
        finest = self._orders[cluster]
        if orders != finest:
            weights = regrid(weights, finest, list(map(unit_nodes, finest)), orders)
        return self._nodes(cluster, orders), weights

    def _basis(self, cluster: int) -> _Basis:
        tree = self._layout.tree
        children = tree.children(cluster)
        if children:
            weights = np.vstack([self._child_weights(cluster, child) for child in children])
            first, second = (self._bases[child] for child in children)
            scales = np.ones(len(weights))
            constant = np.zeros(len(weights))
            constant[[0, len(first.weights)]] = np.sqrt([first.mass, second.mass])
        else:
            constant = scales = np.sqrt(self._masses[tree.start[cluster] : tree.stop[cluster]])
            weights = self._hat_weights(cluster) / scales[:, None]
        probes, shares = self._probes(cluster)
        nodes = self._nodes(cluster, self._orders[cluster])
        fields = weights @ kernel_matrix(self._table, nodes, probes) * shares
        vectors = _dominant_vectors(fields, constant, self._negligible[cluster])
        return _Basis(scales[:, None] * vectors, vectors.T @ weights, float(constant @ constant))

    def _child_weights(self, cluster: int, child: int) -> Array:
        """The weights of a child's basis, moved to the grid of its parent ``cluster``."""
        shift = self._lows[child] - self._lows[cluster]
        orders = self._orders[child]
        nodes = [
            (shift[axis] + self._sides[child, axis] * unit_nodes(order)) / self._sides[cluster, axis]
            for axis, order in enumerate(orders)
        ]
        return regrid(self._bases[child].weights, orders, nodes, self._orders[cluster])

    def _hat_weights(self, leaf: int) -> Array:
        """The integrals of the hats of a leaf times the Lagrange polynomials of its grid."""
        hats, tree = self._layout.hats, self._layout.tree
        starts, cells, corners = self._supports
        starts = starts[tree.start[leaf] : tree.stop[leaf] + 1]
        cells, corners = cells[starts[0] : starts[-1]], corners[starts[0] : starts[-1]]
        vertices = hats.points[hats.cells[cells]] - tree.low[leaf]
        clearance = 1 + 2 * self._gaps[leaf] / np.ptp(vertices, axis=1).max()
        degree = 1 + math.ceil(self._digits[leaf] / math.acosh(clearance))
        points, shares = simplex_rule(hats.dimension, degree)
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        x = barycentric @ (vertices / (tree.high[leaf] - tree.low[leaf]))
        left = (hats.volumes[cells, None] * shares * barycentric.T[corners])[..., None]
        *factors, right = (lagrange(order, x[..., axis]) for axis, order in enumerate(self._orders[leaf]))
        for factor in factors:
            left = (left[..., None] * factor[..., None, :]).reshape(*x.shape[:2], -1)
        integrals = (left.transpose(0, 2, 1) @ np.ascontiguousarray(right)).reshape(len(cells), -1)
        return np.add.reduceat(integrals, starts[:-1] - starts[0])

    def _probes(self, cluster: int) -> tuple[Array, Array]:
        """Points all around a cluster from its gap on, and the roots of the volumes that they stand for."""
        dimension = self._layout.hats.dimension
        gap = self._gaps[cluster]
        count = _LEAST_PROBES + 2 * math.prod(self._orders[cluster])
        half = self._sides[cluster, :, None] / 2
        width = self._sides[cluster].max()
        distances = gap / np.linspace(1, 2 * gap, count)  # up to 1/2, which is beyond the whole mesh
        points = (half + distances) * _directions(dimension, count)
        nearest = points.clip(-half, half)
        outwards = points - nearest
        points = nearest + outwards * (distances / np.linalg.norm(outwards, axis=0)).clip(0, 1)
        volumes = 2 * dimension * (width + 2 * distances) ** (dimension - 1) * distances**2 / (gap * count)
        return half + points, np.sqrt(volumes)


def _least_gaps(layout: Layout) -> Array:
    """The distance from each cluster to the nearest far partner of itself or an ancestor."""
    tree = layout.tree
    pairs = layout.far.nonzero()
    gaps = np.full(tree.count, np.inf)
    for side in pairs:
        np.minimum.at(gaps, side, tree.gaps(*pairs))
    for level in tree.levels()[1:]:
        gaps[level] = np.minimum(gaps[level], gaps[tree.parent[level]])
    return gaps


@cache
def _directions(dimension: int, count: int) -> Array:
    """Points strewn over the surface of the cube [-1, 1]**dimension, the same in every run."""
    points = np.random.default_rng(0).uniform(-1, 1, (dimension, count))
    return np.pad(points / abs(points).max(axis=0), ((0, 3 - dimension), (0, 0)))


def _dominant_vectors(fields: Array, first: Array, negligible: float) -> Array:
    """Orthonormal columns that span ``first``, and the columns of ``fields`` but for a negligible part."""
    frame = linalg.qr(first[:, None], check_finite=False)[0]
    frame[:, 0] = first / np.linalg.norm(first)
    if len(first) == 1:
        return frame
    triangle = np.linalg.qr(fields.T @ frame[:, 1:], mode="r")
    _, strengths, vectors = np.linalg.svd(triangle, full_matrices=False)
    kept = strengths > max(negligible, _ROUNDING * strengths[0])
    return np.column_stack([frame[:, 0], frame[:, 1:] @ vectors[kept].T])
