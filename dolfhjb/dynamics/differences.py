"""Central differences of batched functions f(y, u, t), by the entries of (y, u).

A step may cross the edge of the function's domain, as near the zero of a root or a logarithm. The
differences are then taken from inside.
"""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array

Batched = Callable[[Array, Array, Array], Array]

_ENTRIES_PER_CALL = 100_000  # keeps a call's temporaries in cache
# Steps, relative to the scales. They balance truncation against rounding: near the third root of the machine
# precision for first derivatives, and near the fourth for second ones.
_FIRST_STEP = 1e-5
_SECOND_STEP = 3e-4
# Near an edge, steps shrink by this factor at a time, and so often.
_SHRINKING = 0.03
_MOST_SHRINKINGS = 7
# A step below this share of its entry would be lost in rounding.
_LEAST_STEP = 1e-13


def difference_jacobian(
    function: Batched,
    y: Array,
    u: Array,
    t: Array,
    scales: Array,
    entries: slice = slice(None),
    *,
    mend_edges: bool = True,
) -> Array:
    """First derivatives by central differences, with all steps of a point in one batch.

    Parameters
    ----------
    function : callable
        Of a batch (y, u, t), with a number or an array for each row.
    y, u, t : array
        The n points.
    scales : array of shape (d + m,)
        The typical sizes of all entries of (y, u).
    entries : slice
        The entries by which to differentiate.
    mend_edges : bool
        Without it, a derivative whose difference crosses the edge of the domain is NaN.

    Returns
    -------
    array
        Axis 0 runs over the points, axis 1 over the ``entries``, and any others are the function's own.
    """
    chosen = np.arange(len(scales))[entries]
    steps = _FIRST_STEP * scales[chosen]
    offsets = np.zeros((len(chosen), len(scales)))
    offsets[np.arange(len(chosen)), chosen] = steps
    with np.errstate(all="ignore"):
        values = _at_offsets(function, y, u, t, np.vstack([offsets, -offsets]))
        slopes = values[:, : len(chosen)] - values[:, len(chosen) :]
        slopes /= 2 * steps.reshape(-1, *[1] * (slopes.ndim - 2))
        if mend_edges and not np.isfinite(slopes.sum()):
            rows, columns = np.nonzero(~_is_finite(slopes, 2))
            points = np.hstack([y[rows], u[rows]])
            mended = _slopes_near_edge(_of_points(function, y.shape[1]), points, t[rows], offsets[columns])
            slopes[rows, columns] = mended.reshape(len(rows), *slopes.shape[2:])
    return slopes


def difference_hessian(
    function: Batched, y: Array, u: Array, t: Array, scales: Array, weights: Array | None = None
) -> Array:
    """Second derivatives of a scalar function, or of a vector function's product with ``weights``.

    One whose difference crosses the edge of the domain counts as zero. It may well be unbounded there, and
    second derivatives only speed up an optimisation.
    """
    size = len(scales)
    steps = _SECOND_STEP * scales
    single = np.diag(steps)
    rows, columns = np.triu_indices(size, 1)
    offsets = np.vstack([np.zeros(size), single, -single, single[rows] + single[columns]])
    hessian = np.empty((len(y), size, size))
    with np.errstate(all="ignore"):
        values = _at_offsets(function, y, u, t, offsets, weights)
        centre, ahead, behind, both = np.split(values, [1, 1 + size, 1 + 2 * size], axis=1)
        hessian[:, rows, columns] = both - ahead[:, rows] - ahead[:, columns] + centre
        hessian[:, columns, rows] = hessian[:, rows, columns]
        hessian[:, np.arange(size), np.arange(size)] = ahead - 2 * centre + behind
    hessian[~np.isfinite(hessian) & np.isfinite(centre)[:, :, None]] = 0.0
    return hessian / np.outer(steps, steps)


def _slopes_near_edge(
    function: Callable[[Array, Array], Array], points: Array, t: Array, offsets: Array
) -> Array:
    """The slope at each point along its offset, which is a step in one entry that crosses an edge.

    A root's slope changes on the scale of the distance to its zero, so the step shrinks until it fits on both
    sides. On the edge itself it never does, and a one-sided difference is taken.
    """
    steps = offsets.sum(axis=1, keepdims=True)
    centre = function(points, t)
    forward = (function(points + offsets, t) - centre) / steps
    backward = (centre - function(points - offsets, t)) / steps
    slopes = np.where(_is_finite(forward, 1)[:, None], forward, backward)

    least_shares = _LEAST_STEP * np.abs(points * offsets).sum(axis=1) / steps[:, 0] ** 2
    rows = np.flatnonzero(_is_finite(centre, 1))
    for share in _SHRINKING ** np.arange(1, _MOST_SHRINKINGS + 1):
        rows = rows[share > least_shares[rows]]
        if not len(rows):
            break
        ahead = function(points[rows] + share * offsets[rows], t[rows])
        behind = function(points[rows] - share * offsets[rows], t[rows])
        central = (ahead - behind) / (2 * share * steps[rows])
        fits = _is_finite(central, 1)
        slopes[rows[fits]] = central[fits]
        rows = rows[~fits]
    return slopes


def _of_points(function: Batched, size: int) -> Callable[[Array, Array], Array]:
    """As a function of rows (y, u) and their times, with a row of results for each."""
    return lambda points, t: function(points[:, :size], points[:, size:], t).reshape(len(t), -1)


def _is_finite(values: Array, kept_axes: int) -> Array:
    return np.isfinite(values).all(axis=tuple(range(kept_axes, values.ndim)))


def _at_offsets(
    function: Batched, y: Array, u: Array, t: Array, offsets: Array, weights: Array | None = None
) -> Array:
    """The values at each point plus each offset, along axes 0 and 1, or their products with ``weights``."""
    size = y.shape[1]
    count = len(offsets)
    chunk = max(1, _ENTRIES_PER_CALL // offsets.size)
    parts = []
    for first in range(0, len(y), chunk):
        rows = slice(first, first + chunk)
        values = function(
            (y[rows, None] + offsets[:, :size]).reshape(-1, size),
            (u[rows, None] + offsets[:, size:]).reshape(-1, u.shape[1]),
            np.repeat(t[rows], count),
        )
        values = values.reshape(-1, count, *values.shape[1:])
        parts.append(values if weights is None else (values @ weights[rows, :, None])[..., 0])
    return np.concatenate(parts)
