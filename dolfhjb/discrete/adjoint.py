"""The one backward sweep: the derivatives of a run's cost by its controls and its states.

A run (y_k, u_k) is varied as u = u_k + d_k + K_k (y - y_k). The gains K_k keep the adjoint of an unstable
model bounded, and the derivative g_k by d_k is exact whatever they are:

    (p, g_k) = the derivative of G_k + decay * costate_(k+1) . F_k by (y_k, u_k),
    costate_k = p + K_k' g_k.

With multipliers l_k for the excesses c_k of the limits, G_k + l_k . c_k takes the place of G_k.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.discrete.checkpoints import Checkpoints
from dolfhjb.discrete.model import DiscreteModel
from dolfhjb.discrete.rollout import Run
from dolfhjb.discrete.snapshots import Snapshots, snapshot_steps, state_snapshots

# (step k, which runs, the costates after it) -> the derivative of G_k + costate . F_k by (y_k, u_k)
_Derivatives = Callable[[int, Array, Array], Array]

_TINY = 1000  # runs times the cube of the unknowns
_STEPS_AT_ONCE = 64


class Gains(NamedTuple):
    """K_k = of_runs[i][k] @ projection for run i. The factors have the shapes (n, m, r) and (r, d).

    The projection is split like the model's states.
    """

    of_runs: list[Array]
    projection: Array


class Multipliers:
    """It stands for an array of the shape of a run's excesses, which is zero but for a few checks.

    Parameters
    ----------
    of_checks : Partition
        How the checks are split over the ranks.
    values : array of shape (n, k)
        For each step, the multipliers that need not be zero.
    checks : array of int, of shape (k,) or (n, k)
        The check that each belongs to.
    """

    def __init__(self, of_checks: Partition, values: Array, checks: Array) -> None:
        own = of_checks.entries
        self._count = len(own)
        self._values = values
        # Those of other ranks go to one further place, which is dropped.
        places = np.where(np.isin(checks, own), np.searchsorted(own, checks), len(own))
        self._places = np.broadcast_to(places, values.shape)

    def __getitem__(self, steps: int | slice) -> Array:
        values = self._values[steps]
        rows = np.zeros((*values.shape[:-1], self._count + 1))
        np.put_along_axis(rows, self._places[steps], values, axis=-1)
        return rows[..., :-1]


class Sensitivity(NamedTuple):
    """The derivatives g_k of a run, of shape (n, m) and each discounted to its own step, and snapshots."""

    gradients: Array
    snapshots: Snapshots


def adjoint(
    model: DiscreteModel,
    runs: list[Run],
    end_costates: Array,
    gains: Gains | None = None,
    snapshots: int = 1,
    multipliers: list[Multipliers] | None = None,
) -> list[Sensitivity]:
    """Sweep back over runs of the model. It communicates only if the model does.

    Parameters
    ----------
    runs : list of Run
        Those that come from one batch must be in its order. Their tape is used up.
    end_costates : array of shape (len(runs), d)
        The gradient of the cost that follows each run, at its last state.
    gains : Gains, optional
        Without them the runs are open loops.
    snapshots : int
        The most states of each run to return with their costates.
    multipliers : list of Multipliers, optional
        Those of each run's excesses.
    """
    partition = model.partition
    lengths = np.array([len(run.u) for run in runs])
    gradients = np.zeros((len(runs), lengths.max(), len(model.box)))
    costates = np.array(partition.part(end_costates))
    size = costates.shape[1]
    kept = [state_snapshots(model, run, snapshots) for run in runs]
    wanted: dict[int, list[tuple[int, int]]] = {}
    for i, length in enumerate(lengths):
        for place, k in enumerate(snapshot_steps(length, snapshots).tolist()):
            wanted.setdefault(k, []).append((i, place))
    is_tiny = len(runs) * model.size**3 <= _TINY and model.grid.is_uniform and not partition.is_split
    derivatives = (_by_jacobians if is_tiny else _by_steps)(model, runs, multipliers)
    with model.watched("the adjoint of") as after_step, np.errstate(all="ignore"):
        for k in reversed(range(lengths.max())):
            rows = np.flatnonzero(lengths > k)
            decay = math.exp(-model.problem.discount * model.grid.length(runs[0].first + k))
            derivative = derivatives(k, rows, decay * costates[rows])
            gradients[rows, k] = derivative[:, size:]
            costates[rows] = derivative[:, :size]
            if gains:
                gain = np.array([gains.of_runs[i][k] for i in rows])
                costates[rows] += (derivative[:, None, size:] @ gain)[:, 0] @ gains.projection
            for i, place in wanted.get(k, ()):
                kept[i].costates[place] = np.nan_to_num(costates[i], posinf=0, neginf=0)
            after_step()
    for run in runs:
        if isinstance(run.tape, list):
            run.tape.clear()
    return [Sensitivity(gradients[i, :length], kept[i]) for i, length in enumerate(lengths)]


def _by_steps(model: DiscreteModel, runs: list[Run], multipliers: list[Multipliers] | None) -> _Derivatives:
    """A step comes from the runs' tape if that holds just these runs. Else it is taken again."""
    tape = runs[0].tape if all(run.tape is runs[0].tape for run in runs) else ()
    firsts = np.array([run.first for run in runs])

    def derivatives(k: int, rows: Array, costates: Array) -> Array:
        weights = [np.array([multipliers[i][k] for i in rows])] if multipliers else []
        if k < len(tape) and len(tape[k].end) == len(rows):
            return tape[k].gradient(costates, *weights)
        if all(isinstance(run.y, Checkpoints) for run in runs):  # finding a state takes its step anyway
            steps: list[Any] = [runs[i].y.step(k) for i in rows]
            return np.vstack(
                [
                    step.gradient(costates[[j]], *(part[[j]] for part in weights))
                    for j, step in enumerate(steps)
                ]
            )
        y = np.array([runs[i].y[k] for i in rows])
        u = np.array([runs[i].u[k] for i in rows])
        step: Any = model.step(y, u, model.grid.times(firsts[rows] + k), model.grid.length(firsts[0] + k))
        return step.gradient(costates, *weights)

    return derivatives


def _by_jacobians(
    model: DiscreteModel, runs: list[Run], multipliers: list[Multipliers] | None
) -> _Derivatives:
    """The whole Jacobians of many steps at once. For a tiny model that saves most calls of its code."""
    size = model.size
    # The first costate is zero, and gives the cost's gradient. Each of the others weighs all entries, as a
    # true costate does, and is so large that the cost's gradient does not spoil its digits.
    sizes = np.max([model.scales.state, *(np.abs(run.y).max(axis=0) for run in runs)], axis=0)
    units = 1e6 * model.scales.cost * model.dt / sizes
    probes = np.vstack([np.zeros(size), (1 + np.eye(size)) * units])
    unmixing = np.linalg.inv(1 + np.eye(size)) / units[:, None]

    @lru_cache(maxsize=1)
    def block(first: int) -> Array:
        last = first + _STEPS_AT_ONCE
        rows, steps = np.nonzero(np.arange(first, last) < np.array([[len(run.u)] for run in runs]))
        y = np.vstack([run.y[:-1][first:last] for run in runs])
        u = np.vstack([run.u[first:last] for run in runs])
        t = model.grid.times(np.array([run.first for run in runs])[rows] + first + steps)
        repeated = np.arange(len(t)).repeat(len(probes))
        step: Any = model.step(y[repeated], u[repeated], t[repeated], model.dt)
        weights = [np.vstack([part[first:last] for part in multipliers])[repeated]] if multipliers else []
        gradients = step.gradient(np.tile(probes, (len(t), 1)), *weights)
        found = np.zeros((_STEPS_AT_ONCE, len(runs), len(probes), size + len(model.box)))
        found[steps, rows] = gradients.reshape(len(t), len(probes), -1)
        found[:, :, 1:] = unmixing @ (found[:, :, 1:] - found[:, :, :1])
        return found

    def derivatives(k: int, rows: Array, costates: Array) -> Array:
        found = block(k - k % _STEPS_AT_ONCE)[k % _STEPS_AT_ONCE, rows]
        return found[:, 0] + (costates[:, None] @ found[:, 1:])[:, 0]

    return derivatives
