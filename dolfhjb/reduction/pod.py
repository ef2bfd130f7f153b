"""Proper orthogonal decomposition of states and costates, for a Galerkin projection in an inner product."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.inner_products import SplitProduct
from dolfhjb.reduction.snapshots import Snapshots, cost_changes, normalised, vectors_needed


def galerkin_snapshots(
    product: SplitProduct, runs: list[Snapshots], origin: Array, least_cost: float
) -> Array:
    """The states, and the costates as states: their Riesz representatives.

    Each run's states have a norm of up to one. So do its costates, unless they change no cost worth the name.
    """
    centre = product.partition.part(origin)
    states, costates = [run.points.y - centre for run in runs], [product.solve(run.costates) for run in runs]
    sizes = [np.array([product.squares(part).max() for part in parts]) for parts in (states, costates)]
    if min(size.min() for size in sizes) < 0:
        raise InputError("The model's gram is not positive definite. It must define an inner product.")
    faint = np.maximum(
        least_cost / (cost_changes(product.partition, runs, origin) + 1e-100 * least_cost), 1.0
    )
    sizes[1] = sizes[1] * faint.min() ** 2
    return np.vstack([normalised(states, sizes[0], runs), normalised(costates, sizes[1], runs)])


def projection_error(product: SplitProduct, basis: Basis, snapshots: Array) -> float:
    """The largest squared norm that the basis misses."""
    own = product.partition.own
    misses = product.partition.products(snapshots, basis.duals[:, own]) @ basis.vectors[:, own]
    misses -= snapshots
    return float(product.squares(misses).max())


def pod_basis(
    product: SplitProduct, snapshots: Array, origin: Array, tolerance: float, kind: str, most: int
) -> Basis:
    """By the method of snapshots (Sirovich, 1987)."""
    # The signs of eigenvectors may differ between machines, so all ranks take those of the first.
    values, mixes = product.partition.comm.bcast(np.linalg.eigh(product.gram(snapshots)))
    values = values[::-1]
    mixes = mixes[:, ::-1]
    factor = mixes * np.sqrt(values.clip(0))
    size = min(vectors_needed(factor, factor, tolerance), int(np.sum(values > 1e-13 * values[0])), most)
    vectors = (mixes[:, :size] / np.sqrt(values[:size])).T @ snapshots
    whole = product.partition.whole
    return Basis(whole(vectors), whole(product.apply(vectors)), origin, values, kind).truncated(size)
