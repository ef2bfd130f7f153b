"""Dynamic programming on a grid, for one or two states. It finds the basin, and IPOPT the optimum."""

import itertools

import numpy as np
import scipy.sparse

#: Grid points along each axis, by the number of states, and likewise by the number of controls.
#: With 201 points, a pendulum is given one swing too many, which costs 10%.
STATE_POINTS = {1: 2001, 2: 361}
CONTROL_POINTS = {1: 11, 2: 5}
#: Value iteration ends where the discount has fallen to this.
LAST_DISCOUNT = 1e-3


class GridPolicy:
    """A law ``(y, t) -> u`` for a stationary plant with a discount and a ``region``."""

    def __init__(self, steps):
        plant = steps.plant
        self._steps = steps
        self._decay = steps.discounts(1)[1]
        self._axes = [np.linspace(*ends, STATE_POINTS[steps.size]) for ends in plant.region]
        levels = [np.linspace(*ends, CONTROL_POINTS[len(plant.bounds)]) for ends in plant.bounds]
        self._controls = np.array(list(itertools.product(*levels)))
        nodes = np.array(list(itertools.product(*self._axes)))
        costs, weights = self._transitions(nodes)
        self._values = np.zeros(len(nodes))
        for _ in range(round(np.log(LAST_DISCOUNT) / np.log(self._decay))):
            totals = costs + self._decay * (weights @ self._values)
            self._values = totals.reshape(len(self._controls), -1).min(axis=0)

    def __call__(self, y, t):
        costs, weights = self._transitions(y[None])
        return self._controls[np.argmin(costs + self._decay * (weights @ self._values))]

    def _transitions(self, states):
        """For each control and each state: the cost of a step, and the weights of the nodes at its end."""
        controls = np.repeat(self._controls, len(states), axis=0)
        starts = np.tile(states, (len(self._controls), 1))
        ends, costs = self._steps.step(starts.T, controls.T, self._steps.signals(0, 1))
        return costs.full().ravel(), self._interpolation(ends.full())

    def _interpolation(self, coordinates):
        """The matrix of multilinear interpolation. Points outside the grid are moved to its edge."""
        shape = [len(axis) for axis in self._axes]
        places = np.array(
            [
                np.interp(row, axis, np.arange(len(axis)))
                for row, axis in zip(coordinates, self._axes, strict=True)
            ]
        )
        cells = np.minimum(places.astype(int), np.array(shape)[:, None] - 2)
        count = places.shape[1]
        columns = []
        weights = []
        for corner in itertools.product([0, 1], repeat=len(shape)):
            nodes = cells + np.array(corner)[:, None]
            columns.append(np.ravel_multi_index(nodes, shape))
            weights.append((1 - np.abs(places - nodes)).prod(axis=0))
        rows = np.tile(np.arange(count), len(columns))
        entries = np.concatenate(weights), (rows, np.concatenate(columns))
        return scipy.sparse.csr_matrix(entries, shape=(count, np.prod(shape)))
