"""The near blocks of the stiffness, summed over pairs of facets.

Each pair of facets is visited once. A facet belongs to the first leaf that it touches, and adds to the blocks
of the other leaves too. So where the leaves of two ranks meet, a block is the sum of their parts.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb.errors import InputError
from dolfhjb.fem.cell_checks import place
from dolfhjb.fractional.clusters import ranges, row
from dolfhjb.fractional.layout import Layout, Strip, balanced_share
from dolfhjb.fractional.near.close_pairs import pair_rules
from dolfhjb.fractional.near.facet_sums import (
    FacetRule,
    facet_potentials,
    facet_rule,
    in_single_precision,
    workspace,
)
from dolfhjb.fractional.near.facets import FacetKernel, Facets, facet_kernel, find_facets
from dolfhjb.fractional.power import COARSE

_CLOSE_COST = {1: 100, 2: 300, 3: 12_000}  # of one facet's close pairs, in pairs by the common rule


class NearField:
    """Computes this rank's share of the near blocks of A = J' K J, which ``facets`` explains.

    Most pairs of facets get one common Gauss rule (``facet_sums``). Those that touch or lie close get an
    adaptive one (``close_pairs``). Leaves are numbered here in the order of their hats.

    Parameters
    ----------
    layout : Layout
        The clusters, their near blocks and the tolerance.
    comm : Comm
        The ranks that share the work. Nothing is sent between them here.
    """

    def __init__(self, layout: Layout, comm: Comm) -> None:
        self._layout = layout
        self._leaves = layout.tree.leaves()
        self._starts, self._stops = layout.tree.start[self._leaves], layout.tree.stop[self._leaves]
        self._near = (layout.near + layout.near.T)[self._leaves][:, self._leaves]

        self._facets, self._touched = _by_leaves(find_facets(layout.hats), self._stops)
        # The facets of a run touch the same leaves, and so need the same partners.
        self._runs = np.flatnonzero(np.diff(self._touched, axis=0, prepend=-1, append=-1).any(axis=1))
        homes = self._touched[self._runs[:-1], 0]
        self._first_runs = np.searchsorted(homes, np.arange(len(self._leaves) + 1))
        entries = self._touched.ravel(), np.indices(self._touched.shape)[0].ravel()
        self._leaf_facets = sparse.csr_matrix((np.ones(self._touched.size, bool), entries))

        function = facet_kernel(layout.hats.dimension, layout.s, layout.precision)
        rule = _common_rule(layout, self._facets, function)
        close_rules = pair_rules(self._facets.corners.shape[1])
        # The kernel with r**2 grows so fast that rounding in single precision would take all of tol.
        is_coarse = layout.precision == COARSE and not function.squared
        single = in_single_precision(rule, close_rules, function.homogeneity) if is_coarse else None
        work = workspace(self._facets, rule, close_rules)
        self._tools = self._facets, function, rule, close_rules, single, work
        self._slots = np.zeros(layout.hats.count, np.int64)

        facet_counts = np.diff(self._runs[self._first_runs]).astype(float)
        partner_counts = sparse.triu(self._near) @ facet_counts
        close_cost = _CLOSE_COST[layout.hats.dimension]
        self._own = balanced_share(comm, facet_counts * (partner_counts + close_cost))

    def strips(self) -> Iterator[Strip]:
        """This rank's part of the near field. The block of a leaf with itself is half of the true one."""
        blocks: dict[int, dict[int, Array]] = defaultdict(dict)
        for leaf in self._own:
            for first, second, values in self._blocks_from(leaf):
                blocks[first][second] = blocks[first].get(second, 0) + values
            if leaf in blocks:
                yield self._strip(leaf, blocks.pop(leaf))
        for leaf, parts in blocks.items():
            yield self._strip(leaf, parts)

    def _strip(self, leaf: int, parts: dict[int, Array]) -> Strip:
        values = np.hstack(list(parts.values())) * self._layout.scale
        return Strip(self._leaves[leaf], self._leaves[list(parts)], values)

    def _blocks_from(self, leaf: int) -> Iterator[tuple[int, int, Array]]:
        """What the facets of ``leaf`` add to the blocks of the upper triangle."""
        runs = self._runs[self._first_runs[leaf] : self._first_runs[leaf + 1] + 1]
        if len(runs) < 2:
            return
        own = slice(runs[0], runs[-1])
        partners = {first: row(self._near, first) for first in np.unique(self._touched[own])}
        partners = {first: others[others >= leaf] for first, others in partners.items()}
        involved = np.unique(np.concatenate(list(partners.values())))
        hats = ranges(self._starts[involved], self._stops[involved])
        self._slots[hats] = 1 + np.arange(len(hats))  # slot 0 takes what other hats get
        potentials = self._potentials(runs, partners, involved, 1 + len(hats))
        slots = self._slots[self._facets.hats[own]]
        jumps = self._facets.jumps[own]
        self._slots[hats] = 0

        firsts = np.arange(0, slots.size + 1, slots.shape[1])
        ends = 1 + np.cumsum(self._stops[involved] - self._starts[involved])
        spans = dict(zip(involved, map(slice, [1, *ends], ends), strict=True))
        shape = spans[max(partners)].stop, len(slots)
        sums = sparse.csc_matrix((jumps.ravel(), slots.ravel(), firsts), shape) @ potentials
        for first, others in partners.items():
            for second in others:
                values = sums[spans[first], spans[second]]
                if first <= second:
                    yield first, second, values
                else:
                    yield second, first, values.T

    def _potentials(self, runs: Array, partners: dict[int, Array], involved: Array, width: int) -> Array:
        """U J for the facets of these runs, each against those that have a hat near one of its own.

        U is the upper triangle of K, with half of its diagonal.
        """
        candidates = np.unique(np.concatenate([row(self._leaf_facets, leaf) for leaf in involved]))
        candidates = candidates[candidates >= runs[0]].astype(np.int64)
        touched = np.ascontiguousarray(self._touched[candidates].T)
        wanted = {}
        for leaf, others in partners.items():
            is_near = np.zeros(len(self._leaves), bool)
            is_near[others] = True
            wanted[leaf] = is_near[touched].any(axis=0)

        potentials = np.zeros((runs[-1] - runs[0], width))
        for start, stop in pairwise(runs):
            needed = np.logical_or.reduce([wanted[leaf] for leaf in set(self._touched[start])])
            columns = candidates[needed & (candidates >= start)]
            rows = potentials[start - runs[0] : stop - runs[0]]
            failed = facet_potentials(rows, self._slots, start, columns, *self._tools)
            if failed >= 0:
                raise self._failure(failed)
        return potentials

    def _failure(self, facet: int) -> InputError:
        hats = self._layout.hats
        where = place(self._facets.corners[facet, :, : hats.dimension] * hats.unit)
        return InputError(f"The mesh has cells {where} that are extremely thin or nearly touch. Remesh it.")


def _by_leaves(facets: Facets, stops: Array) -> tuple[Facets, Array]:
    """Sort the facets by the leaves that they touch. Also return those leaves, padded with the first."""
    touched = np.sort(np.searchsorted(stops, facets.hats, side="right"), axis=1)
    touched[:, 1:] = np.where(np.diff(touched, axis=1), touched[:, 1:], touched[:, :1])
    touched.sort(axis=1)
    order = np.lexsort(touched.T[::-1])
    return Facets(*(field[order] for field in facets)), touched[order]


def _common_rule(layout: Layout, facets: Facets, function: FacetKernel) -> FacetRule:
    """An error in a mean is weighed by the jumps of both facets against the least energy of their hats."""
    energies = layout.least_eigenvalue * layout.hats.masses()
    weights = (abs(facets.jumps) / np.sqrt(energies)[facets.hats]).max(axis=1)
    demands = weights * np.sqrt(abs(function.factor) / (layout.rough_tol * layout.settings.quadrature_slack))
    return facet_rule(facets.corners, layout.settings.degree, np.log(demands), function.homogeneity)
