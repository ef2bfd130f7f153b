"""Fit the trend of the control by Hermite kernel regression on a few of the nodes.

In ten dimensions no affordable grid is dense, and most of a law's loss comes from the curvature of the
control between its nodes. A trend supplies that where the control is smooth. Where it jumps, a trend does
harm. So a centre whose residual is far above the others' counts for less in a second fit.
"""

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb.hjb import tuning
from dolfhjb.runtime.nodes import NodeGrid, Nodes
from dolfhjb.runtime.trend import Trend


def trend_is_due(grid: NodeGrid, rounds: int) -> bool:
    """A trend that has not helped so far is tried again whenever the rounds have doubled."""
    is_apt = grid.layout.is_stationary and grid.size in tuning.TREND_SIZES
    return is_apt and bool(grid.trend or rounds.bit_count() == 1)


def helpful_trend(grid: NodeGrid, new: Nodes, joined: NodeGrid) -> Trend | None:
    """A trend is first fitted without the new nodes, which then show whether it helps. Local."""
    helps = grid.trend or control_error(with_trend(grid), new) < tuning.TREND_GAIN * control_error(grid, new)
    return with_trend(joined).trend if helps else None


def with_trend(grid: NodeGrid) -> NodeGrid:
    """Local."""
    nodes, layout, r = grid.nodes, grid.layout, grid.size
    # Directions that cost little still bend the law, so they count for more than in the grid's own distances.
    axes, lengths, _ = np.linalg.svd(layout.metric)
    metric = (
        axes * np.sqrt(lengths * (lengths @ lengths) / lengths.sum()) / (tuning.TREND_WIDTH * layout.radius)
    )
    chosen = _farthest_points(nodes.state @ metric, tuning.TREND_EQUATIONS // (r + 1))
    nodes, centres = nodes.take(chosen), nodes.state[chosen] @ metric
    laws = np.concatenate([nodes.slope[..., None], nodes.coupling @ np.linalg.inv(metric).T], axis=2)
    data = -np.linalg.solve(nodes.control_hessian, laws).swapaxes(1, 2)
    gram, ridges = _gram(centres), np.full(len(centres), tuning.TREND_RIDGE)
    sizes = np.linalg.norm(_ridge_solution(gram.copy(), ridges, data), axis=(1, 2))
    ridges *= np.clip(sizes / (tuning.TREND_OUTLIER * np.median(sizes) or np.inf), 1.0, 1e3) ** 4
    weights = _ridge_solution(gram, ridges, data)
    return grid.with_trend(Trend(*map(np.ascontiguousarray, (metric, centres.T, weights.T))))


def _ridge_solution(gram: Array, ridges: Array, data: Array) -> Array:
    """It uses up the matrix."""
    gram[np.diag_indices(len(gram))] += ridges.repeat(data.shape[1])
    factor = scipy.linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, data.reshape(len(gram), -1), check_finite=False).reshape(data.shape)


def control_error(grid: NodeGrid, unseen: Nodes) -> float:
    """The mean error of the law at nodes that it does not hold, as the root of the relative loss."""
    times = unseen.step * grid.layout.dt
    best = NodeGrid(unseen, grid.layout, grid.box).controls(unseen.state, times)[0]
    errors = grid.controls(unseen.state, times)[0] - best
    losses = np.einsum("na,nab,nb->n", errors, unseen.control_hessian, errors)
    return float(np.sqrt(losses / (np.abs(unseen.value) + np.abs(unseen.value).mean())).mean())


def _farthest_points(points: Array, most: int) -> Array:
    """Each next is the farthest from those before."""
    chosen = [int(points[:, 0].argmax())]
    squares = np.full(len(points), np.inf)
    norms = (points**2).sum(axis=1)
    for _ in range(min(most, len(points)) - 1):
        squares = np.minimum(squares, norms - 2 * points @ points[chosen[-1]] + norms[chosen[-1]])
        squares[chosen[-1]] = -1.0
        chosen.append(int(squares.argmax()))
    return np.array(chosen)


def _gram(centres: Array) -> Array:
    """The value and the slopes at each centre, of each of the trend's terms."""
    (n, r), apart = centres.shape, centres[:, None] - centres
    k = (1 + (apart**2).sum(axis=2)) ** -0.5
    gram, pulls = np.empty((n, 1 + r, n, 1 + r)), k[..., None] ** 3 * apart
    gram[:, 0, :, 0], gram[:, 0, :, 1:], gram[:, 1:, :, 0] = k, pulls, -pulls.swapaxes(1, 2)
    for j in range(r):
        gram[:, 1 + j, :, 1:] = (-3 * k * k * apart[:, :, j])[..., None] * pulls
        gram[:, 1 + j, :, 1 + j] += k**3
    return gram.reshape(n * (1 + r), -1)
