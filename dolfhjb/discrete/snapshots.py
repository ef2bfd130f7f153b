"""A few states of a run with their costates, from which bases are made."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.model import DiscreteModel
from dolfhjb.discrete.rollout import Run
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import Points

_GOLDEN_FRACTION = 0.618  # its multiples, modulo one, fall into no regular pattern


class Snapshots(NamedTuple):
    """Points of one run, the gradient of its cost by each of their states, and how much the run counts.

    States and costates are this rank's parts of them, by the system's partition.
    """

    points: Points
    costates: Array
    weight: float = 1.0


def snapshot_steps(steps: int, count: int) -> Array:
    """At most ``count`` of a run's steps, more densely at first. They are uneven, so no wave is aliased."""
    jitter = _GOLDEN_FRACTION * np.arange(count) % 1
    shares = (np.arange(count) + jitter) / count
    return np.unique((steps * shares**2).astype(int))


def state_snapshots(model: DiscreteModel, run: Run, count: int) -> Snapshots:
    """At most ``count`` points of the run. Their costates are zero."""
    steps = snapshot_steps(len(run.u), count)
    u = run.u[steps] if len(run.u) else idle_control(model.box)[None]
    points = Points(run.y[steps], u, model.grid.times(run.first + steps))
    return Snapshots(points, np.zeros_like(points.y))
