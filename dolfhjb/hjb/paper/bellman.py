"""The fixed point of V = min over u of [cost of a step + decay * Shepard[V](foot point)] on the nodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.parallel import joined, share, summed
from dolfhjb._support.progress import Progress
from dolfhjb.hjb.paper.feet import Feet
from dolfhjb.hjb.paper.interpolation import Interpolation
from dolfhjb.hjb.paper.policy import policy_value, transitions
from dolfhjb.hjb.paper.weights import Weights
from dolfhjb.models.plant import Plant

_KEPT_BYTES = 1_100_000_000  # of weights; the rest are computed anew in each sweep
_MAX_SWEEPS = 200_000
_MAX_POLICIES = 200
_ROUNDING = 1e-14  # of the largest value: no sweep can be relied on to change the values by less


class FixedPoint(NamedTuple):
    values: Array
    iterations: int
    converged: bool


class BellmanOperator:
    """One sweep of the semi-Lagrangian scheme: T(V)_j = min over u of [cost_j(u) + decay * S[V](foot_j(u))].

    S is Shepard's average, and decay = exp(-discount * dt) makes T a contraction. Each rank updates its own
    nodes, and V is replicated. Collective.

    Parameters
    ----------
    plant : Plant
    interpolation : Interpolation
        The grid and the shape of the weights.
    feet : list of Feet
        The foot points of this rank's nodes, in blocks.
    dt : float
        The step that led to them.
    deadline : Deadline
        Once it has passed, an iteration returns what it has.
    """

    def __init__(
        self,
        plant: Plant,
        interpolation: Interpolation,
        feet: list[Feet],
        dt: float,
        deadline: Deadline = NEVER,
    ) -> None:
        self._deadline = deadline
        self._comm = plant.comm
        self._interpolation = interpolation
        self._feet = feet
        self.decay = np.exp(-plant.problem.discount * dt)
        self._size = len(interpolation.grid.t)
        self._kept: list[Weights] = []
        free_bytes = _KEPT_BYTES
        unsupported = 0
        for block in feet:
            weights, outside = self._weights(block)
            free_bytes -= sum(part.nbytes for part in weights)
            unsupported += int(outside.sum())
            if free_bytes > 0:
                self._kept.append(weights)
        #: How many foot points lie outside every support.
        self.unsupported = summed(self._comm, unsupported)

    def __call__(self, values: Array) -> Array:
        return self._gather([options.min(axis=1) for _, _, options in self._options(values)])

    def value_iteration(self, tolerance: float) -> FixedPoint:
        """Repeat V <- T(V) from zero."""
        values = np.zeros(self._size)
        with Progress(self._comm, "value iteration", unit="sweep") as bar:
            for sweep in range(1, _MAX_SWEEPS + 1):
                previous = values
                values = self(previous)
                bar.update()
                if self._settled(values, previous, tolerance):
                    return FixedPoint(values, sweep, True)
                if self._deadline.has_passed(self._comm):
                    break
        return FixedPoint(values, sweep, False)

    def policy_iteration(self, tolerance: float, values: Array) -> FixedPoint:
        """Howard's algorithm from the guess ``values``.

        Each round fixes the best control of each node, and corrects V by a solve with that policy's matrix.
        """
        mine = share(self._comm, self._size)
        with Progress(self._comm, "policy iteration", unit="round") as bar:
            for iteration in range(1, _MAX_POLICIES + 1):
                policy, best = [], []
                first = mine.start
                for block, weights, options in self._options(values):
                    chosen = np.arange(len(options)) * block.cost.shape[1] + options.argmin(axis=1)
                    policy.append(transitions(weights, chosen, first, mine.stop, self.decay))
                    best.append(options.min(axis=1))
                    first += len(options)
                updated = self._gather(best)
                if self._settled(updated, values, tolerance):
                    return FixedPoint(updated, iteration, True)
                values = values + policy_value(self._comm, policy, self.decay, updated - values)
                bar.update()
                if self._deadline.has_passed(self._comm):
                    break
        return FixedPoint(values, iteration, False)

    def _weights(self, block: Feet) -> tuple[Weights, Array]:
        """In single precision, as reading them is most of a sweep's time. Rows still sum to one in double."""
        return self._interpolation.weights(block.y, block.t, block.cost.shape[1], np.float32)

    def _options(self, values: Array) -> Iterator[tuple[Feet, Weights, Array]]:
        """For each block, the value of each control at each node."""
        for i, block in enumerate(self._feet):
            weights = self._kept[i] if i < len(self._kept) else self._weights(block)[0]
            options = block.cost + self.decay * (weights @ values).reshape(block.cost.shape)
            # A node from which every control blows up is worth the worst of the others.
            options[np.isinf(block.cost).all(axis=1)] = self.decay * values.max()
            yield block, weights, options

    def _settled(self, values: Array, previous: Array, tolerance: float) -> bool:
        """Whether the contraction puts the fixed point within ``tolerance`` of the largest value."""
        allowed = max(tolerance * (1 - self.decay), _ROUNDING) * np.abs(values).max()
        return bool(np.abs(values - previous).max() <= allowed)

    def _gather(self, parts: list[Array]) -> Array:
        return joined(self._comm, np.concatenate([np.empty(0), *parts]))
