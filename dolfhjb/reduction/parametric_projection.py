"""Bases and projections for a state that ends in parameters.

Those keep coordinates of their own, the last.
"""

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import UNSPLIT, Partition
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.dynamics.system import Points
from dolfhjb.reduction.basis import Basis


def at_fixed_parameters(
    runs: list[Snapshots], origin: Array, count: int, partition: Partition
) -> list[Snapshots]:
    """The runs with the origin's parameters, and without the costates of these."""
    if not count:
        return runs
    is_state = partition.part(np.arange(len(origin)) < len(origin) - count)
    return [
        run._replace(
            points=run.points._replace(y=np.where(is_state, run.points.y, partition.part(origin))),
            costates=run.costates * is_state,
        )
        for run in runs
    ]


def without_parameters(basis: Basis, count: int) -> Basis:
    """The basis without its last ``count`` pairs of vectors, which are those of the parameters."""
    kept = slice(basis.size - count)
    return basis._replace(vectors=basis.vectors[kept], duals=basis.duals[kept], weights=basis.weights[kept])


def with_parameter_vectors(basis: Basis, scales: Array, size: float) -> Basis:
    """Append a pair of vectors for each parameter.

    ``scales`` are the sizes of the parameters. Their coordinates get the ``size`` of the other coordinates.
    """
    count = len(scales)
    vectors = scipy.linalg.block_diag(basis.vectors[:, :-count], np.diag(scales / size))
    duals = scipy.linalg.block_diag(basis.duals[:, :-count], np.diag(size / scales))
    weights = np.append(basis.weights[: basis.size], np.ones(count))
    return basis._replace(vectors=vectors, duals=duals, weights=weights).truncated(len(vectors))


def for_assembled(basis: Basis, samples: Points, count: int) -> tuple[Basis, Points]:
    """The basis and the samples for the system that takes the ``count`` parameters as its last controls."""
    own = without_parameters(basis, count)
    partition = own.partition.with_tail(-count) if own.partition.is_split else UNSPLIT
    own = own._replace(
        vectors=own.vectors[:, :-count],
        duals=own.duals[:, :-count],
        origin=own.origin[:-count],
        partition=partition,
    )
    controls = np.hstack([samples.u, basis.last_entries(samples.y, count)])
    return own, Points(samples.y[:, :-count], controls, samples.t)
