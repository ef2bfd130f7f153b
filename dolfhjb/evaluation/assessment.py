"""How far a controller is from the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfhjb._support import arguments, page
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import warn_once
from dolfhjb.discrete.excess import avoidable
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.errors import ConvergenceWarning, InputError, LimitWarning
from dolfhjb.evaluation.closed_loop import Conditions, Schedule, closed_loop
from dolfhjb.evaluation.open_loop import optimal_runs
from dolfhjb.evaluation.simulation import is_finite, setting_of
from dolfhjb.evaluation.trajectories import overshoots_of
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.base import ControlledModel, problem_of
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import Plant, states_at
from dolfhjb.models.sensors import Sensors
from dolfhjb.trajectory import Trajectory
from dolfhjb.verification.settling import endless_cost

_SETTLED = 1e-2  # of the cost, which its last quarter may add beyond what was to be expected
_CLEAR_DIFFERENCE = 5e-3  # of the cost, which an unsettled law may lose to the optimum in its last quarter
# A law that beats the optimum by this share of the cost shows that the horizon is too short.
_CLEAR_ADVANTAGE = 2 * _CLEAR_DIFFERENCE
_LEAST_DISCOUNT_FACTOR = 1e-300  # keeps a factor that has underflowed from dividing by zero


@dataclass(frozen=True, eq=False)
class Assessment:
    """What ``assess`` found, with one entry for each start. ``print`` shows it as a table.

    Attributes
    ----------
    cost : array
        The cost of the closed loop over the horizon.
    optimum : array
        The cost of the open-loop optimum over the same time.
    outside : array
        The share of the steps at which the state was outside the controller's grid.
    settled : array of bool
        Whether the closed loop's cost had settled by the end. If not, the gap leaves out what came later.
    estimate_error : array or None
        Under output feedback, the mean of ``Trajectory.estimate_error`` over the last quarter of the run.
    broken : list of dict, or None
        For a model with limits, the largest excess of each limit that the law breaks although the optimum
        does not, or by clearly more than the optimum does.
    """

    cost: Array
    optimum: Array
    outside: Array
    settled: Array | None = None
    # Below this, a cost is rounding.
    _negligible: float = field(default=1e-12, repr=False)
    estimate_error: Array | None = None
    broken: list[dict[str, float]] | None = None

    @property
    def gap(self) -> Array:
        """How much more the closed loop costs, relative to the optimum. Infinite if a limit is ``broken``."""
        gap = (self.cost - self.optimum) / np.maximum(np.abs(self.optimum), self._negligible)
        if self.broken is None:
            return gap
        return np.where([bool(one) for one in self.broken], np.inf, gap)

    def __str__(self) -> str:
        lines = [
            f"{start:>5} {cost:>12} {best:>12} {gap:>10} {outside:>13}  {notes}".rstrip()
            for start, cost, best, gap, outside, notes in self._rows()
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return page.table(self._rows())

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [("start", "cost", "optimum", "gap", "outside grid", "")]
        for i, gap in enumerate(self.gap):
            notes = [] if self.settled is None or self.settled[i] else ["not settled by the end"]
            broken = self.broken[i] if self.broken else {}
            notes += [f"breaks {name} by {excess:.3g}" for name, excess in broken.items()]
            figures = f"{self.cost[i]:.6g}", f"{self.optimum[i]:.6g}", f"{gap:.4%}", f"{self.outside[i]:.1%}"
            rows.append((str(i), *figures, "  ".join(notes)))
        return rows


def assess(
    model: ControlledModel,
    controller: Callable[..., Any],
    starts: Any,
    *,
    horizon: float | None = None,
    dt: float | None = None,
    finite: bool | None = None,
    parameters: Any = None,
    sensors: Sensors | None = None,
    seed: int | None = 0,
) -> Assessment:
    """Run a law from each start, and compare its cost with the open-loop optimum. Collective.

    The search for the optimum makes starts of its own, and one from the law's controls. It warns if the
    horizon is too short for the two costs to be compared.

    Parameters
    ----------
    model : ControlledModel
    controller : callable
        Any law ``(y, t) -> u``, or an ``OutputFeedback``, which is reset for each start.
    starts : array of shape (d,) or (n, d)
    horizon, dt, finite : optional
        By default the controller's.
    parameters : dict, optional
        A number for each ``Parameter`` of the model.
    sensors : Sensors, optional
        What an output-feedback law reads, if not its own. The optimum knows the state.
    seed : int
        Seeds the noise of the sensors.

    Returns
    -------
    Assessment
    """
    schedule = Schedule(parameters, problem_of(model).parameters, controller)
    if callable(parameters) or any(map(callable, (parameters or {}).values())):
        raise InputError(
            "assess needs constant parameters, as an optimum would foresee a change. Use simulate."
        )
    horizon = setting_of(controller, "horizon", horizon)
    dt = setting_of(controller, "dt", dt)
    if isinstance(controller, Controller) and controller._size == 1:
        starts = arguments.states("starts", starts, 1)  # an array model would take a flat list for one state
    starts = states_at(model, "starts", starts, schedule.of_model(0.0))
    request = SolveRequest.checked(model, starts, dt, horizon, finite=is_finite(controller, horizon, finite))
    plant = request.plant
    full = FullModel(plant, TimeGrid(dt, stop=horizon), request.terminal)
    negligible = NEGLIGIBLE * plant.scales.cost * dt
    conditions = Conditions.checked(plant, controller, schedule, 0.0, seed, sensors)

    runs = [closed_loop(full, controller, start, conditions) for start in request.starts]
    optima = optimal_runs(request, known=runs)
    costs = np.array([run.cost for run in runs])
    best = np.array([run.cost for run in optima])
    settled = np.array(
        [request.horizon.is_finite or _has_settled(run, plant.problem, negligible) for run in runs]
    )

    late = full.grid.steps_to_stop * 3 // 4
    lost_before = [
        run.cumulative_cost[late] - other.cumulative_cost[late]
        for run, other in zip(runs, optima, strict=True)
    ]
    magnitudes = np.maximum(np.abs(best), negligible)
    is_falling_behind = ~settled & (costs - best - lost_before > _CLEAR_DIFFERENCE * magnitudes)
    broken = plant.comm.bcast([_needlessly_broken(plant, *pair) for pair in zip(runs, optima, strict=True)])
    names = sorted({name for one in broken for name in one})
    if names:
        message = (
            f"The law breaks the limit {', '.join(names)}, so its cost cannot be compared with the optimum."
        )
        warn_once(plant.comm, message, LimitWarning)
    elif plant.comm.bcast(is_falling_behind.any()):
        message = (
            f"The law has not settled by t = {horizon:g}, and is still falling behind the optimum. Its true "
            "gap may be far larger: raise horizon."
        )
        warn_once(plant.comm, message, ConvergenceWarning)
    elif plant.comm.bcast((costs < best - _CLEAR_ADVANTAGE * magnitudes).any()):
        message = (
            f"Up to t = {horizon:g} the law costs less than the optimum, which pays early for what it saves "
            "later. So the negative gap says nothing of the law: raise horizon, or pass finite=True."
        )
        warn_once(plant.comm, message, ConvergenceWarning)

    # The request holds a repeated start only once, but the result has a row for each that was given.
    given = arguments.states("starts", starts, plant.size)
    places = [np.abs(request.starts - start).max(axis=1).argmin() for start in given]
    outside = np.array([run.outside / len(run.u) for run in runs])
    errors = [run.estimate_error[late:].mean() for run in runs if run.estimate_error is not None]
    error = np.array(errors)[places] if errors else None
    of_limits = [broken[place] for place in places] if plant.limits else None
    return Assessment(
        costs[places], best[places], outside[places], settled[places], negligible, error, of_limits
    )


def _needlessly_broken(plant: Plant, run: Trajectory, optimum: Trajectory) -> dict[str, float]:
    """The largest excess of each limit that the run breaks and the optimum meets, or breaks clearly less."""

    def total(one: Trajectory, name: str) -> float:
        return float(np.maximum(one.limits[name], 0.0).sum())

    forced = overshoots_of(plant, optimum)
    return {
        name: excess
        for name, excess in overshoots_of(plant, run).items()
        if name not in forced or avoidable(total(run, name), total(optimum, name)) > 0
    }


def _has_settled(run: Trajectory, problem: ControlSetting, negligible: float) -> bool:
    """Whether the last quarter of the run hardly changes the estimate of its infinite-horizon cost."""
    dt = run.t[1] - run.t[0]
    decay = np.exp(-problem.discount * dt)
    cycle = round((problem.period or 0.0) / dt)
    discount_factors = np.maximum(np.exp(-problem.discount * run.t[:-1]), _LEAST_DISCOUNT_FACTOR)
    step_costs = np.diff(run.cumulative_cost) / discount_factors
    before = endless_cost(step_costs[: len(step_costs) * 3 // 4], decay, cycle)
    after = endless_cost(step_costs, decay, cycle)
    return bool(abs(after - before) <= _SETTLED * max(abs(after), negligible))
