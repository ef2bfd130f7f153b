"""From a run of the full model to the trajectory that a user gets."""

from dataclasses import replace

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import lasting
from dolfhjb.discrete.rollout import Run
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import Plant
from dolfhjb.trajectory import LimitSide, Trajectory


def trajectory_of(model: FullModel, run: Run, sent: Array | None = None) -> Trajectory:
    """The run up to the time at which the model's grid stops, with any terminal cost.

    ``sent`` are the controls as they were sent, by default those that lead to the run's own. It communicates
    only if the model does.
    """
    steps = model.grid.steps_to_stop - run.first
    y = model.partition.whole(np.asarray(run.y[: steps + 1]))
    cost = np.append(0.0, np.cumsum(model.step_weights(run) * run.step_costs)[:steps])
    if model.terminal:
        cost[-1] += run.end_weight * model.terminal.values(y[-1:])[0]
    parameters = model.problem.parameters
    size = model.size - len(parameters)
    delays = model.actuation.delays
    if sent is None:
        arrivals = np.minimum(np.arange(steps)[:, None] + delays, len(run.u) - 1)
        sent = run.u[arrivals, np.arange(len(delays))]
    limits, sides = _limit_records(model, run.excesses[:steps])
    return Trajectory(
        t=model.grid.times(run.first + np.arange(steps + 1)) + model.lead_time,
        y=y[:, :size],
        u=sent,
        cumulative_cost=cost,
        parameters=parameters.values(y[:, size:].T),
        limits=limits,
        applied=run.u[:steps] if delays.any() else None,
        _sides=sides,
        _step_costs=run.step_costs[:steps],
    )


def shared(trajectory: Trajectory, plant: Plant) -> Trajectory:
    """The trajectory, of which all of the plant's ranks hold a copy. Collective."""
    return replace(trajectory, _comm=lasting(plant.comm))


def tolerances_of(plant: Plant) -> dict[str, float]:
    """The tolerance of each limit, in the limit's own unit."""
    if plant.limits is None:
        return {}
    rows = plant.limits.rows
    tolerances = rows.tolerance * rows.unit
    return {name: float(tolerances[rows.limit == i].max()) for i, name in enumerate(plant.limits.names)}


def overshoots_of(plant: Plant, trajectory: Trajectory) -> dict[str, float]:
    """The largest excess of each limit that is broken by more than its tolerance."""
    worst = {name: float(excesses.max()) for name, excesses in trajectory.limits.items()}
    return {name: worst[name] for name, allowed in tolerances_of(plant).items() if worst[name] > allowed}


def _limit_records(model: FullModel, excesses: Array) -> tuple[dict[str, Array], dict[str, list[LimitSide]]]:
    """For each limit, its largest excess in each step, and its sides for figures."""
    limits: dict[str, Array] = {}
    sides: dict[str, list[LimitSide]] = {}
    if model.plant.limits is None:
        return limits, sides
    checks = model.all_checks
    excesses = model.of_checks.whole(excesses) * checks.unit
    for number, name in enumerate(model.plant.limits.names):
        is_own = checks.limit == number
        limits[name] = excesses[:, is_own].max(axis=1)
        signs = np.unique(checks.sign[is_own])
        groups = {sign: is_own & (checks.sign == sign) for sign in signs.tolist()}
        if not any(np.ptp(checks.bound[own]) for own in groups.values()):
            bounds = {sign: float(checks.bound[own][0]) for sign, own in groups.items()}
            sides[name] = [
                LimitSide(bounds[sign], bounds[sign] + sign * excesses[:, own].max(axis=1))
                for sign, own in groups.items()
            ]
    return limits, sides
