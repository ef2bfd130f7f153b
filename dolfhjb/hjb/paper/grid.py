"""The grid drawn from the dynamics."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.rollout import constant_law, rollout
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.box import idle_control
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import Plant

_MAIN_SPREAD = 0.01  # of the largest: the least spread of the grid along one of its main directions
_DIFFERENCE_STEP = 0.1  # for the Hessian of the cost, in units of the grid's largest spread
_LEAST_CURVATURE = 1e-2  # of the largest: along flatter directions the cost has no clear minimum


class Grid(NamedTuple):
    """States (nodes, d) and their times, in order, and the states' origin at each distinct time."""

    y: Array
    t: Array
    origins: Array

    def origin(self, t: Array) -> Array:
        """The origin at these times, interpolated linearly, and held beyond both ends."""
        position = np.interp(t, self.t[[0, -1]], [0, len(self.origins) - 1])
        level = np.minimum(position.astype(int), len(self.origins) - 2)
        share = (position - level)[:, None]
        return (1 - share) * self.origins[level] + share * self.origins[level + 1]


def dynamics_grid(request: SolveRequest, controls: Array, dt: float, steps: int) -> Grid:
    """The starts, and ``steps`` states along the run from each under each constant control.

    A run that blows up adds the states before that.
    """
    starts = np.repeat(request.starts, len(controls), axis=0)
    held = np.tile(controls, (len(request.starts), 1))
    times = dt * np.arange(steps + 1)

    model = FullModel(request.plant, TimeGrid(dt))

    def runs(mine: range) -> list[Array]:
        found = rollout(model, constant_law(held[mine]), starts[mine], steps)
        states = [model.partition.whole(np.asarray(run.y)[1:]) for run in found]
        return [np.pad(y, ((0, steps - len(y)), (0, 0)), constant_values=np.nan) for y in states]

    later = np.stack(request.plant.split(len(starts), runs), axis=1)
    y = np.vstack([request.starts, later.reshape(-1, request.plant.size)])
    t = np.concatenate([np.zeros(len(request.starts)), np.repeat(times[1:], len(starts))])
    finite = np.isfinite(y).all(axis=1)
    return Grid(y[finite], t[finite], _cheapest_states(request.plant, y[finite], np.unique(t[finite])))


def _cheapest_states(plant: Plant, nodes: Array, times: Array) -> Array:
    """How the minimum of the running cost moves in the grid's main directions, by one Newton step.

    Distances from it are the paper's shift by the target: the value then changes far less with time.
    """
    if not plant.problem.time_dependent:
        return np.zeros((2, plant.size))
    centre = nodes.mean(axis=0)
    idle = idle_control(plant.problem.controls)
    _, spread, axes = np.linalg.svd(nodes - centre, full_matrices=False)
    axes = axes[spread >= _MAIN_SPREAD * spread[0]] * (spread[0] / np.sqrt(len(nodes)) or 1.0)

    def slopes(y: Array, t: Array) -> Array:
        return plant.system.cost_gradient(y, np.tile(idle, (len(t), 1)), t)[:, : plant.size] @ axes.T

    with plant.guard(), np.errstate(all="ignore"):
        along = slopes(np.tile(centre, (len(times), 1)), times)
        shifted = slopes(centre + _DIFFERENCE_STEP * axes, np.zeros(len(axes)))
        hessian = (shifted - along[0]) / _DIFFERENCE_STEP
    inverse = np.linalg.pinv(np.nan_to_num(hessian), _LEAST_CURVATURE)
    return np.nan_to_num(along[0] - along) @ inverse @ axes
