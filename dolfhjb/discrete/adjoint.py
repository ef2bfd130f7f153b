"""The one backward sweep: the derivatives of a run's cost by its controls and its states.

A run (y_k, u_k) is varied as u = u_k + d_k + K_k (y - y_k). The gains K_k keep the adjoint of an unstable
model bounded, and the derivative g_k by d_k is exact whatever they are:

    (p, g_k) = the derivative of G_k + decay * costate_(k+1) . F_k by (y_k, u_k),
    costate_k = p + K_k' g_k.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.model import DiscreteModel, HeldStep
from dolfhjb.discrete.rollout import Run
from dolfhjb.discrete.snapshots import Snapshots, snapshot_steps, state_snapshots


class Gains(NamedTuple):
    """K_k = of_runs[i][k] @ projection for run i. The factors have the shapes (n, m, r) and (r, d)."""

    of_runs: list[Array]
    projection: Array


class Sensitivity(NamedTuple):
    """The derivatives g_k of a run, of shape (n, m) and each discounted to its own step, and snapshots."""

    gradients: Array
    snapshots: Snapshots


def adjoint(
    model: DiscreteModel, runs: list[Run], end_costates: Array, gains: Gains | None = None, snapshots: int = 1
) -> list[Sensitivity]:
    """Sweep back over runs of the model. It communicates only if the model does.

    Parameters
    ----------
    runs : list of Run
        Those that come from one batch must be in its order.
    end_costates : array of shape (len(runs), d)
        The gradient of the cost that follows each run, at its last state.
    gains : Gains, optional
        Without them the runs are open loops.
    snapshots : int
        The most states of each run to return with their costates.
    """
    size = model.size
    lengths = np.array([len(run.u) for run in runs])
    gradients = np.zeros((len(runs), lengths.max(), len(model.box)))
    costates = np.array(end_costates)
    kept = [state_snapshots(model, run, snapshots) for run in runs]
    wanted: dict[int, list[tuple[int, int]]] = {}
    for i, length in enumerate(lengths):
        for place, k in enumerate(snapshot_steps(length, snapshots).tolist()):
            wanted.setdefault(k, []).append((i, place))
    with model.watched("the adjoint of") as after_step, np.errstate(all="ignore"):
        for k in reversed(range(lengths.max())):
            rows = np.flatnonzero(lengths > k)
            length = model.grid.length(runs[0].first + k)
            step = _step_again(model, [runs[i] for i in rows], k, length)
            derivative = step.gradient(math.exp(-model.problem.discount * length) * costates[rows])
            gradients[rows, k] = derivative[:, size:]
            costates[rows] = derivative[:, :size]
            if gains:
                gain = np.array([gains.of_runs[i][k] for i in rows])
                costates[rows] += (derivative[:, None, size:] @ gain)[:, 0] @ gains.projection
            for i, place in wanted.get(k, ()):
                kept[i].costates[place] = np.nan_to_num(costates[i, model.partition.own], posinf=0, neginf=0)
            after_step()
    return [Sensitivity(gradients[i, :length], kept[i]) for i, length in enumerate(lengths)]


def _step_again(model: DiscreteModel, runs: list[Run], k: int, length: float) -> HeldStep:
    """Step k of the runs. It comes from their tape if that holds just these runs."""
    tape = runs[0].tape
    if k < len(tape) and len(tape[k].end) == len(runs) and all(run.tape is tape for run in runs):
        return tape[k].converted(model.partition.whole)
    y = model.partition.whole(np.array([run.y[k] for run in runs]))
    u = np.array([run.u[k] for run in runs])
    return model.step(y, u, model.grid.times(np.array([run.first + k for run in runs])), length)
