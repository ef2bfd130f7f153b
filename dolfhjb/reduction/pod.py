"""Proper orthogonal decomposition of states and costates, for a Galerkin projection in an inner product."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.inner_products import SplitProduct
from dolfhjb.reduction.snapshots import Snapshots, cost_changes, run_factors, vectors_needed

_ROUNDING = 1e-13  # eigenvalues of the Gram matrix below this share of the largest are noise
_TINY = 1e-100  # keeps a quotient finite for a run that does not change the cost


def galerkin_snapshots(
    product: SplitProduct, runs: list[Snapshots], origin: Array, least_cost: float
) -> Array:
    """The states, and the costates as states: their Riesz representatives.

    Each run's states have a norm of up to one. So do its costates, unless they hardly change the cost.
    """
    centre = product.partition.part(origin)
    ends = np.cumsum([len(run.points.y) for run in runs] + [len(run.costates) for run in runs])
    snapshots = np.empty((ends[-1], len(centre)))
    blocks = np.split(snapshots, ends[:-1])
    states = blocks[: len(runs)]
    costates = blocks[len(runs) :]
    for run, of_states, of_costates in zip(runs, states, costates, strict=True):
        np.subtract(run.points.y, centre, out=of_states)
        of_costates[:] = product.solve(run.costates)
    state_sizes = np.array([product.squares(part).max() for part in states])
    costate_sizes = np.array([product.squares(part).max() for part in costates])
    if min(state_sizes.min(), costate_sizes.min()) < 0:
        raise InputError("The model's gram is not positive definite. It must define an inner product.")
    # If no run changes the cost by least_cost, all costates shrink in proportion.
    changes = cost_changes(product.partition, runs, origin) + _TINY * least_cost
    shrinkage = np.maximum(least_cost / changes, 1.0).min()
    costate_sizes = costate_sizes * shrinkage**2
    factors = np.append(run_factors(state_sizes, runs), run_factors(costate_sizes, runs))
    for block, factor in zip(blocks, factors, strict=True):
        block *= factor
    return snapshots


def projection_error(product: SplitProduct, basis: Basis, snapshots: Array) -> float:
    """The largest squared norm that the basis misses."""
    basis = basis.split(product.partition)
    coordinates = product.partition.products(snapshots, basis.duals)
    misses = (coordinates[rows] @ basis.vectors - snapshots[rows] for rows in product.blocks(snapshots))
    return float(np.max([product.squares(block).max() for block in misses]))


def pod_basis(
    product: SplitProduct, snapshots: Array, origin: Array, tolerance: float, kind: str, most: int
) -> Basis:
    """Compute an orthonormal basis by the method of snapshots (Sirovich, 1987). Collective.

    The vectors are combinations of the snapshots, by the leading eigenvectors of their Gram matrix.

    Parameters
    ----------
    product : SplitProduct
        The inner product G. The test basis is G times the trial basis.
    snapshots : array
        This rank's parts of the rows from ``galerkin_snapshots``.
    origin, kind
        As in ``Basis``.
    tolerance : float
        The largest squared norm of a snapshot that the basis may miss.
    most : int
        The most vectors that the basis gets.
    """
    # The signs of eigenvectors may differ between machines, so all ranks take those of the first.
    values, eigenvectors = product.partition.comm.bcast(np.linalg.eigh(product.gram(snapshots)))
    values = values[::-1]
    eigenvectors = eigenvectors[:, ::-1]
    factor = eigenvectors * np.sqrt(values.clip(0))
    rank = int(np.count_nonzero(values > _ROUNDING * values[0]))
    size = min(vectors_needed(factor, factor, tolerance), rank, most)
    vectors = (eigenvectors[:, :size] / np.sqrt(values[:size])).T @ snapshots
    return Basis(vectors, product.apply(vectors), origin, values, kind, product.partition).truncated(size)
