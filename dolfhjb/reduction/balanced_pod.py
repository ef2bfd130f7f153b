"""Balanced proper orthogonal decomposition (Rowley, 2005), with costates as the adjoint snapshots.

For states X and costates L, one a row, let L X' = U S R'. The basis is S^(-1/2) R' X, and its duals are
S^(-1/2) U' L. L X' holds changes of the cost, so the result is the same in any units of the fields, and under
any scaling of their equations.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.reduction.basis import BALANCED, MAX_SIZE, Basis
from dolfhjb.reduction.snapshots import Snapshots, cost_changes, normalised, vectors_needed

_SPARE = 8  # vectors beyond those needed, among which a truncation without spurious growth is sought
# Singular values below these shares, of the largest one and of the tolerance, give no basis vector.
_ROUNDING = 1e-12
_IRRELEVANT = 1e-4


def balanced_snapshots(
    partition: Partition, runs: list[Snapshots], origin: Array, least_cost: float
) -> tuple[Array, Array]:
    """States and costates, scaled so that each run changes the cost by one, if by ``least_cost`` at all."""
    sizes = np.maximum(cost_changes(partition, runs, origin), least_cost)
    states = [run.points.y - origin[partition.own] for run in runs]
    costates = [run.costates for run in runs]
    return normalised(states, sizes, runs), normalised(costates, sizes, runs)


def projection_error(partition: Partition, basis: Basis, states: Array, costates: Array) -> float:
    """The largest change of a cost that the basis misses."""
    products = partition.products
    basis = basis.split(partition)
    kept = products(costates, basis.vectors) @ products(basis.duals, states)
    return float(np.abs(products(costates, states) - kept).max())


def balanced_basis(
    partition: Partition, states: Array, costates: Array, origin: Array, tolerance: float
) -> tuple[Basis, int]:
    """Compute a balanced basis from the singular value decomposition of the Hankel matrix L X'. Collective.

    Parameters
    ----------
    partition : Partition
        How the snapshots are split over the ranks.
    states, costates : arrays
        This rank's parts of X and L, from ``balanced_snapshots``.
    origin : array
        The state from which the snapshots are measured.
    tolerance : float
        The largest entry of L X' that the basis may miss.

    Returns
    -------
    basis : Basis
        It has a few vectors to spare, and is empty if no state changes the cost.
    needed : int
        How many of its leading vectors meet the tolerance.
    """
    # The signs of singular vectors may differ between machines, so all ranks take those of the first.
    hankel = partition.products(costates, states)
    left, values, right = partition.comm.bcast(np.linalg.svd(hankel, full_matrices=False))
    smallest = max(_ROUNDING * values[0], _IRRELEVANT * tolerance)
    rank = min(int(np.count_nonzero(values > smallest)), MAX_SIZE, len(origin))
    needed = min(vectors_needed(left * np.sqrt(values), right.T * np.sqrt(values), tolerance), rank)
    kept = min(needed + _SPARE, rank)
    scale = values[:kept, None] ** -0.5
    vectors = scale * right[:kept] @ states
    duals = scale * left.T[:kept] @ costates
    return Basis(vectors, duals, origin, values[:kept], BALANCED, partition), needed
