"""The full model's adjoint along a closed loop, and how much of the cost it shows can still be saved.

A run (y_k, u_k) is varied as u = u_k + d_k + K_k (y - y_k). The gains K_k keep the adjoint of an unstable
model bounded, and the derivative by d_k is exact whatever they are:

    (p, g_k) = the derivative of cost_k + decay * costate_(k+1) . y_(k+1) by (y_k, u_k),
    costate_k = p + K_k' g_k.

The reduced model only scales the step d_k. What it saves is measured by running the full model again.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.progress import Progress
from dolfhjb._support.small_matrices import box_minimum
from dolfhjb.dynamics.box import Box
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.validation.full_runs import FullModel, FullRun, Outcome
from dolfhjb.reduction.snapshots import Snapshots, snapshot_steps

_STEP_FACTORS = (1.0, 8.0, 64.0)  # longer steps show a saving that too stiff a reduced model would hide


class Linearisation(NamedTuple):
    """Along a run: its coordinates, the gains K, the law's control Hessians, the derivatives g, snapshots."""

    z: Array
    gains: Array
    hessians: Array
    gradients: Array
    snapshots: Snapshots


class Saving(NamedTuple):
    """How much a run can be improved by, and the best run that was found."""

    amount: float
    run: FullRun


def linearise(
    full: FullModel, law: Feedback | None, runs: list[FullRun], snapshots: int
) -> list[Linearisation]:
    """The runs are those of one batch, and the law's value follows them.

    Without a law they are open loops.
    """
    size, m = full.plant.size, len(full.plant.problem.controls)
    lengths, firsts = np.array([len(run.u) for run in runs]), np.array([run.first for run in runs])
    duals = law.basis.duals if law else np.empty((0, size))
    partition = full.plant.system.partition
    z = [
        np.vstack([law.basis.coordinates_of_parts(partition, block) for block in run.y.blocks()])
        if law
        else np.empty(0)
        for run in runs
    ]
    gains = np.zeros((len(runs), lengths.max(), m, len(duals)))
    gradients = np.zeros((len(runs), lengths.max(), m))
    hessians, costates = np.zeros((*gradients.shape, m)), np.zeros((len(runs), size))
    for i, run in enumerate(runs if law else []):
        assert law
        t = (run.first + np.arange(len(run.y))) * full.dt
        hessians[i, : lengths[i]], gains[i, : lengths[i]] = _gains(law, z[i][:-1], run.u, t[:-1])
        if run.outcome in (Outcome.LENGTH, Outcome.SETTLED):
            costates[i] = law.grid.values(z[i][-1:], t[-1:])[1][0] @ duals
    for i, run in enumerate(runs):
        if full.terminal and (full.is_over(run) or not law):
            costates[i] = full.terminal(run.y[-1])[1]
    wanted = [snapshot_steps(length, snapshots) for length in lengths]
    kept = [dict.fromkeys(steps.tolist(), partition.part(np.zeros(size))) for steps in wanted]

    def step(k: int, rows: Array) -> Any:
        if k < len(runs[0].steps) and len(runs[0].steps[k].end) == len(rows):
            return runs[0].steps[k].converted(partition.whole)
        y, u = np.array([runs[i].y[k] for i in rows]), np.array([runs[i].u[k] for i in rows])
        return full.step(y, u, (firsts[rows] + k) * full.dt)

    with Progress(full.plant.comm, "the full model's adjoint") as progress, np.errstate(all="ignore"):
        for k in reversed(range(lengths.max())):
            rows = np.flatnonzero(lengths > k)
            both = step(k, rows).gradient(full.decay * costates[rows])
            gradients[rows, k] = both[:, size:]
            costates[rows] = both[:, :size] + (both[:, None, size:] @ gains[rows, k])[:, 0] @ duals
            for i in rows.tolist():
                if k in kept[i]:
                    kept[i][k] = np.nan_to_num(costates[i, partition.own], posinf=0, neginf=0)
            progress.update()
            if full.time_is_up():
                break
    return [
        Linearisation(
            z[i],
            gains[i, :n],
            hessians[i, :n],
            gradients[i, :n],
            full.snapshots(runs[i], snapshots, list(kept[i].values())),
        )
        for i, n in enumerate(lengths)
    ]


def savings(
    full: FullModel, law: Feedback, runs: list[FullRun], along: list[Linearisation], negligible: Array
) -> list[Saving]:
    """Take a Newton step from each run on the full model, unless its slope is within ``negligible``.

    If the step overshoots, a parabola through its slope and its result gives the saving.
    """
    box = full.plant.problem.controls
    cost = partial(cost_with_value, full, law)
    best = [
        Saving(0.0 if np.isfinite(one.gradients).all() else np.inf, run)
        for run, one in zip(runs, along, strict=True)
    ]
    open_rows = [i for i, saving in enumerate(best) if not saving.amount]
    for factor in _STEP_FACTORS:
        changes = {i: newton_step(box, runs[i].u, along[i], factor) for i in open_rows}
        slopes = {
            i: -(full.decay ** np.arange(len(change))) @ (change * along[i].gradients).sum(axis=1)
            for i, change in changes.items()
        }
        for i in open_rows:
            if slopes[i] <= negligible[i]:
                best[i] = best[i]._replace(amount=max(best[i].amount, slopes[i] / 2))
        tried, open_rows = [i for i in open_rows if slopes[i] > negligible[i]], []
        varied = varied_runs(full, law, [(runs[i], along[i], changes[i]) for i in tried]) if tried else []
        for i, run in zip(tried, varied, strict=True):
            saved, slope, before = cost(runs[i]) - cost(run), slopes[i], best[i]
            estimate = saved if saved > -np.inf else slope / 2
            if -np.inf < saved <= slope / 2:
                estimate = slope**2 / (4 * (slope - saved))
            best[i] = Saving(max(estimate, before.amount), run if saved > before.amount else before.run)
            if saved > max(0.75 * slope, 2 * before.amount):  # the cost still falls along a straight line
                open_rows.append(i)
    return best


def cost_with_value(full: FullModel, law: Feedback, run: FullRun) -> float:
    """The law's value stands for what follows the run."""
    if run.outcome is Outcome.BLOW_UP or full.is_over(run):
        return full.cost(run)
    return full.sum(run) + full.decay ** len(run.u) * law.value(run.y[-1], (run.first + len(run.u)) * full.dt)


def _gains(law: Feedback, z: Array, u: Array, t: Array) -> tuple[Array, Array]:
    """The control Hessians, and the feedback of those controls that are off their bounds."""
    grid = law.grid
    hessians, couplings = grid.control_models(z, t)
    free = (grid.box.lower < u) & (u < grid.box.upper)
    blocks = hessians * ((free[:, :, None] & free[:, None]) | np.eye(u.shape[1], dtype=bool))
    return hessians, -np.linalg.solve(blocks, couplings * free[:, :, None])


def newton_step(box: Box, u: Array, along: Linearisation, factor: float) -> Array:
    """The change of each control that its own quadratic model, softened by ``factor``, asks for."""
    change = np.empty(u.shape)
    for k, (hessian, gradient) in enumerate(zip(along.hessians / factor, along.gradients, strict=True)):
        box_minimum(hessian, gradient, box.lower - u[k], box.upper - u[k], change[k])
    return change


def varied_runs(
    full: FullModel,
    law: Feedback,
    parts: list[tuple[FullRun, Linearisation, Array]],
    for_adjoint: bool = False,
) -> list[FullRun]:
    """Each run again, with its controls changed and its states tracked."""

    def follow(k: int, rows: Array, y: Array, t: Array) -> Array:
        chosen = zip((parts[i] for i in rows), law.basis.coordinates(y), strict=True)
        return law.grid.box.clip(
            [run.u[k] + change[k] + one.gains[k] @ (z - one.z[k]) for (run, one, change), z in chosen]
        )

    starts, firsts, lengths = map(
        np.array, zip(*((run.y[0], run.first, len(run.u)) for run, _, _ in parts), strict=True)
    )
    return full.run(follow, starts, firsts, lengths, for_adjoint=for_adjoint)
