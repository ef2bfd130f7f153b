"""The blocks of the stiffness, kept as factors: the context of a PETSc shell matrix."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, share, shared_errors
from dolfhjb.fractional.clusters import ranges
from dolfhjb.fractional.far_field import FarField
from dolfhjb.fractional.layout import Layout
from dolfhjb.fractional.near.blocks import NearField
from dolfhjb.fractional.packed import Piece, multiply, pack
from dolfhjb.fractional.rows import Rows

if TYPE_CHECKING:
    from petsc4py import PETSc


class H2Matrix:
    """The stiffness as an H2 matrix: A = N + V S V', with near blocks N, nested bases V and couplings S.

    Each rank keeps a share of the blocks of the upper triangle, and the bases above a share of the leaves.
    A product works on one long vector: the values at the hats, then the coefficients of each cluster's basis.
    It passes up the tree (V'), applies S and N, and passes down again (V).
    """

    def __init__(self, layout: Layout, rows: Rows, comm: Comm) -> None:
        """Collective."""
        self._rows = rows
        count = layout.hats.count
        far = FarField(layout, comm)
        firsts = count + np.cumsum([0, *far.ranks])
        self._bases = pack(_basis_pieces(layout, comm, far, firsts))
        self._far = pack(_far_pieces(far, firsts))
        del far
        diagonal = np.zeros(count)
        with shared_errors(comm):
            self._near = pack(_near_pieces(layout, comm, diagonal))
        self._diagonal = rows.summed(comm, diagonal, np.ones(rows.count))

        widest = max(packed.lengths.max(initial=0) for packed in (self._bases, self._far, self._near))
        self._scratch = np.zeros((2, widest))
        self._vectors = np.zeros((2, firsts[-1]))

    @property
    def nbytes(self) -> int:
        """The memory that this rank holds."""
        arrays = *self._bases, *self._far, *self._near, self._rows.dofs, self._diagonal, self._vectors
        return sum(array.nbytes for array in arrays)

    def round_to_single(self) -> None:
        """Keep the entries in single precision. Products are bound by memory, so this halves their time.

        On intervals the entries cancel too much for it.
        """
        self._bases, self._far, self._near = (
            packed._replace(values=packed.values.astype(np.float32))
            for packed in (self._bases, self._far, self._near)
        )

    def product(self, comm: Comm, owned: Array) -> Array:
        """This rank's rows of the product with a vector, of which it has the same rows. Collective."""
        count = len(self._rows.dofs)
        self._vectors[:] = 0.0
        x, y = self._vectors
        x[:count] = self._rows.at_hats(comm, owned)
        multiply(self._bases, x, x, True, False, self._scratch)
        comm.Allreduce(x[count:].copy(), x[count:])
        multiply(self._far, x, y, True, True, self._scratch)
        multiply(self._near, x, y, True, True, self._scratch)
        comm.Allreduce(y[count:].copy(), y[count:])
        multiply(self._bases, y, y, False, True, self._scratch)
        return self._rows.summed(comm, y[:count], owned)

    def mult(self, matrix: "PETSc.Mat", vector: "PETSc.Vec", result: "PETSc.Vec") -> None:
        result.array_w[:] = self.product(matrix.comm.tompi4py(), vector.array_r)

    multTranspose = multHermitian = mult

    def getDiagonal(self, matrix: "PETSc.Mat", result: "PETSc.Vec") -> None:
        result.array_w[:] = self._diagonal


def estimated_bytes(layout: Layout) -> float:
    """The peak on all ranks together: about three times what blocks of the usual rank hold."""
    sizes = layout.tree.sizes.astype(float)
    ranks = sizes.clip(max=(-np.log(layout.tol) / 2) ** layout.hats.dimension)
    return 3 * 8 * (sizes @ (layout.near @ sizes) + ranks @ (layout.far @ ranks) / 2)


def _basis_pieces(layout: Layout, comm: Comm, far: FarField, firsts: Array) -> Iterator[Piece]:
    """Children come before their parents. The passes are linear, so the ranks may sum their parts."""
    tree = layout.tree
    leaves = tree.leaves()
    held = {cluster for leaf in leaves[share(comm, len(leaves))] for cluster in tree.lineage(leaf)}
    for cluster, basis in reversed(far.bases.items()):
        if cluster in held:
            first = firsts[tree.child[cluster]] if tree.children(cluster) else tree.start[cluster]
            size, rank = basis.shape
            yield Piece(firsts[cluster], first + np.arange(size), basis.T, np.full(size, rank))


def _far_pieces(far: FarField, firsts: Array) -> Iterator[Piece]:
    for cluster, partners, values in far.strips():
        widths = far.ranks[partners]
        matters = abs(values) > np.repeat(far.negligible_couplings(cluster, partners), widths)
        matters[0, np.cumsum(widths) - widths] = True  # between the constants, where errors would add up
        columns = ranges(firsts[partners], firsts[partners + 1])
        yield Piece(firsts[cluster], columns, values, _heights(matters))


def _near_pieces(layout: Layout, comm: Comm, diagonal: Array) -> Iterator[Piece]:
    """Also adds this rank's part to ``diagonal``."""
    tree = layout.tree
    for leaf, partners, values in NearField(layout, comm).strips():
        columns = ranges(tree.start[partners], tree.stop[partners])
        if leaf in partners:
            own = np.flatnonzero(columns == tree.start[leaf])[0] + np.arange(len(values))
            half = values[:, own]
            diagonal[columns[own]] += 2 * half.diagonal()
            values[:, own] = np.triu(half) + np.triu(half.T, 1)
        yield Piece(tree.start[leaf], columns, values, _heights(values != 0))


def _heights(matters: Array) -> Array:
    """For each column, the number of rows down to its last true entry."""
    return np.where(matters, np.arange(1, len(matters) + 1)[:, None], 0).max(axis=0)
