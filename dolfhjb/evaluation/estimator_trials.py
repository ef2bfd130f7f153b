"""The runs for an estimator's verdict: the full model under output feedback, and under state feedback."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import Deadline
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.box import idle_control
from dolfhjb.errors import BlowUpError
from dolfhjb.evaluation.closed_loop import Conditions, Schedule, closed_loop
from dolfhjb.evaluation.trajectories import tolerances_of
from dolfhjb.hjb.budget import Budget
from dolfhjb.hjb.estimation.design import typical_changes
from dolfhjb.hjb.estimation.law import OutputFeedback
from dolfhjb.hjb.quadratic.controller import QuadraticController
from dolfhjb.hjb.quadratic.enrichment import spread_out
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.trajectory import Trajectory
from dolfhjb.verification.estimator import SENSING_GAP, UNLUCKY, SensedRun

# A run lasts until the horizon, but between one and so many times as long as the law takes to settle.
_LONGEST = 4
# Starts are also drawn from the first of so many parts of the optimal paths, where the state is still large.
_PATH_PARTS = 8


class TriedLaw(OutputFeedback):
    """An output-feedback law that gives no warnings, and records the expected cost of its estimation error.

    By the separation principle, that cost is tr(K' Q_uu K P) / 2 in each step. Here K is the feedback gain,
    Q_uu the Hessian of the cost by the control, and P the filter's covariance. ``foreseen`` lists it.
    """

    _is_muted = True

    def reset(self, state: Any = None) -> None:
        super().reset(state)
        self.foreseen: list[float] = []

    def _control(self, times: Array, coming: Array) -> tuple[Array, bool, Array]:
        to_controller = self._estimator.to_controller
        z = self._filter.x @ to_controller[:-1] + to_controller[-1]
        (hessian,), (coupling,) = self.controller._solution.law.control_models(z[None], times)
        gradients = coupling @ to_controller[:-1].T  # -Q_uu K, by the filter's state
        if np.isfinite(hessian).all():
            gains = np.linalg.lstsq(hessian, gradients, rcond=None)[0]
            self.foreseen.append(np.sum(gains * (gradients @ self._filter.covariance)) / 2)
        return super()._control(times, coming)


class EstimatorTrials:
    """Compares output feedback with state feedback on the full model. All its methods are collective.

    The runs begin at some of the user's starts, and at states early on their optimal paths. The runs under
    state feedback, called ideal here, are made once and serve for every design of the filter.

    Parameters
    ----------
    request : SolveRequest
        That of the controller's solve.
    controller : QuadraticController
    disturbance : array or None
        The standard deviation of the state's noise. Both laws meet the same noise.
    deadline : Deadline
    """

    def __init__(
        self,
        request: SolveRequest,
        controller: QuadraticController,
        disturbance: Array | None,
        deadline: Deadline,
    ) -> None:
        self._plant = plant = request.plant
        self._controller = controller
        self._disturbance = 0.0 if disturbance is None else disturbance
        basis, _, samples, self._region, lengths = controller._solution
        steps = request.horizon.steps
        duration = request.horizon.duration
        if request.horizon.repeats:
            duration = request.dt * int(np.clip(steps, lengths.span, _LONGEST * lengths.span))
        self._full = FullModel(plant, TimeGrid(request.dt, stop=duration), request.terminal, deadline)
        self._range = float(np.sqrt(np.mean(typical_changes(plant, basis, samples.y) ** 2)))

        count = Budget.of(plant.size, len(request.starts)).sensed_runs
        given = spread_out(len(request.starts), count)
        last_early_step = lengths.span // _PATH_PARTS + 1
        early = np.flatnonzero((self._region.steps > 0) & (self._region.steps <= last_early_step))
        anchors = np.random.default_rng(0).permutation(early)[: count // 2]
        with plant.guard():
            self._starts = np.vstack([request.starts[given], basis.states(self._region.anchors[anchors])])
        first_control = plant.problem.parameters.first_control
        self._starts[:, plant.size - len(first_control) :] = first_control
        self._names = [f"start {row}" for row in given] + ["a state on an optimal path"] * len(anchors)
        if plant.problem.parameters.names:
            self._names[: len(given)] = ["a given start"] * len(given)
        self._ideal: list[Trajectory | None] = []

    @property
    def summary(self) -> str:
        return (
            f"The full model ran from {len(self._starts)} states that the filter did not know, until "
            f"t = {self._full.grid.stop:g}, with the sensors' noise, lag and delay."
        )

    def measure(self, law: OutputFeedback) -> list[SensedRun]:
        """A comparison for each start from which the ideal run stays finite."""
        rows = range(len(self._starts))
        self._ideal = self._ideal or [self._run(self._controller._muted(), row) for row in rows]
        tried = TriedLaw(self._controller._muted(), law._estimator, law._extras, law._sensors)
        return [
            self._compared(tried, row, ideal) for row, ideal in zip(rows, self._ideal, strict=True) if ideal
        ]

    def _run(self, law: Callable[..., Any], row: int) -> Trajectory | None:
        """None if it blows up."""
        parameters = self._plant.problem.parameters
        start = self._starts[row]
        schedule = Schedule(parameters.values(start[len(start) - len(parameters) :]), parameters, law)
        conditions = Conditions.checked(self._plant, law, schedule, self._disturbance, row, None)
        try:
            return closed_loop(self._full, law, start, conditions)
        except BlowUpError:
            return None

    def _compared(self, law: TriedLaw, row: int, ideal: Trajectory) -> SensedRun:
        run = self._run(law, row)
        alarms = list(law._alarms.messages.values())
        tolerances = tolerances_of(self._plant)
        if run is None:
            excesses = {name: (math.inf, tolerance) for name, tolerance in tolerances.items()}
            return SensedRun(self._names[row], math.inf, 0.0, math.inf, 0.0, math.inf, alarms, excesses)
        assert run.estimate_error is not None
        late = slice(3 * len(run.u) // 4, None)
        largest = max(np.ptp(np.append(one._step_costs, 0.0)) for one in self._ideal if one) or 1.0
        scale = max(abs(ideal.cost), self._region.value)
        foreseen = np.resize(law.foreseen, len(run.u))
        gap = (run.cost - ideal.cost) / scale
        excused_gap = 0.0
        if gap > SENSING_GAP:  # nothing excuses a cost above that of no control
            idle = self._run(lambda y, t: idle_control(self._full.box), row)
            expected_loss = float(self._full.decay ** np.arange(len(foreseen)) @ foreseen)
            idle_gap = (idle.cost - ideal.cost) / scale if idle else math.inf
            excused_gap = min(UNLUCKY * expected_loss / scale, idle_gap - SENSING_GAP)
        # The default disturbances are a means of tuning. They do not happen here, so they excuse nothing.
        excused_cost = 0.0
        if np.any(self._disturbance):
            excused_cost = UNLUCKY * float(foreseen[late].mean()) / largest
        return SensedRun(
            start=self._names[row],
            gap=gap,
            excused_gap=max(excused_gap, 0.0),
            lasting_cost=float((run._step_costs - ideal._step_costs)[late].mean()) / largest,
            excused_cost=excused_cost,
            lasting_error=float(run.estimate_error[late].mean()) / self._range,
            alarms=alarms,
            excesses={
                name: (run.limits[name].max() - max(ideal.limits[name].max(), 0.0), tolerance)
                for name, tolerance in tolerances.items()
            },
        )
