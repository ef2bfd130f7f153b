"""The blocks of the stiffness, multiplied out into this rank's rows."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors
from dolfhjb.fractional.clusters import ranges
from dolfhjb.fractional.far_field import FarField
from dolfhjb.fractional.layout import Layout, Strip
from dolfhjb.fractional.near.blocks import NearField
from dolfhjb.fractional.rows import Rows

Couplings = dict[int, list[tuple[int, Array]]]

_STRIPS_AT_ONCE = 32  # in one message, which bounds the memory that the strips of other ranks take


def dense_rows(layout: Layout, rows: Rows, comm: Comm) -> Array:
    """This rank's rows, transposed as PETSc stores them. Collective."""
    block = _RowBlock(layout, rows)
    block.fill_far_field(*_all_couplings(layout, comm))
    with shared_errors(comm):
        for_others = []
        for strip in NearField(layout, comm).strips():
            is_all_owned = block.add_near_strip(strip)
            if not is_all_owned:
                for_others.append(strip)
    for strip in _strips_of_others(comm, for_others):
        block.add_near_strip(strip)
    block.transposed[rows.first + rows.boundary, rows.boundary] = 1.0
    return block.transposed


def _all_couplings(layout: Layout, comm: Comm) -> tuple[dict[int, Array], Couplings]:
    """The bases, and for each cluster its far partners with their couplings, from both triangles."""
    far = FarField(layout, comm)
    couplings = defaultdict(list)
    strips = list(far.strips())
    for cluster, partners, values in chain(strips, _strips_of_others(comm, strips)):
        ends = np.cumsum(far.ranks[partners]).tolist()
        for partner, start, stop in zip(partners.tolist(), [0, *ends], ends, strict=False):
            couplings[cluster].append((partner, values[:, start:stop]))
            couplings[partner].append((cluster, values[:, start:stop].T))
    return far.bases, couplings


def _strips_of_others(comm: Comm, own: list[Strip]) -> Iterator[Strip]:
    """Sends ``own`` to all other ranks and yields theirs, a few at a time. Collective."""
    if comm.size == 1:
        return
    for first in range(0, max(comm.allgather(len(own))), _STRIPS_AT_ONCE):
        for rank, strips in enumerate(comm.allgather(own[first : first + _STRIPS_AT_ONCE])):
            if rank != comm.rank:
                yield from strips


class _RowBlock:
    """The rows that this rank owns, while they are filled."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        # NumPy asks for huge pages, which PETSc does not, and they fill several times as fast.
        self.transposed = np.zeros((rows.size, rows.count))
        self._tree, self._dofs = layout.tree, rows.dofs
        self._rows = rows.dofs - rows.first
        self._owned = (self._rows >= 0) & (self._rows < rows.count)

    def add_near_strip(self, strip: Strip) -> bool:
        """Adds the strip and its transpose to the owned rows, and tells whether they hold all of it."""
        tree = self._tree
        own = np.arange(tree.start[strip.cluster], tree.stop[strip.cluster])
        others = ranges(tree.start[strip.partners], tree.stop[strip.partners])
        for columns, rows, values in (own, others, strip.values), (others, own, strip.values.T):
            owned = self._owned[rows]
            places = self._dofs[columns, None] * self.transposed.shape[1] + self._rows[rows[owned]]
            self.transposed.reshape(-1)[places] += values[:, owned]
        return bool(self._owned[own].all() and self._owned[others].all())

    def fill_far_field(self, bases: dict[int, Array], couplings: Couplings) -> None:
        """Writes the columns of one leaf at a time, each once and in order."""
        tree = self._tree
        count = self.transposed.shape[1]
        vectors = self._over_hats(bases)
        owned = {cluster: self._owned_part(cluster, basis) for cluster, basis in vectors.items()}

        @lru_cache(maxsize=2 * len(tree.levels()))  # successive leaves share their ancestors
        def field(cluster: int) -> tuple[Array, Array]:
            """The owned rows of the cluster's far blocks, and their entries in terms of its basis."""
            parts = [(*owned[partner], block) for partner, block in couplings[cluster]]
            rows = np.concatenate([rows for rows, _, _ in parts])
            return rows, np.hstack([block @ basis.T for _, basis, block in parts])

        panel = np.zeros((tree.sizes[tree.leaves()].max(), 1 + count))  # a zero, then the rows as they come
        for leaf in tree.leaves():
            start, stop = tree.start[leaf], tree.stop[leaf]
            places = np.zeros(count, np.intp)
            used = 1
            for cluster in tree.lineage(leaf):
                if cluster not in couplings:
                    continue
                rows, entries = field(cluster)
                basis = vectors[cluster][start - tree.start[cluster] : stop - tree.start[cluster]]
                np.matmul(basis, entries, out=panel[: stop - start, used : used + len(rows)])
                places[rows] = used + np.arange(len(rows))
                used += len(rows)
            for values, column in zip(panel, self._dofs[start:stop], strict=False):
                values.take(places, out=self.transposed[column], mode="wrap")  # "raise" would buffer

    def _owned_part(self, cluster: int, basis: Array) -> tuple[Array, Array]:
        """The cluster's rows on this rank, and those of its basis."""
        hats = slice(self._tree.start[cluster], self._tree.stop[cluster])
        owned = self._owned[hats]
        return self._rows[hats][owned], basis if owned.all() else basis[owned]

    def _over_hats(self, bases: dict[int, Array]) -> dict[int, Array]:
        """The nested bases, written out."""
        vectors: dict[int, Array] = {}
        for cluster, basis in reversed(bases.items()):
            children = [vectors[child] for child in self._tree.children(cluster)]
            if children:
                halves = np.split(basis, [children[0].shape[1]])
                basis = np.vstack([child @ half for child, half in zip(children, halves, strict=True)])
            vectors[cluster] = basis
        return vectors
