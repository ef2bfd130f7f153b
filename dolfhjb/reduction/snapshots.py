"""What both decompositions do with the snapshots of the full model."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.dynamics.scales import NEGLIGIBLE


def run_factors(sizes: Array, runs: list[Snapshots]) -> Array:
    """For each run one over the root of its size, so that small runs count as much as large ones."""
    sizes = np.maximum(sizes, NEGLIGIBLE * sizes.max() or 1.0)
    return np.sqrt([run.weight for run in runs] / sizes)


def normalised(parts: list[Array], sizes: Array, runs: list[Snapshots]) -> Array:
    """The rows of all runs, each times its ``run_factors``."""
    rows = np.vstack(parts)
    rows *= np.repeat(run_factors(sizes, runs), [len(part) for part in parts])[:, None]
    return rows


def cost_changes(partition: Partition, runs: list[Snapshots], origin: Array) -> Array:
    """For each run, the most that one of its states changes the cost by, according to one of its costates."""
    centre = partition.part(origin)
    return np.array([np.abs(partition.products(run.costates, run.points.y - centre)).max() for run in runs])


def vectors_needed(left: Array, right: Array, tolerance: float) -> int:
    """How many leading columns bring ``left @ right.T`` within the tolerance, by Cauchy and Schwarz."""

    def tails(factor: Array) -> Array:
        """For each column, the largest squared norm that a row has from that column on."""
        return np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1].max(axis=0)

    return max(1, int(np.count_nonzero(tails(left) * tails(right) > tolerance**2)))
