"""The linear system of one policy: x = costs + decay * transitions x."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import kernel
from dolfhjb._support.parallel import Comm, joined, share
from dolfhjb.hjb.paper.weights import Weights

# Each round of policy iteration finds its residual anew, so a rough solve only slows it a little.
_ACCURACY = 1e-3
_DROPPED = 1e-2  # of the discount of a step: the weight below which a transition is left out
_RESTART = 100  # iterations of GMRES between restarts
_RESTARTS = 5
_BREAKDOWN = 1e-14  # a new Krylov vector that is shorter than this is rounding, and the solution is exact


def policy_value(comm: Comm, policy: list[tuple[Array, ...]], decay: float, costs: Array) -> Array:
    """x to about three digits. Each rank gives the ``transitions`` of its share of the nodes. Collective.

    Values flow back in time, so a backward sweep preconditions GMRES. The product then needs only the entries
    that the sweep leaves out (Eisenstat's trick).
    """
    first = share(comm, len(costs)).start
    empty = np.empty(0, np.float32), np.empty(0, np.uint32), np.empty((0, 2), np.int64), np.empty(0)
    data, columns, counts, diagonal = map(np.concatenate, zip(empty, *policy, strict=True))
    edges = np.append(0, np.cumsum(counts)).astype(np.uint64)  # unsigned indices spare the kernels a test

    def sweep(x: Array) -> Array:
        return joined(comm, _sweep_back(data, columns, edges, diagonal, decay, first, x))

    def product(x: Array) -> Array:
        return x - decay * joined(comm, _unswept_product(data, columns, edges, sweep(x)))

    return sweep(_gmres(product, costs))


def transitions(weights: Weights, rows: Array, first: int, stop: int, decay: float) -> tuple[Array, ...]:
    """The rows of the nodes from ``first`` on, on a rank whose nodes end at ``stop``.

    These are the entries, their columns, how many of a row a backward sweep takes and how many it leaves, in
    that order, and the diagonal.
    """
    return _split_rows(*weights, rows, first, stop, _DROPPED * (1 - decay))


@kernel
def _split_rows(
    data: Array, columns: Array, spans: Array, totals: Array, rows: Array, first: int, stop: int, least: float
) -> tuple[Array, Array, Array, Array]:
    capacity = 0
    for row in rows:
        capacity += spans[row, 2]
    entries = np.empty(capacity, np.float32)
    places = np.empty(capacity, np.uint32)
    counts = np.zeros((len(rows), 2), np.int64)
    diagonal = np.zeros(len(rows))
    filled = 0
    for i, row in enumerate(rows):
        weights = data[spans[row, 0] : spans[row, 0] + spans[row, 2]]
        nodes = columns[spans[row, 1] :]
        floor = min(least, 1 / len(weights)) * totals[row] / 2  # below the mean, so that some weight stays
        total = 0.0
        for weight in weights:
            total += weight if weight > floor else 0.0
        for part in range(2):  # first the entries that the backward sweep takes, then the others
            for j, weight in enumerate(weights):
                if weight > floor and (first + i <= nodes[j] < stop) == (part == 0):
                    if nodes[j] == first + i:
                        diagonal[i] = weight / total
                    else:
                        entries[filled], places[filled] = weight / total, nodes[j]
                        filled += 1
                        counts[i, part] += 1
    return entries[:filled], places[:filled], counts, diagonal


@kernel
def _sweep_back(
    data: Array, columns: Array, edges: Array, diagonal: Array, decay: float, first: int, source: Array
) -> Array:
    """One Gauss-Seidel sweep from zero over the rows that begin at ``first``, last row first."""
    x = np.zeros(len(source))
    for row in range(len(diagonal) - 1, -1, -1):
        total = 0.0
        for k in range(edges[2 * row], edges[2 * row + 1]):
            total += data[k] * x[columns[k]]
        x[first + row] = (source[first + row] + decay * total) / (1 - decay * diagonal[row])
    return x[first : first + len(diagonal)]


@kernel
def _unswept_product(data: Array, columns: Array, edges: Array, x: Array) -> Array:
    product = np.empty(len(edges) // 2)
    for row in range(len(product)):
        total = 0.0
        for k in range(edges[2 * row + 1], edges[2 * row + 2]):
            total += data[k] * x[columns[k]]
        product[row] = total
    return product


def _gmres(product: Callable[[Array], Array], right: Array) -> Array:
    """Restarted GMRES. SciPy's orthogonalises one vector at a time, which takes as long as the products."""
    x = np.zeros(len(right))
    residual = right
    goal = _ACCURACY * np.linalg.norm(right)
    basis = np.empty((_RESTART + 1, len(right)))
    for _ in range(_RESTARTS):
        size = np.linalg.norm(residual)
        if not size > goal:  # NaN ends it too
            break
        basis[0] = residual / size
        hessenberg = np.zeros((_RESTART + 1, _RESTART))
        null = np.ones(1)  # a left null vector of the Hessenberg matrix, whose length gives the residual
        for k in range(1, _RESTART + 1):
            new = product(basis[k - 1])
            overlaps = basis[:k] @ new
            new -= overlaps @ basis[:k]
            length = np.linalg.norm(new)
            hessenberg[:k, k - 1] = overlaps
            hessenberg[k, k - 1] = length
            if length <= _BREAKDOWN:
                break
            basis[k] = new / length
            null = np.append(null, -(null @ overlaps) / length)
            if size <= goal * np.linalg.norm(null):
                break
        x += np.linalg.lstsq(hessenberg[: k + 1, :k], size * np.eye(k + 1)[0], rcond=None)[0] @ basis[:k]
        residual = right - product(x)
    return x
